package tiers

import "sync/atomic"

// A block's word holds its references and its state. It is 0 while there is no
// block. Only the holder of a reference, or of a seat, may change it other than by
// compare-and-swap.
const (
	oneRef   = 1
	refMask  = 1<<14 - 1
	oneView  = 1 << 14 // a view is also a reference
	viewMask = (1<<12 - 1) * oneView

	// causeShift locates the Cause of a doomed block.
	causeShift = 44
	causeMask  = 15 << causeShift
	// ticketShift locates the turn of a marked block. It is on top, where overflow is harmless.
	ticketShift = 48
)

const (
	onDisk   = 1 << (26 + iota) // tier2 can be read
	inMemory                    // tier1 can be read; only cleared with no views
	moving                      // one goroutine is promoting, demoting or merging it
	doomed                      // tier2 is not to be read; whoever drops the last reference destroys it
	dead                        // someone has begun to destroy it
	asleep                      // the whole word, once its leaf is

	marked     // it was read since the last drain
	wanted     // and that counts toward its rank
	readHere   // and was by this process, which huge pages speed up
	seen       // it has been read
	finished   // a read reached its last byte
	notAwaited // not, or no longer, counted in Table.ahead

	streamed  // Arrival.Stream
	far       // Arrival.Far
	scanned   // Arrival.Scan
	merged    // its memory may be part of a huge page
	uncached  // it has been taken out of the page cache
	unwritten // its file could not be opened, so there is nothing to punch

	// restless keeps a leaf awake.
	restless = refMask | inMemory | moving | doomed | marked
)

// A cell is the place of one block in a leaf. Blocks may come and go in it, unless
// its user holds a reference.
type cell struct {
	*leaf
	at int
}

func (c cell) word() *atomic.Uint64 { return c.wordAt(c.at) }
func (c cell) spot() *spot          { return &c.spots()[c.at] }
func (c cell) file() *localFile     { return c.spot().file.Load() }
func (c cell) index() int64         { return int64(c.number)*leafBlocks + int64(c.at) }
func (c cell) offset() int64        { return c.index() * c.entry.blockSize() }
func (c cell) len() int             { return c.entry.BlockLen(c.index()) }
func (c cell) size() int64          { return int64(c.len()) }

func (c cell) block() Block {
	return Block{c.entry, uint32(c.index()), c.spot().slot.Load()}
}

func tierOf(word uint64) Tier {
	switch {
	case word&(inMemory|dead) == inMemory:
		return Tier1
	case word&(onDisk|doomed) == onDisk:
		return Tier2
	}
	return Tier3
}

// update replaces the word with change's result unless change refuses, and
// reports whether it did. It refuses by itself if the block is gone or asleep.
func (c cell) update(change func(w uint64) (uint64, bool)) bool {
	for {
		w := c.word().Load()
		next, ok := change(w)
		ok = ok && w != 0 && w != asleep
		if !ok || c.word().CompareAndSwap(w, next) {
			return ok
		}
	}
}

// referenced adds a reference to a block that can be read from disk. It leaves
// room for those that a holder may add.
func referenced(w uint64) (uint64, bool) {
	return w + oneRef, w&(onDisk|doomed) == onDisk && w&refMask < refMask/2
}

// acquire takes a reference on block i, if it can be read from disk.
func (e *Entry) acquire(i int64) (cell, bool) { return e.change(i, referenced) }

func (c cell) release() {
	if c.word().Add(^uint64(oneRef-1))&(doomed|dead|refMask) == doomed {
		c.reap()
	}
}

// reap destroys the block if it is doomed and has no references.
func (c cell) reap() {
	if c.update(func(w uint64) (uint64, bool) { return w | dead, w&(doomed|dead|refMask) == doomed }) {
		c.destroy(Cause(c.word().Load() & causeMask >> causeShift))
	}
}

func doom(cause Cause) func(uint64) (uint64, bool) {
	return func(w uint64) (uint64, bool) { return w | doomed | uint64(cause)<<causeShift, w&doomed == 0 }
}

// discard evicts the block now, or once it has no references.
func (c cell) discard(cause Cause) {
	if c.update(doom(cause)) {
		c.follow()
	}
}

// follow comes after the block was doomed.
func (c cell) follow() {
	if c.word().Load()&refMask != 0 {
		c.entry.changed(c.index())
	}
	c.reap()
}
