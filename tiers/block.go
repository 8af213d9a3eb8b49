package tiers

import (
	"iter"

	"github.com/tiercache/tiercache/admission"
)

// A Block is a block on local disk, and perhaps in memory too, as a [Policy] sees
// it. It stands for a place in a file: once the block has left, its methods find
// nothing there, or a later download of the same bytes. The zero Block is none.
type Block struct {
	entry       *Entry
	index, slot uint32
}

// Entry returns the file that b is part of.
func (b Block) Entry() *Entry { return b.entry }

// Slot returns a positive number that no other block has until this one has left
// tier2. The numbers are small enough to index an array: see [Table.Block].
func (b Block) Slot() int { return int(b.slot) }

// Size returns the length of b.
func (b Block) Size() int64 { return int64(b.entry.BlockLen(int64(b.index))) }

// State is that of a [Block] at one moment.
type State struct {
	// Index is the block's number in its file.
	Index int64
	// Tier is the fastest from which it can be read.
	Tier Tier
	// Disk is nil if it has left.
	Disk admission.Disk
	// Stream and Scan are those of its [Arrival], and Unread says whether it still
	// is. Finished is set once a read has reached its last byte. All four lapse when
	// the block has long been idle.
	Stream, Scan, Unread, Finished bool
}

// State takes no lock.
func (b Block) State() State {
	w, f := b.entry.peek(int64(b.index))
	s := State{Index: int64(b.index), Tier: tierOf(w), Stream: w&streamed != 0, Scan: w&scanned != 0, Unread: w&seen == 0, Finished: w&finished != 0}
	if f != nil {
		s.Disk = f.Disk()
	}
	return s
}

// Claim reserves b for eviction from tier, if it is there and not in use. After
// a success the caller must call [Block.Evict].
func (b Block) Claim(tier Tier) bool {
	_, ok := b.entry.change(int64(b.index), func(w uint64) (uint64, bool) {
		if tier == Tier1 {
			return w&^inMemory | moving + oneRef, w&(viewMask|moving|inMemory|doomed) == inMemory
		}
		return w | doomed | dead, w&(refMask|doomed) == 0
	})
	return ok
}

// Evict takes b, which the caller has claimed, out of tier. A block that leaves
// tier2 leaves tier1 too.
func (b Block) Evict(tier Tier, cause Cause) {
	c := b.entry.cellOf(int64(b.index))
	if tier == Tier2 {
		c.destroy(cause)
		return
	}
	c.demote(cause)
	c.word().And(^uint64(moving))
	c.release()
}

// StopAwaiting stops counting b among the blocks that await a reader.
func (b Block) StopAwaiting() {
	if c := b.entry.cellOf(int64(b.index)); c.leaf != nil {
		c.stopAwaiting()
	}
}

func (c cell) stopAwaiting() {
	if c.update(func(w uint64) (uint64, bool) { return w | notAwaited, w&notAwaited == 0 }) {
		c.entry.t.ahead.Add(-c.size())
	}
}

// Blocks yields the local blocks in order, from block first on. Any of them may leave meanwhile.
func (e *Entry) Blocks(first int64) iter.Seq[Block] { return e.blocksBy(first, e.slotsOf) }

func (e *Entry) blocksBy(first int64, slotsOf func(li int64) [leafBlocks]uint32) iter.Seq[Block] {
	return func(yield func(Block) bool) {
		for li, s := range e.stubs.from(first / leafBlocks) {
			if s.present.Load() == 0 {
				continue
			}
			for at, slot := range slotsOf(li) {
				if i := li*leafBlocks + int64(at); slot != 0 && i >= first && !yield(Block{e, uint32(i), slot}) {
					return
				}
			}
		}
	}
}

// Where returns the fastest tier that has block i.
func (e *Entry) Where(i int64) Tier {
	w, _ := e.peek(i)
	return tierOf(w)
}

// Discard evicts every local block: at once, or when its last reference goes.
func (e *Entry) Discard(cause Cause) {
	var claimed []cell
	count := map[*localFile]int32{}
	for b := range e.Blocks(0) {
		if !b.Claim(Tier2) {
			b.discard(cause)
			continue
		}
		c := e.cellOf(int64(b.index))
		claimed = append(claimed, c)
		count[c.file()]++
	}
	for f, n := range count {
		if e.sealIf(f, n) && !e.t.closed.Load() {
			f.Delete() // which saves a hole for each block
		}
	}
	for _, c := range claimed {
		c.destroy(cause)
	}
}

func (b Block) discard(cause Cause) {
	if c, ok := b.entry.change(int64(b.index), doom(cause)); ok {
		c.follow()
	}
}
