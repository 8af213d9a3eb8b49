package tiers

import "unsafe"

// Viewable reports whether tier1 could ever hold bytes [off, off+n) in one piece.
func (e *Entry) Viewable(off, n int64) bool {
	first, last := off/e.blockSize(), (off+n-1)/e.blockSize()
	return first/e.t.windowBlocks == last/e.t.windowBlocks &&
		(last-first)*e.blockSize()+int64(e.BlockLen(last)) <= min(e.t.Space(Tier1).Capacity, e.t.Space(Tier2).Capacity)
}

// AdmitsView reports whether bytes [off, off+n) should be brought into tier1 for a view.
func (e *Entry) AdmitsView(off, n int64, intent Intent) bool {
	first := Block{entry: e, index: uint32(off / e.blockSize())}
	return e.Viewable(off, n) && e.t.policy.Admit(Candidate{Block: first, Occasion: Viewed, Bytes: n, Scan: intent == Scan})
}

// Hold returns bytes [off, off+n) where they lie in tier1, or nil if some are
// not there. With promote set, it first brings up those that are in tier2. The
// range is not empty. notable is as for [Entry.ReadMemory].
//
// The bytes stay valid, even past [Table.Close], until [Entry.Release].
func (e *Entry) Hold(off, n int64, intent Intent, promote bool) (data []byte, notable bool) {
	first, last := off/e.blockSize(), (off+n-1)/e.blockSize()
	if first != last && !e.Viewable(off, n) {
		return nil, false
	}
	for i := first; i <= last; i++ {
		toEnd, intent := i < last || off+n == i*e.blockSize()+int64(e.BlockLen(i)), intent
		if promote && e.Where(i) == Tier2 {
			if c, ok := e.acquire(i); ok {
				// Noted first, since the read that brings a block to tier1 is no hit there.
				notable, intent = c.touch(c.word().Load(), intent.marks(), toEnd) || notable, Scan
				c.promote(nil, true)
				c.release()
			}
		}
		c, ok := e.hold(i)
		if !ok {
			e.releaseBlocks(first, i-1)
			return nil, false
		}
		notable = c.touch(c.word().Load(), intent.marks(), toEnd) || notable
	}
	at := off - first*e.blockSize()
	return unsafe.Slice(e.cellOf(first).place(), at+n)[at:], notable
}

// Release ends a successful [Entry.Hold] of the same range.
func (e *Entry) Release(off, n int64) { e.releaseBlocks(off/e.blockSize(), (off+n-1)/e.blockSize()) }

func (e *Entry) hold(i int64) (cell, bool) {
	for c := e.cellOf(i); c.leaf != nil; {
		w := c.word().Load()
		if w&(inMemory|doomed) != inMemory || w&viewMask == viewMask {
			break
		}
		if c.word().CompareAndSwap(w, w+oneView+oneRef) {
			if w&viewMask == 0 {
				e.owner.Active.Add(e.BlockLen(i))
			}
			return c, true
		}
	}
	return cell{}, false
}

func (e *Entry) releaseBlocks(first, last int64) {
	for i := first; i <= last; i++ {
		c := e.cellOf(i)
		w := c.word().Add(^uint64(oneView + oneRef - 1))
		if w&viewMask == 0 {
			e.owner.Active.Add(-e.BlockLen(i))
		}
		if w&doomed != 0 {
			c.reap()
		}
	}
}
