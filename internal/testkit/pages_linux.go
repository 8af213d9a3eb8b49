package testkit

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// DropPages takes f out of the page cache, so that the next read goes to its file system.
func DropPages(f *os.File) { _ = unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED) }

// DeviceBytes returns how many bytes this process has asked disks for.
func DeviceBytes(t testing.TB) (n float64) {
	text, err := os.ReadFile("/proc/self/io")
	Check(t, err)
	_, rest, _ := strings.Cut(string(text), "read_bytes:")
	_, err = fmt.Sscan(rest, &n)
	Check(t, err)
	return n
}
