package memory

import (
	"errors"
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"
)

func mapAnonymous(size int, lock bool) ([]byte, error) {
	mem, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON|unix.MAP_NORESERVE)
	if err != nil {
		return nil, err
	}
	// A huge page would make one block take the memory of several.
	_ = unix.Madvise(mem, unix.MADV_NOHUGEPAGE)
	if lock {
		// Locking block by block would split the mapping, and mappings are scarce.
		const onFault = 1
		if _, _, errno := unix.Syscall(unix.SYS_MLOCK2, uintptr(unsafe.Pointer(&mem[0])), uintptr(size), onFault); errno != 0 {
			return nil, errors.Join(errno, unix.Munmap(mem))
		}
	}
	return mem, nil
}

// CanLock returns nil if memory can be locked in this process.
func CanLock() error {
	mem, err := mapAnonymous(MaxWindow, true)
	if err != nil {
		return fmt.Errorf("cannot lock memory (set ulimit -l or LimitMEMLOCK to unlimited): %w", err)
	}
	if err = unix.Madvise(mem, unix.MADV_DONTNEED_LOCKED); err != nil {
		err = fmt.Errorf("locking memory needs Linux 5.18 or later: %w", err)
	}
	return errors.Join(err, unix.Munmap(mem))
}

// Populate faults pages in with one call. Before Linux 5.14 the copy does it.
func Populate(pages []byte, _ bool) { _ = unix.Madvise(pages, unix.MADV_POPULATE_WRITE) }

// Discard frees pages. Part of a huge page would be freed only under memory
// pressure, so that is split first.
func Discard(pages []byte, huge, locked bool) {
	if huge {
		_ = unix.Madvise(pages, unix.MADV_COLD)
	}
	advice := unix.MADV_DONTNEED
	if locked {
		advice = unix.MADV_DONTNEED_LOCKED
	}
	_ = unix.Madvise(pages, advice)
}

// HasHugePages says whether [Collapse] does anything.
var HasHugePages = PageSize == 4096

// Collapse merges resident pages into huge ones, on Linux 6.1 and later.
func Collapse(pages []byte) {
	_ = unix.Madvise(pages, unix.MADV_HUGEPAGE)
	_ = unix.Madvise(pages, unix.MADV_COLLAPSE)
	_ = unix.Madvise(pages, unix.MADV_NOHUGEPAGE)
}
