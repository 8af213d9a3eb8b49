package memory

import (
	"errors"
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"
)

// keepPagesSmall keeps one block from taking the memory of several.
func keepPagesSmall(mem []byte) { _ = unix.Madvise(mem, unix.MADV_NOHUGEPAGE) }

// lockMapping locks pages as they come. Locking block by block would split the
// mapping, and mappings are scarce.
func lockMapping(mem []byte) error {
	const onFault = 1
	if _, _, errno := unix.Syscall(unix.SYS_MLOCK2, uintptr(unsafe.Pointer(&mem[0])), uintptr(len(mem)), onFault); errno != 0 {
		return errno
	}
	return nil
}

// CanLock returns nil if the pool can lock its memory.
func (p *Pool) CanLock() error {
	mem, err := mapAnonymous(p.maxSpan, true)
	if err != nil {
		return fmt.Errorf("cannot lock memory (set ulimit -l or LimitMEMLOCK to unlimited): %w", err)
	}
	if err = unix.Madvise(mem, unix.MADV_DONTNEED_LOCKED); err != nil {
		err = fmt.Errorf("locking memory needs Linux 5.18 or later: %w", err)
	}
	return errors.Join(err, mem.Unmap())
}

// populate does nothing before Linux 5.14.
func populate(pages []byte, ofFile, _ bool) {
	advice := unix.MADV_POPULATE_WRITE
	if ofFile {
		advice = unix.MADV_POPULATE_READ
	}
	_ = unix.Madvise(pages, advice)
}

// discard splits a huge page first, since part of one would be freed only under memory pressure.
func discard(pages []byte, huge, locked bool) {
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

// Collapse merges resident anonymous pages into huge ones, on Linux 6.1 and later.
func Collapse(pages []byte) {
	_ = unix.Madvise(pages, unix.MADV_HUGEPAGE)
	_ = unix.Madvise(pages, unix.MADV_COLLAPSE)
	keepPagesSmall(pages)
}
