package testkit

// Seclude does nothing where there are no network namespaces.
func Seclude() {}
