package tiers

import "unsafe"

const (
	hugePage = 2 << 20
	// maxCollapses bounds the copying that one Sweep does.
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
	base := b.Index() / e.t.windowBlocks * e.t.windowBlocks
	at := (b.Index() - base) * e.blockSize
	before := int64(uintptr(unsafe.Pointer(b.mem)) % hugePage)
	from, n := at-before, roundUp(before+b.Size(), hugePage)
	if !hasHugePages || e.t.opts.Lock || from < 0 || from+n > min(e.t.windowBlocks*e.blockSize, e.obj.Size-base*e.blockSize) {
		return nil, 0, 0
	}
	pages = unsafe.Slice((*byte)(unsafe.Add(unsafe.Pointer(b.mem), -before)), n)
	return pages, base + from/e.blockSize, base + (from+n-1)/e.blockSize
}

// noteFilled lists b for the next sweep if it has just completed a huge page.
func (b *Block) noteFilled() {
	pages, first, last := b.neighbours()
	if pages == nil {
		return
	}
	e := b.Entry()
	for i := first; i <= last; i++ {
		if e.Where(i) != Tier1 {
			return
		}
	}
	e.t.mu.Lock()
	defer e.t.mu.Unlock()
	if len(e.t.mu.filled) < maxUnswept {
		e.t.mu.filled = append(e.t.mu.filled, b)
	}
}

func (t *Table) mergePages() {
	for done := 0; done < maxCollapses; {
		t.mu.Lock()
		if len(t.mu.filled) == 0 {
			t.mu.filled = nil
			t.mu.Unlock()
			return
		}
		b := t.mu.filled[0]
		t.mu.filled = t.mu.filled[1:]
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
	if w&(inMemory|doomed) != inMemory {
		return false
	}
	pages, first, last := b.neighbours()
	var held []*Block
	defer func() {
		for _, other := range held {
			other.release()
		}
	}()
	for i := first; i <= last; i++ {
		other := b.Entry().Block(i)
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
	collapse(pages)
	return true
}
