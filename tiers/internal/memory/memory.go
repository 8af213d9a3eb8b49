// Package memory is tier1's raw material: spans of address space whose pages are
// taken and given back a few at a time, the limits on both, and the means to free
// pages under lock-free readers.
package memory

import (
	"errors"
	"os"
	"runtime/debug"

	"github.com/edsrzf/mmap-go"
)

// HugePage is the unit of [Collapse].
const HugePage = 2 << 20

// PageSize is the unit of [Span.Populate] and [Span.Discard].
var PageSize = int64(os.Getpagesize())

// Pages returns the memory that n bytes take.
func Pages(n int64) int64 { return (n + PageSize - 1) / PageSize * PageSize }

// A Span is a range of address space: anonymous, or showing part of a file.
type Span struct {
	Bytes []byte
	pool  *Pool
	arena *arena // nil for a file's
}

// OfFile reports whether s shows a file. Reading it can then fault.
func (s *Span) OfFile() bool { return s.arena == nil }

// Populate makes pages of s resident, with one call instead of a fault for each.
func (s *Span) Populate(pages []byte) { populate(pages, s.OfFile(), s.pool.lock) }

// Discard frees pages of s. huge says that they may be part of a huge page.
func (s *Span) Discard(pages []byte, huge bool) { discard(pages, huge, s.pool.lock) }

func mapAnonymous(size int64, lock bool) (mmap.MMap, error) {
	mem, err := mmap.MapRegion(nil, int(size), mmap.COPY, mmap.ANON, 0)
	if err != nil {
		return nil, err
	}
	keepPagesSmall(mem)
	return lockOnFault(mem, lock)
}

func lockOnFault(mem mmap.MMap, lock bool) (mmap.MMap, error) {
	if lock {
		if err := lockMapping(mem); err != nil {
			return nil, errors.Join(err, mem.Unmap())
		}
	}
	return mem, nil
}

// CopyMapped is copy from a file's span. It returns 0 if that faults, as it does
// once the file has been cut short, or when its disk cannot be read.
func CopyMapped(dst, src []byte) (n int) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() { _ = recover() }() // copy has no other way to panic
	return copy(dst, src)
}
