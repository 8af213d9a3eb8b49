package tiers

import (
	"unsafe"

	"github.com/tiercache/tiercache/tiers/internal/memory"
)

// Promote brings b into tier1 if that then uses no more than limit bytes, and
// reports whether it is there. It evicts nothing, and leaves out what a reader has retained.
func (b Block) Promote(limit int64) bool {
	e, i := b.entry, int64(b.index)
	if e.Where(i) == Tier2 && e.flags.Load()&retained == 0 && e.t.used[Tier1].Load()+b.Size() <= limit {
		if c, ok := e.acquire(i); ok {
			defer c.release()
			c.promote(nil, false)
		}
	}
	if e.Where(i) != Tier1 {
		e.changed(i) // it may have been saved as being there
		return false
	}
	return true
}

// promote tries to bring the block, on which the caller holds a reference, into
// tier1: from data if that is given, else from disk. Only if evict is set does it
// make room.
func (c cell) promote(data []byte, evict bool) {
	e, t, charge := c.entry, c.entry.t, memory.Pages(c.size())
	if charge > t.Space(Tier1).Capacity || (!evict && !t.fits(Tier1, charge)) {
		return
	}
	if !c.update(func(w uint64) (uint64, bool) { return w | moving, w&(onDisk|inMemory|moving|doomed) == onDisk }) {
		return
	}
	defer c.word().And(^uint64(moving))
	w, err := c.takePlace() // first, so that nothing is evicted for want of address space
	if err != nil {
		return
	}
	take := func() error {
		t.mu.Lock()
		defer t.mu.Unlock()
		if !t.fits(Tier1, charge) {
			return ErrNoRoom
		}
		e.chargeLocked(Tier1, 1, charge)
		return nil
	}
	err = take()
	displaces := err != nil && evict
	if displaces {
		err = t.makeRoom(Tier1, false, take)
	}
	if err != nil || !c.fill(w, data) {
		c.leavePlace(w, err == nil)
		return
	}
	if !w.OfFile() {
		c.copied(displaces)
	}
	e.owner.Tier1.Entered.Add(c.len())
	t.policy.Enter(c.block(), Tier1, Arrival{})
	c.word().Or(inMemory)
	e.changed(c.index())
	if c.word().Load()&streamed == 0 {
		c.mergeSoon()
	}
}

// demote takes the block, which no new reader can reach there, out of tier1.
func (c cell) demote(cause Cause) {
	e := c.entry
	e.t.seats.Await(unsafe.Pointer(c.word()))
	e.t.policy.Leave(c.block(), Tier1, cause)
	e.owner.Tier1.Evicted[cause].Add(c.len())
	c.leavePlace(c.window(), true)
	if w := c.word().Load(); w&(uncached|doomed) == uncached && (cause == CauseRoom || cause == CauseHigh) {
		c.recache()
	}
}

// verify checks all of the block on disk, and drops it if it is wrong. The caller holds a reference.
func (c cell) verify() bool {
	room := takeScratch()
	defer room.giveBack()
	return c.readDisk(room.around(nil, c.len()), 0)
}
