package tiers

import (
	"iter"
	"sync/atomic"
	"unsafe"
)

const (
	pageBits = 8
	pageLen  = 1 << pageBits
)

// A sparse is an array that takes memory only around the elements that have been used, so that a huge file
// with a few cached blocks costs little. Up to pageLen elements it is one flat page, and beyond that a tree of
// pages. Elements never move, and it is safe for concurrent use. It is not a slice, to keep [Entry] small.
type sparse[T any] struct {
	root unsafe.Pointer // to elements if shift is 0, and else to pointers to pages
	n    uint32
	// shift is how far an index is shifted to give its place in root.
	shift uint8
}

func newSparse[T any](n int64) sparse[T] {
	s := sparse[T]{n: uint32(n)}
	for n > pageLen {
		n, s.shift = (n+pageLen-1)/pageLen, s.shift+pageBits
	}
	s.root = newPage[T](n, s.shift)
	return s
}

func newPage[T any](n int64, shift uint8) unsafe.Pointer {
	if shift == 0 {
		return unsafe.Pointer(unsafe.SliceData(make([]T, n)))
	}
	return unsafe.Pointer(unsafe.SliceData(make([]unsafe.Pointer, n)))
}

// item returns the one of page that i's lowest bits name.
func item[T any](page unsafe.Pointer, i uint64) *T {
	var size T
	return (*T)(unsafe.Add(page, uintptr(i%pageLen)*unsafe.Sizeof(size)))
}

func (s *sparse[T]) len() int64 { return int64(s.n) }

// find returns element i, or nil if it is out of range or no element near it has been used.
func (s *sparse[T]) find(i int64) *T {
	if uint64(i) >= uint64(s.n) {
		return nil
	}
	page := s.root
	for shift := s.shift; shift > 0; shift -= pageBits {
		page = atomic.LoadPointer(item[unsafe.Pointer](page, uint64(i)>>(shift&63)))
		if page == nil {
			return nil
		}
	}
	return item[T](page, uint64(i))
}

// at returns element i, which must be in range.
func (s *sparse[T]) at(i int64) *T {
	if uint64(i) >= uint64(s.n) {
		panic("tiers: a leaf beyond the end of its file")
	}
	page := s.root
	for shift := s.shift; shift > 0; shift -= pageBits {
		link := item[unsafe.Pointer](page, uint64(i)>>shift)
		if atomic.LoadPointer(link) == nil {
			atomic.CompareAndSwapPointer(link, nil, newPage[T](pageLen, shift-pageBits))
		}
		page = atomic.LoadPointer(link)
	}
	return item[T](page, uint64(i))
}

// from yields the elements from first on, in order, but for those that find does not return.
func (s *sparse[T]) from(first int64) iter.Seq2[int64, *T] {
	return func(yield func(int64, *T) bool) {
		for i := first; i < s.len(); i++ {
			if element := s.find(i); element == nil {
				i |= pageLen - 1
			} else if !yield(i, element) {
				return
			}
		}
	}
}
