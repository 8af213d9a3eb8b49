package tiers

import "golang.org/x/sys/unix"

func mapWindow(size int) ([]byte, error) {
	mem, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON|unix.MAP_NORESERVE)
	if err == nil && size >= hugePage {
		// A huge page would make one block take the memory of several.
		_ = unix.Madvise(mem, unix.MADV_NOHUGEPAGE)
	}
	return mem, err
}

// populate faults pages in with one call. Before Linux 5.14 the copy does it.
func populate(pages []byte) { _ = unix.Madvise(pages, unix.MADV_POPULATE_WRITE) }

// discard frees pages. Part of a huge page would be freed only under memory
// pressure, so that is split first.
func discard(pages []byte, huge bool) {
	if huge {
		_ = unix.Madvise(pages, unix.MADV_COLD)
	}
	_ = unix.Madvise(pages, unix.MADV_DONTNEED)
}

var hasHugePages = pageSize == 4096

// collapse merges resident pages into huge ones, on Linux 6.1 and later.
func collapse(pages []byte) {
	_ = unix.Madvise(pages, unix.MADV_HUGEPAGE)
	_ = unix.Madvise(pages, unix.MADV_COLLAPSE)
	_ = unix.Madvise(pages, unix.MADV_NOHUGEPAGE)
}
