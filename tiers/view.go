package tiers

import "unsafe"

// Viewable reports whether tier1 could ever hold bytes [off, off+n) in one piece.
func (e *Entry) Viewable(off, n int64) bool {
	first, last := off/e.blockSize, (off+n-1)/e.blockSize
	return first/e.t.windowBlocks == last/e.t.windowBlocks &&
		(last-first)*e.blockSize+int64(e.BlockLen(last)) <= e.t.capacity[Tier1].Load()
}

// Hold returns bytes [off, off+n) where they lie in tier1, or nil if some are
// not there. With promote set, it first brings up those that are in tier2. The
// range is not empty and lies within the file. news is as for [Entry.ReadMemory].
//
// The bytes stay valid, even past [Table.Close], until [Entry.Release].
func (e *Entry) Hold(off, n int64, intent Intent, promote bool) (data []byte, news bool) {
	first, last := off/e.blockSize, (off+n-1)/e.blockSize
	if first != last && !e.Viewable(off, n) {
		return nil, false
	}
	for i := first; i <= last; i++ {
		b := e.block(i)
		if b == nil || !b.hold(promote) {
			e.releaseBlocks(first, i-1)
			return nil, false
		}
		if b.touch(b.word.Load(), intent, i < last || off+n == i*e.blockSize+int64(e.BlockLen(i))) {
			news = true
		}
	}
	at := off - first*e.blockSize
	return unsafe.Slice(e.place(e.leaf(first), first), at+n)[at:], news
}

// Release ends a successful [Entry.Hold] of the same range.
func (e *Entry) Release(off, n int64) { e.releaseBlocks(off/e.blockSize, (off+n-1)/e.blockSize) }

func (b *Block) hold(promote bool) bool {
	if promote {
		b.word.Add(oneRef)
		defer b.release()
		b.promote(nil, true)
	}
	for {
		w := b.word.Load()
		if w&(inMemory|doomed) != inMemory || w&viewMask == viewMask {
			return false
		}
		if b.word.CompareAndSwap(w, w+oneView+oneRef) {
			if w&viewMask == 0 {
				b.Entry().owner.Active.Add(b.len())
			}
			return true
		}
	}
}

func (e *Entry) releaseBlocks(first, last int64) {
	for i := first; i <= last; i++ {
		b := e.block(i)
		w := b.word.Add(^uint64(oneView + oneRef - 1))
		if w&viewMask == 0 {
			e.owner.Active.Add(-e.BlockLen(i))
		}
		if w&doomed != 0 {
			b.reap()
		}
	}
}
