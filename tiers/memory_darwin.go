package tiers

import (
	"errors"

	"golang.org/x/sys/unix"
)

func mapWindow(size int, _ bool) ([]byte, error) {
	return unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
}

// CanLock returns nil if [Options.Lock] would work in this process.
func CanLock() error {
	mem, err := mapWindow(int(pageSize), true)
	if err != nil {
		return err
	}
	return errors.Join(unix.Mlock(mem), unix.Munmap(mem))
}

// populate puts discarded pages back in the process's books.
func populate(pages []byte, lock bool) {
	_ = unix.Madvise(pages, unix.MADV_FREE_REUSE)
	if lock {
		_ = unix.Mlock(pages)
	}
}

func discard(pages []byte, _, locked bool) {
	if locked {
		_ = unix.Munlock(pages)
	}
	_ = unix.Madvise(pages, unix.MADV_FREE_REUSABLE)
}

const hasHugePages = false

func collapse([]byte) {}
