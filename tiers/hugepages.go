package tiers

import (
	"unsafe"

	"github.com/tiercache/tiercache/tiers/internal/memory"
)

const (
	// maxCollapses bounds the copying that one sweep does.
	maxCollapses = 128
	maxUnswept   = 1 << 16
)

// Tier1 is filled in small pages, so that a block takes no more memory than its
// size. Where its blocks come to fill a huge page, a sweep merges them into one,
// which saves a random read its TLB miss: a fifth of its time.

// neighbours returns the whole huge pages that b lies in, and the blocks that
// fill them. It returns nil if they reach outside b's window. The caller holds
// a reference on b, which is in tier1.
func (b *Block) neighbours() (pages []byte, first, last int64) {
	e := b.Entry()
	base := b.number() / e.t.windowBlocks * e.t.windowBlocks
	at := (b.number() - base) * e.blockSize
	mem := unsafe.Pointer(&b.pages()[0])
	before := int64(uintptr(mem) % memory.HugePage)
	from, n := at-before, roundUp(before+b.Size(), memory.HugePage)
	if from < 0 || from+n > min(e.t.windowBlocks*e.blockSize, e.obj.Size-base*e.blockSize) {
		return nil, 0, 0
	}
	pages = unsafe.Slice((*byte)(unsafe.Add(mem, -before)), n)
	return pages, base + from/e.blockSize, base + (from+n-1)/e.blockSize
}

// mergeSoon has the next sweep look at b. A promotion does that too, unless a
// stream brought the block: merging is a copy, wasted on what is read only once.
func (b *Block) mergeSoon() {
	e := b.Entry()
	if !memory.HasHugePages || e.t.opts.Lock || e.obj.Size < memory.HugePage || b.word.Load()&merged != 0 {
		return
	}
	e.t.mu.Lock()
	defer e.t.mu.Unlock()
	if len(e.t.mu.unmerged) < maxUnswept {
		e.t.mu.unmerged = append(e.t.mu.unmerged, b)
	}
}

func (t *Table) mergePages() {
	for done := 0; done < maxCollapses; {
		t.mu.Lock()
		if len(t.mu.unmerged) == 0 {
			t.mu.unmerged = nil
			t.mu.Unlock()
			return
		}
		b := t.mu.unmerged[0]
		t.mu.unmerged = t.mu.unmerged[1:]
		t.mu.Unlock()
		if b.mergePages() {
			done++
		}
	}
}

// mergePages merges the pages around b, if all of their blocks are still in tier1.
func (b *Block) mergePages() bool {
	w := b.word.Add(oneRef)
	defer b.release()
	if w&(inMemory|doomed|merged) != inMemory {
		return false
	}
	pages, first, last := b.neighbours()
	if pages == nil {
		return false
	}
	var held []*Block
	defer func() {
		for _, other := range held {
			other.release()
		}
	}()
	for i := first; i <= last; i++ {
		other := b.Entry().block(i)
		if other == nil {
			return false
		}
		held = append(held, other)
		if other.word.Add(oneRef)&(inMemory|doomed) != inMemory {
			return false
		}
	}
	for _, other := range held {
		other.word.Or(merged)
	}
	memory.Collapse(pages)
	return true
}
