package tiers

import (
	"context"
	"errors"
	"io/fs"

	"github.com/tiercache/tiercache/tiers/internal/disk"
)

// Arrival says how a block came to be downloaded.
type Arrival struct {
	// Unread is set if no reader was waiting for it.
	Unread bool
	// Stream is set if a sequential reader is in it, or is on its way there.
	Stream bool
	// Far is set if that reader has come so far that it is unlikely to return.
	// The block then goes to tier2 alone, until it is read again.
	Far bool
	// Scan is set if it was fetched for a reader that will not come back.
	Scan bool
	// Warm is set if it is being put back, not read: it goes to tier2 alone, and
	// pushes nothing out of tier1. Uses is then how often it had been read.
	Warm bool
	Uses uint8
}

func (a Arrival) word() uint64 {
	w := uint64(a.Uses) << heatShift
	if !a.Unread {
		w |= seen
	}
	if !a.Unread || !a.Stream {
		w |= settled
	}
	if a.Stream {
		w |= streamed
	}
	if a.Far {
		w |= far
	}
	if a.Warm {
		w |= warmed
	}
	if a.Scan {
		w |= scanned
	}
	return w
}

// errOccupied means that an earlier stay of the block has not ended yet.
var errOccupied = errors.New("block is on its way in or out")

// Store puts data, which is all of block i and has passed [Entry.Record], into
// tier2, evicting others as needed. The caller holds a handle.
func (e *Entry) Store(i int64, data []byte, how Arrival) error {
	t := e.t
	if err := t.AwaitReady(context.Background()); err != nil {
		return err
	}
	if !e.Known(i) || int64(len(data))+t.disks.Overhead() > t.capacity[Tier2].Load() {
		return ErrNoRoom
	}
	b := &Block{index: uint32(i)}
	b.word.Store(oneRef | how.word())
	if err := t.makeRoom(Tier2, how.Warm, func() error { return e.allocate(b) }); err != nil {
		return err
	}
	defer b.release()
	if err := b.file.Store(data, b.offset()); err != nil {
		if b.doom(CauseDamaged); disk.Passing(err) {
			b.word.Or(unwritten)
		}
		e.owner.DiskErrors.Add(1)
		b.file.Disk().Warn("cannot write to the cache; reads pass through to the origin", "error", err)
		if errors.Is(err, fs.ErrNotExist) {
			b.file.lose()
		}
		return err
	}
	b.publish()
	if !how.Scan && !how.Warm && !how.Far {
		b.promote(data, !how.Unread)
	}
	return nil
}

// publish makes b, which is written and on which the caller holds a reference, readable.
func (b *Block) publish() {
	e := b.Entry()
	e.owner.Tier2.Entered.Add(b.len())
	e.t.policy.Enter(b, Tier2)
	b.word.Or(onDisk)
	e.changed(b.number())
}

// allocate charges b to tier2 and puts it in the index, still unreadable.
func (e *Entry) allocate(b *Block) error {
	t := e.t
	t.mu.Lock()
	defer t.mu.Unlock()
	if e.block(b.number()) != nil {
		return errOccupied
	}
	f := e.file
	if f == nil || !f.Disk().Preferred() {
		switch d := t.disks.Pick(); {
		case d == nil:
			return disk.ErrNone
		case f == nil || !f.Disk().Usable() || d.Preferred():
			f = e.newFile(d, b.number())
		}
	}
	if !t.fits(Tier2, f.Disk().Charge(int64(e.BlockLen(b.number())))+f.growth()) {
		return ErrNoRoom
	}
	if f.Sparse() {
		e.file = f
	}
	e.linkLocked(b, f)
	return nil
}

// linkLocked enters b, whose checksums are known, in the index and the books.
func (e *Entry) linkLocked(b *Block, f *localFile) {
	b.file = f
	e.t.overhead.Add(f.growth())
	f.blocks++
	f.peak = max(f.peak, f.blocks)
	if b.word.Load()&settled == 0 {
		e.t.ahead.Add(b.Size())
	}
	l := e.leaf(b.number())
	l.blocks[b.index%leafBlocks].Store(b)
	if l.local++; l.local == 1 {
		e.emptyLeaves--
	}
	e.local.Add(1)
	f.Disk().Stored(b.Size())
	e.chargeLocked(Tier2, 1, f.Disk().Charge(b.Size()))
}

func (e *Entry) chargeLocked(tier Tier, sign, bytes int64) {
	c := e.counters(tier)
	e.t.used[tier].Add(sign * bytes)
	c.UsedBytes.Add(sign * bytes)
	c.Blocks.Add(sign)
}

// destroy takes b, which is dead, out of both tiers. It stays in the index
// until its bytes are gone, so that its successor cannot be written first, and
// in the books, so that the room is not given out before it is free.
func (b *Block) destroy(cause Cause) {
	e, f, w := b.Entry(), b.file, b.word.Load()
	t := e.t
	if w&inMemory != 0 {
		b.demote(cause)
	}
	if t.closed.Load() {
		return
	}
	b.Settle()
	if w&onDisk != 0 {
		t.policy.Leave(b, Tier2, cause)
		e.owner.Tier2.Evicted[cause].Add(b.len())
		if w&seen == 0 {
			e.wasted.Add(1)
			e.owner.PrefetchWastedBytes.Add(b.Size())
		}
	}
	overhead := f.free(b)

	t.mu.Lock()
	defer t.mu.Unlock()
	t.overhead.Add(-overhead)
	l := e.leaf(b.number())
	l.blocks[b.index%leafBlocks].Store(nil)
	if now := minute(); cause.ForRoom() {
		if l.lapsed(now) {
			l.evicted, l.evictedSince = 0, now
		}
		l.evicted |= 1 << (b.index % leafBlocks)
	}
	if l.local--; l.local == 0 {
		e.emptyLeaves++
	}
	e.local.Add(-1)
	e.vanishLocked()
	f.Disk().Evicted(b.Size())
	e.chargeLocked(Tier2, -1, f.Disk().Charge(b.Size()))
	e.changedLocked(b.number() / leafBlocks)
	e.reweighLocked()
}
