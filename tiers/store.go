package tiers

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/tiercache/tiercache/tiers/internal/disk"
)

// Arrival says how a block came to be downloaded.
type Arrival struct {
	// Unread is set if no reader was waiting for it.
	Unread bool
	// Stream is set if a sequential reader is in it, or is on its way there.
	Stream bool
	// Partial is set if that reader wants only part of it, and so is done with it at its first read.
	Partial bool
	// Far is set if that reader has come so far that it is unlikely to return.
	// The block then goes to tier2 alone, until it is read again.
	Far bool
	// Scan is set if it was fetched for a reader that will not come back.
	Scan bool
	// Warm is set if it is being put back, not read: it goes to tier2 alone, and
	// pushes nothing out of tier1. Uses is then how often it had been read.
	Warm bool
	Uses uint8
	// Written is set, with Warm, if this node has made the block. Nothing says yet that it will be read.
	Written bool
}

func (a Arrival) word() (w uint64) {
	if !a.Unread {
		w |= seen
	}
	if !a.Unread || !a.Stream {
		w |= notAwaited
	}
	if a.Stream {
		w |= streamed
	}
	if a.Partial {
		w |= finished
	}
	if a.Far {
		w |= far
	}
	if a.Scan {
		w |= scanned
	}
	return w
}

var (
	// errOccupied means that an earlier stay of the block has not ended yet.
	errOccupied   = errors.New("block is on its way in or out")
	errUnrecorded = errors.New("the block's checksums are not recorded")
)

func (e *Entry) checkLength(i int64, data []byte) error {
	if i < 0 || i >= e.numBlocks() || len(data) != e.BlockLen(i) {
		return fmt.Errorf("%w: %d bytes are not block %d of %v", fs.ErrInvalid, len(data), i, e.Name())
	}
	return nil
}

// Store puts data, which is all of block i and has passed [Entry.Record], into
// tier2, evicting others as needed, and into tier1 if the policy admits it. It waits for
// [Table.Start] or [Table.Expect]. The caller holds a handle.
func (e *Entry) Store(i int64, data []byte, how Arrival) error {
	t := e.t
	if err := errors.Join(e.checkLength(i, data), t.awaitRoom()); err != nil {
		return err
	}
	if int64(len(data))+e.leafSumsLen()+t.disks.Overhead() > t.capacity[Tier2].Load() || i/leafBlocks >= maxLeaves {
		return ErrNoRoom
	}
	if sums, _ := e.sumsOf(i); sums == nil {
		return errUnrecorded
	}
	if how.Far {
		t.keepPace()
	}
	var c cell
	err := t.makeRoom(Tier2, how.Warm, func() (err error) {
		c, err = e.allocate(i, oneRef|how.word())
		return err
	})
	if err != nil {
		return err
	}
	defer c.release()
	if err := c.write(data); err != nil {
		return err
	}
	c.publish(how)
	candidate := Candidate{Block: c.block(), Occasion: Stored, Scan: how.Scan || e.flags.Load()&retained != 0, Far: how.Far}
	if how.Warm {
		candidate.Occasion = Warmed
	}
	if t.policy.Admit(candidate) {
		c.promote(data, false)
	}
	return nil
}

func (c cell) write(data []byte) error {
	e, f := c.entry, c.file()
	err := c.store(data)
	if err == nil {
		return nil
	}
	c.update(doom(CauseDamaged))
	if disk.Passing(err) {
		c.word().Or(unwritten)
	}
	e.owner.DiskErrors.Add(1)
	f.Disk().Warn("cannot write to the cache; reads pass through to the origin", "error", err)
	if errors.Is(err, fs.ErrNotExist) {
		e.lose(f)
	}
	return err
}

// publish makes the block, which is written and on which the caller holds a reference, readable.
func (c cell) publish(how Arrival) {
	e := c.entry
	e.owner.Tier2.Entered.Add(c.len())
	e.t.policy.Enter(c.block(), Tier2, how)
	c.word().Or(onDisk)
	e.changed(c.index())
}

// allocate charges block i to tier2 and gives it the word w, still unreadable.
func (e *Entry) allocate(i int64, w uint64) (cell, error) {
	t := e.t
	t.mu.Lock()
	defer t.mu.Unlock()
	if e.present(i) {
		return cell{}, errOccupied
	}
	f := e.targetLocked()
	if f == nil || !f.Disk().Preferred() {
		switch d := t.disks.Pick(); {
		case d == nil:
			return cell{}, disk.ErrNone
		case f == nil || !f.Disk().Usable() || d.Preferred():
			f = &localFile{File: d.NewFile()}
		}
	}
	// A leaf that is asleep is taken to have no page sums yet.
	if !t.fits(Tier2, f.Disk().Charge(int64(e.BlockLen(i)))+f.growth()+e.sumsRoomLocked(e.leafOf(i), f)) {
		return cell{}, ErrNoRoom
	}
	// A stream fills its leaves, and so as a rule does whatever else fetches the start of one with no reader waiting.
	slot := e.numberLocked(i, w&(streamed|finished) == streamed || (w&seen == 0 && i%leafBlocks == 0))
	if slot == 0 {
		return cell{}, ErrNoRoom
	}
	return e.linkLocked(i, slot, w, f), nil
}

// linkLocked enters block i in the index and the books.
func (e *Entry) linkLocked(i int64, slot uint32, w uint64, f *localFile) cell {
	defer e.reweighLocked()()
	c, s := cell{e.wakeLocked(i / leafBlocks), int(i % leafBlocks)}, e.stubs.at(i/leafBlocks)
	e.joinLocked(f)
	e.t.overhead.Add(e.sumsRoomLocked(c.leaf, f))
	if w&notAwaited == 0 {
		e.t.ahead.Add(c.size())
	}
	c.spot().file.Store(f)
	c.spot().slot.Store(slot)
	c.word().Store(w)
	if s.present.Or(1<<c.at) == 0 && s.known {
		e.blockless--
	}
	e.local.Add(1)
	f.Disk().Stored(c.size())
	e.chargeLocked(Tier2, 1, f.Disk().Charge(c.size()))
	return c
}

func (e *Entry) chargeLocked(tier Tier, sign, bytes int64) {
	c := e.counters(tier)
	e.t.used[tier].Add(sign * bytes)
	c.UsedBytes.Add(sign * bytes)
	c.Blocks.Add(sign)
}

// destroy takes the block, which is dead, out of both tiers. It stays in its cell
// until its bytes are gone, so that its successor cannot be written first, and
// in the books, so that the room is not given out before it is free.
func (c cell) destroy(cause Cause) {
	e, f, w := c.entry, c.file(), c.word().Load()
	t := e.t
	if w&inMemory != 0 {
		c.demote(cause)
	}
	if t.closed.Load() {
		return
	}
	c.stopAwaiting()
	if w&onDisk != 0 {
		t.policy.Leave(c.block(), Tier2, cause)
		e.owner.Tier2.Evicted[cause].Add(c.len())
		if w&seen == 0 {
			e.awake.Load().wasted.Add(1)
			e.owner.PrefetchWastedBytes.Add(c.size())
		}
	}
	if sums, written := c.unlink(c.free(), cause); sums > 0 {
		// This may take with it the sums of a block that has just come, which only costs writing them again.
		if written {
			e.punch(f, e.sumsAt(f, int64(c.number)), sums)
		}
		t.mu.Lock()
		defer t.mu.Unlock()
		t.overhead.Add(-sums)
	}
}

// unlink undoes linkLocked, and takes overhead off the books. It returns the room of the page sums that are now
// of no use, and whether any may have been written.
func (c cell) unlink(overhead int64, cause Cause) (sums int64, written bool) {
	e, f := c.entry, c.file()
	t := e.t
	t.mu.Lock()
	defer t.mu.Unlock()
	defer e.reweighLocked()()
	s, bit := e.stubs.at(int64(c.number)), uint32(1)<<c.at
	if now := minute(); cause.ForRoom() {
		if s.lapsed(now) {
			s.evicted, s.evictedSince = 0, now
		}
		s.evicted |= uint16(bit)
	}
	if s.present.And(^bit) == bit && s.known {
		e.blockless++
	}
	t.slots.unnumberLocked(s, c.spot().slot.Load())
	if c.word().Swap(0)&unwritten == 0 {
		c.leftSums = true
	}
	c.spot().file.Store(nil)
	e.local.Add(-1)
	e.vanishLocked()
	t.overhead.Add(-overhead)
	f.Disk().Evicted(c.size())
	e.chargeLocked(Tier2, -1, f.Disk().Charge(c.size()))
	e.changedLocked(int64(c.number))
	return e.sumsRoomLocked(c.leaf, f), c.leftSums
}
