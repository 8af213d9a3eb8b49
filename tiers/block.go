package tiers

import (
	"sync/atomic"

	"github.com/tiercache/tiercache/admission"
)

// A block's word holds its references and its state, so that one atomic add
// both takes a reference and tells whether the block can be read. A reader
// that finds it cannot simply releases again.
const (
	oneRef   = 1
	refMask  = 1<<23 - 1
	oneView  = 1 << 23 // a view is also a reference
	viewMask = (1<<12 - 1) * oneView

	// heat counts the chunks read from disk since the block was last in tier1.
	// It is on top, where overflow is harmless.
	heatShift = 55
	maxHeat   = 257 // one over the chunks of the largest block
	// causeShift locates the Cause of a doomed block.
	causeShift = 51
	causeMask  = 15 << causeShift
)

const (
	onDisk   = 1 << (35 + iota) // tier2 can be read
	inMemory                    // tier1 can be read; only cleared with no references
	moving                      // one goroutine is promoting or demoting it
	doomed                      // tier2 is not to be read; whoever drops the last reference destroys it
	dead                        // someone has begun to destroy it

	queued   // on Table.reads
	wanted   // a read that counts toward its rank came since the last drain
	seen     // it has been read
	finished // a read reached its last byte
	settled  // not, or no longer, counted in Table.ahead

	streamed  // Arrival.Stream
	far       // Arrival.Far
	scanned   // Arrival.Scan
	warmed    // Arrival.Warm
	merged    // its memory may be part of a huge page
	unwritten // its file could not be opened, so there is nothing to punch
)

// A Block is a block on local disk, and perhaps in memory too, as a [Policy] sees it.
type Block struct {
	// These take 32 bytes; one more would make that 48.
	word atomic.Uint64
	file *localFile
	next *Block // on Table.reads; owned by whoever set queued

	index uint32
	// Slot belongs to the Policy.
	Slot int32
}

// Entry returns the file that b is part of.
func (b *Block) Entry() *Entry { return b.file.entry }

func (b *Block) number() int64 { return int64(b.index) }

// Size returns the length of b.
func (b *Block) Size() int64 { return int64(b.len()) }

func (b *Block) len() int { return b.Entry().BlockLen(b.number()) }

func (b *Block) offset() int64 { return int64(b.index) * b.Entry().blockSize }

// State is that of a [Block] at one moment.
type State struct {
	// Index is the block's number in its file.
	Index int64
	// Tier is the fastest from which it can be read.
	Tier Tier
	Disk admission.Disk
	// Arrival is how it came into the cache; but Unread says whether it still is, and Uses is not kept.
	Arrival Arrival
	// Heat counts its chunks that were read from disk since it was last in tier1. It starts at [Arrival.Uses].
	Heat int
	// Finished is set once a read has reached its last byte.
	Finished bool
}

// State takes no lock.
func (b *Block) State() State {
	w := b.word.Load()
	return State{
		Index: b.number(), Tier: tierOf(w), Disk: b.file.Disk(), Heat: int(w >> heatShift), Finished: w&finished != 0,
		Arrival: Arrival{Unread: w&seen == 0, Stream: w&streamed != 0, Far: w&far != 0, Scan: w&scanned != 0, Warm: w&warmed != 0},
	}
}

func (b *Block) tier() Tier { return tierOf(b.word.Load()) }

func tierOf(word uint64) Tier {
	switch {
	case word&(inMemory|dead) == inMemory:
		return Tier1
	case word&(onDisk|doomed) == onDisk:
		return Tier2
	}
	return Tier3
}

func (b *Block) heat() int { return int(b.word.Load() >> heatShift) }

// update replaces the word with change's result unless change refuses, and
// reports whether it did.
func (b *Block) update(change func(w uint64) (uint64, bool)) bool {
	for {
		w := b.word.Load()
		next, ok := change(w)
		if !ok || b.word.CompareAndSwap(w, next) {
			return ok
		}
	}
}

func (b *Block) release() {
	if b.word.Add(^uint64(oneRef-1))&(doomed|dead|refMask) == doomed {
		b.reap()
	}
}

// reap destroys b if it is doomed and has no references.
func (b *Block) reap() {
	if b.update(func(w uint64) (uint64, bool) { return w | dead, w&(doomed|dead|refMask) == doomed }) {
		b.destroy(Cause(b.word.Load() & causeMask >> causeShift))
	}
}

// discard evicts b now, or once it has no references.
func (b *Block) discard(cause Cause) {
	if b.doom(cause) && b.word.Load()&refMask != 0 {
		b.Entry().changed(b.number())
	}
	b.reap()
}

// doom reports whether b was not doomed already.
func (b *Block) doom(cause Cause) bool {
	return b.update(func(w uint64) (uint64, bool) { return w | doomed | uint64(cause)<<causeShift, w&doomed == 0 })
}

// Claim reserves b for eviction from tier, if it is there and has no
// references. It takes no lock. After a success the caller must call [Block.Evict].
func (b *Block) Claim(tier Tier) bool {
	return b.update(func(w uint64) (uint64, bool) {
		if tier == Tier1 {
			return w&^inMemory | moving + oneRef, w&(refMask|inMemory|doomed) == inMemory
		}
		return w | doomed | dead, w&(refMask|doomed) == 0
	})
}

// Evict takes b, which the caller has claimed, out of tier. A block that leaves
// tier2 leaves tier1 too.
func (b *Block) Evict(tier Tier, cause Cause) {
	if tier == Tier2 {
		b.destroy(cause)
		return
	}
	b.demote(cause)
	b.word.And(1<<heatShift - 1 - moving)
	b.release()
}

// Intent says whether a read counts toward a block's rank.
type Intent uint64

// The intents.
const (
	// Query is an ordinary read.
	Query Intent = wanted | seen
	// Scan is a read that neither raises a block's rank nor promotes it.
	Scan Intent = seen
)

// touch notes a read of b, whose word was w. It reports whether this is news to
// read-ahead: the first read of b, or the first to go toEnd.
func (b *Block) touch(w uint64, intent Intent, toEnd bool) bool {
	marks := uint64(intent)
	if toEnd {
		marks |= finished
	}
	return w&marks != marks && b.mark(marks)
}

func (b *Block) mark(marks uint64) bool {
	e := b.Entry()
	w := b.word.Or(marks | queued | settled)
	if w&settled == 0 {
		e.t.ahead.Add(-b.Size())
	}
	if w&seen == 0 {
		e.owner.PrefetchUsedBytes.Add(b.Size())
	}
	for pushed := w&queued != 0; !pushed; {
		b.next = e.t.reads.Load()
		pushed = e.t.reads.CompareAndSwap(b.next, b)
	}
	return marks&^w&(seen|finished) != 0
}

// Settle stops counting b among the blocks that await a reader.
func (b *Block) Settle() {
	if b.word.Or(settled)&settled == 0 {
		b.Entry().t.ahead.Add(-b.Size())
	}
}

// drainReads is described at [Table.SetPolicy].
func (t *Table) drainReads(report func(b *Block, counts bool) (save, reused bool)) {
	var oldest *Block
	for b := t.reads.Swap(nil); b != nil; {
		b.next, oldest, b = oldest, b, b.next
	}
	for oldest != nil {
		b := oldest
		oldest, b.next = b.next, nil
		save, reused := report(b, b.word.And(^uint64(queued|wanted))&wanted != 0)
		if save {
			b.Entry().changed(b.number())
		}
		if reused && b.tier() == Tier1 {
			b.mergeSoon()
		}
	}
}
