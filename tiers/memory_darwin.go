package tiers

import "golang.org/x/sys/unix"

func mapWindow(size int) ([]byte, error) {
	return unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
}

// populate puts discarded pages back in the process's books.
func populate(pages []byte) { _ = unix.Madvise(pages, unix.MADV_FREE_REUSE) }

const hasHugePages = false

func collapse([]byte) {}

func discard(pages []byte, _ bool) { _ = unix.Madvise(pages, unix.MADV_FREE_REUSABLE) }
