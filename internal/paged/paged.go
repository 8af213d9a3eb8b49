// Package paged has an array for hundreds of millions of small records.
package paged

import "sync/atomic"

// PageLen is how many elements an [Array] grows by.
const PageLen = 1024

// An Array grows a page at a time. So growing copies no element and leaves little
// to spare, and an element never moves. The zero value is empty.
//
// Calls of Grow must not overlap, but the other methods may run beside them.
type Array[T any] struct{ pages atomic.Pointer[[]*[PageLen]T] }

// At returns element i, which exists.
func (a *Array[T]) At(i int) *T { return &(*a.pages.Load())[uint(i)/PageLen][uint(i)%PageLen] }

// Len returns how many elements exist.
func (a *Array[T]) Len() int {
	if pages := a.pages.Load(); pages != nil {
		return len(*pages) * PageLen
	}
	return 0
}

// Grow is [Array.At] for an element that may not exist yet.
func (a *Array[T]) Grow(i int) *T {
	for i >= a.Len() {
		var pages []*[PageLen]T
		if old := a.pages.Load(); old != nil {
			pages = *old
		}
		pages = append(pages, new([PageLen]T))
		a.pages.Store(&pages)
	}
	return a.At(i)
}

// Numbers hands out indexes from 1 up, and first those that were given back.
type Numbers struct {
	last uint32
	free []uint32
}

// Take returns a number that is not in use.
func (n *Numbers) Take() (number uint32) {
	if last := len(n.free) - 1; last >= 0 {
		number, n.free = n.free[last], n.free[:last]
		return number
	}
	n.last++
	return n.last
}

// Return ends the use of a number.
func (n *Numbers) Return(number uint32) { n.free = append(n.free, number) }
