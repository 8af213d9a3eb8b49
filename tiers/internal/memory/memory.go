// Package memory is tier1's raw material: mappings whose pages are taken and
// given back a few at a time, and the means to free those under lock-free readers.
package memory

import (
	"os"

	"golang.org/x/sys/unix"
)

const (
	// MaxWindow is the size of the largest mapping.
	MaxWindow = 4 << 30
	// HugePage is the unit of [Collapse].
	HugePage = 2 << 20
)

// PageSize is the unit of [Populate] and [Discard].
var PageSize = int64(os.Getpagesize())

// Pages returns the memory that n bytes take.
func Pages(n int64) int64 { return (n + PageSize - 1) / PageSize * PageSize }

// Map returns at least size bytes of address space, which take no memory until
// they are written. With lock set, those that are stay out of swap.
func Map(size int64, lock bool) ([]byte, error) {
	if size >= HugePage {
		size = (size + HugePage - 1) / HugePage * HugePage // Linux then aligns the mapping
	}
	return mapAnonymous(int(Pages(size)), lock)
}

// Unmap gives up what [Map] returned.
func Unmap(mem []byte) { _ = unix.Munmap(mem) }
