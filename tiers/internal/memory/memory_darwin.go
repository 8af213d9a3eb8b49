package memory

import (
	"errors"

	"golang.org/x/sys/unix"
)

func mapAnonymous(size int, _ bool) ([]byte, error) {
	return unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
}

// CanLock returns nil if memory can be locked in this process.
func CanLock() error {
	mem, err := mapAnonymous(int(PageSize), true)
	if err != nil {
		return err
	}
	return errors.Join(unix.Mlock(mem), unix.Munmap(mem))
}

// Populate puts discarded pages back in the process's books.
func Populate(pages []byte, lock bool) {
	_ = unix.Madvise(pages, unix.MADV_FREE_REUSE)
	if lock {
		_ = unix.Mlock(pages)
	}
}

// Discard frees pages.
func Discard(pages []byte, _, locked bool) {
	if locked {
		_ = unix.Munlock(pages)
	}
	_ = unix.Madvise(pages, unix.MADV_FREE_REUSABLE)
}

// HasHugePages says whether [Collapse] does anything.
const HasHugePages = false

// Collapse does nothing here.
func Collapse([]byte) {}
