package memory

import (
	"runtime"
	"sync/atomic"
	"testing"
	"unsafe"
)

func TestAnEvictorWaitsForItsOwnBlocksReaders(t *testing.T) {
	var seats Seats
	blocks, left := make([]int64, 1<<16), new(atomic.Bool)
	seat := seats.Take(unsafe.Pointer(&blocks[0]))
	seats.Await(unsafe.Pointer(&blocks[1]))
	go func() {
		for range 100 {
			runtime.Gosched()
		}
		left.Store(true)
		seat.Store(0)
	}()
	seats.Await(unsafe.Pointer(&blocks[0]))
	if !left.Load() {
		t.Error("the block could be freed under its reader")
	}
}
