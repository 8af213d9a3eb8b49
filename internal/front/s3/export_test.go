package s3

// OperationNames returns those of the calls that the front takes.
func OperationNames() (names []string) {
	for _, op := range operations {
		names = append(names, op.name)
	}
	return names
}
