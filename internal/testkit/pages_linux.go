package testkit

import (
	"os"

	"golang.org/x/sys/unix"
)

// DropPages takes f out of the page cache, so that the next read goes to its file system.
func DropPages(f *os.File) { _ = unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED) }
