package memory

import (
	"errors"

	"golang.org/x/sys/unix"
)

func keepPagesSmall([]byte) {}

// lockMapping leaves it to populate.
func lockMapping([]byte) error { return nil }

// CanLock returns nil if the pool can lock its memory.
func (*Pool) CanLock() error {
	mem, err := mapAnonymous(PageSize, false)
	if err != nil {
		return err
	}
	return errors.Join(mem.Lock(), mem.Unmap())
}

// populate puts discarded pages back in the process's books.
func populate(pages []byte, ofFile, lock bool) {
	if !ofFile {
		_ = unix.Madvise(pages, unix.MADV_FREE_REUSE)
	}
	if lock {
		_ = unix.Mlock(pages)
	}
}

func discard(pages []byte, _, locked bool) {
	if locked {
		_ = unix.Munlock(pages)
	}
	_ = unix.Madvise(pages, unix.MADV_FREE_REUSABLE) // which a file's pages refuse
}

// HasHugePages says whether [Collapse] does anything.
const HasHugePages = false

// Collapse does nothing here.
func Collapse([]byte) {}
