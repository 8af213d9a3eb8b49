package testkit

import "os"

// DropPages does nothing here.
func DropPages(*os.File) {}
