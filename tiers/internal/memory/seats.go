package memory

import (
	"runtime"
	"sync/atomic"
	"unsafe"

	"github.com/tiercache/tiercache/internal/meter"
)

const seatBits = 8

// Seats holds the references of the copies from blocks of memory that are under way.
//
// Counting them in the block's word would move its cache line between cores on
// every read, which costs as much as the copy. So a reader writes the block's
// address into a seat of its own instead:
//
//	reader                         evictor
//	1. takes a seat for b          1. makes b unreadable in its word
//	2. checks b's word, and copies 2. waits until no seat has b
//	3. leaves the seat             3. frees b's memory
//
// Whichever step 1 comes second, that side's step 2 sees the other's.
type Seats [1 << seatBits]struct {
	_     [56]byte
	block atomic.Uintptr
}

// Take returns the seat that now holds b, which the caller leaves by storing 0.
func (s *Seats) Take(b unsafe.Pointer) *atomic.Uintptr {
	for i := meter.Stripe(seatBits); ; i++ {
		if seat := s.try(i, b); seat != nil {
			return seat
		}
		if i%uint64(len(s)) == 0 { // all may be held by goroutines that are not running
			runtime.Gosched()
		}
	}
}

// TryOwn is [Seats.Take] for the caller's own seat, or nil. It is small enough to be inlined.
func (s *Seats) TryOwn(b unsafe.Pointer) *atomic.Uintptr { return s.try(meter.Stripe(seatBits), b) }

func (s *Seats) try(i uint64, b unsafe.Pointer) *atomic.Uintptr {
	if seat := &s[i%uint64(len(s))].block; seat.CompareAndSwap(0, uintptr(b)) {
		return seat
	}
	return nil
}

// Await returns once no seat holds b. That takes as long as a copy.
func (s *Seats) Await(b unsafe.Pointer) {
	for i := range s {
		for s[i].block.Load() == uintptr(b) {
			runtime.Gosched()
		}
	}
}
