package tiers

import (
	"unsafe"

	"github.com/tiercache/tiercache/tiers/internal/memory"
)

const (
	// maxCollapses bounds the copying that one sweep does.
	maxCollapses = 512
	maxUnswept   = 1 << 16
)

// Tier1 is filled in small pages, so that a block takes no more memory than its
// size. Where its blocks come to fill a huge page, a sweep merges them into one,
// which saves a random read its TLB miss.

// neighbours returns the whole huge pages that the block lies in, and the blocks
// that fill them. It returns nil if they reach outside its window.
func (c cell) neighbours() (pages []byte, first, last int64) {
	e, size := c.entry, c.entry.blockSize()
	base := c.index() / e.t.windowBlocks * e.t.windowBlocks
	mem := unsafe.Pointer(c.place())
	before := int64(uintptr(mem) % memory.HugePage)
	from, n := (c.index()-base)*size-before, roundUp(before+c.size(), memory.HugePage)
	if from < 0 || from+n > min(e.t.windowBlocks*size, e.size-base*size) {
		return nil, 0, 0
	}
	return unsafe.Slice((*byte)(unsafe.Add(mem, -before)), n), base + from/size, base + (from+n-1)/size
}

// mergeSoon has the next sweep look at the block. A promotion does that too, unless
// a stream brought the block: merging is a copy, wasted on what is read only once.
func (c cell) mergeSoon() {
	t := c.entry.t
	if !memory.HasHugePages || t.opts.Lock || t.opts.Mapped || c.entry.size < memory.HugePage || c.word().Load()&merged != 0 {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(t.mu.unmerged) < maxUnswept {
		t.mu.unmerged = append(t.mu.unmerged, c)
	}
}

func (t *Table) mergePages() {
	for done := 0; done < maxCollapses && !t.closed.Load(); {
		t.mu.Lock()
		if len(t.mu.unmerged) == 0 {
			t.mu.unmerged = nil
			t.mu.Unlock()
			return
		}
		c := t.mu.unmerged[0]
		t.mu.unmerged = t.mu.unmerged[1:]
		t.mu.Unlock()
		if c.word().Load()&merged == 0 && c.mergePages() {
			done++
		}
	}
}

// mergePages merges the pages around the block, if all of their blocks are still in tier1.
func (c cell) mergePages() bool {
	c.entry.t.chores.RLock()
	defer c.entry.t.chores.RUnlock()
	var held []cell
	defer func() {
		for _, other := range held {
			other.word().And(^uint64(moving))
			other.release()
		}
	}()
	keep := func(other cell) bool {
		ok := other.leaf != nil && other.update(func(w uint64) (uint64, bool) { return w | moving + oneRef, w&(inMemory|moving|doomed) == inMemory })
		if ok {
			held = append(held, other)
		}
		return ok
	}
	if !keep(c) {
		return false
	}
	pages, first, last := c.neighbours()
	if pages == nil {
		return false
	}
	for i := first; i <= last; i++ {
		if i != c.index() && !keep(c.entry.cellOf(i)) {
			return false
		}
	}
	for _, other := range held {
		other.word().Or(merged)
	}
	memory.Collapse(pages)
	return true
}
