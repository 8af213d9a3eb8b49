package tiers

import (
	"runtime"
	"sync/atomic"
	"unsafe"

	"github.com/tiercache/tiercache/internal/meter"
)

const seatBits = 7

// seats holds the references of the copies from tier1 that are under way.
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
type seats [1 << seatBits]struct {
	_     [56]byte
	block atomic.Uintptr
}

// take returns the seat that now holds b, or nil if the caller's is occupied.
func (s *seats) take(b *Block) *atomic.Uintptr {
	seat := &s[meter.Stripe(seatBits)].block
	if seat.CompareAndSwap(0, uintptr(unsafe.Pointer(b))) {
		return seat
	}
	return nil
}

// await returns once no seat holds b. That takes as long as a copy.
func (s *seats) await(b *Block) {
	for i := range s {
		for s[i].block.Load() == uintptr(unsafe.Pointer(b)) {
			runtime.Gosched()
		}
	}
}
