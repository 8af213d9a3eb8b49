package tiers

import (
	"cmp"
	"sync/atomic"

	"github.com/tiercache/tiercache/internal/meter"
	"github.com/tiercache/tiercache/remote"
)

const (
	maxBlockSize = 8 << 20
	// maxLeaves bounds an entry's stubs at 64 MiB. Blocks beyond it, past
	// 16 TiB at the default block size, are never cached.
	maxLeaves = 1 << 22
)

// An Entry is one version of one file: the tier3 pointer, and the index of the
// local blocks. Offsets and block numbers that are passed to it lie within the file.
type Entry struct {
	// There is one for each cached file, so these should stay within 144 bytes.
	t     *Table
	awake atomic.Pointer[awake] // written under Table.mu
	version
	stubs sparse[stub]
	owner *meter.Counters // of the shard that is charged for the entry's space
	// home is the local file of the blocks of every leaf that is asleep. Written under Table.mu.
	home atomic.Pointer[localFile]

	validated atomic.Int64 // Unix nanoseconds
	flags     atomic.Uint32
	local     atomic.Int32 // blocks; written under Table.mu
	slot      uint32
	handles   int32 // guarded by its stripe of Table.names
	blockless int32 // leaves that have checksums but no block; guarded by Table.mu
	// state is written under both Table.mu and the stripe.
	state atomic.Uint32
}

// The states of an entry.
const (
	current = iota
	retired // no longer found by name, but still open
	gone
)

// ID returns a number that no other entry of the table has.
func (e *Entry) ID() uint64 { return uint64(e.serial)<<32 | uint64(e.slot) }

// Slot returns a small positive number that no other entry has while this one has blocks.
func (e *Entry) Slot() int { return int(e.slot) }

// Owner returns whom the file's space is charged to.
func (e *Entry) Owner() Account { return e.owner.Account() }

func (e *Entry) counters(tier Tier) *meter.TierCounters {
	if tier == Tier1 {
		return &e.owner.Tier1
	}
	return &e.owner.Tier2
}

func (e *Entry) blockSize() int64 { return e.t.opts.BlockSize }

func (e *Entry) numBlocks() int64 { return (e.size + e.blockSize() - 1) / e.blockSize() }

// BlockLen returns the length of block i.
func (e *Entry) BlockLen(i int64) int { return int(min(e.blockSize(), e.size-i*e.blockSize())) }

// Lookup returns the current entry for name with a new handle on it, or nil.
func (t *Table) Lookup(name Name) *Entry {
	t.load(name)
	s, hash := t.names.lock(name)
	defer s.Unlock()
	e := s.find(name, hash)
	if e != nil {
		e.open()
	}
	return e
}

// open takes a handle, under the entry's stripe.
func (e *Entry) open() {
	e.handles++
	if e.flags.Load()&opened == 0 {
		e.flags.Or(opened)
	}
}

// Install makes obj the current version of its file, and returns its entry with
// a new handle on it. If the entry is new, its space is charged to owner.
func (t *Table) Install(origin string, obj remote.Object, owner Account) *Entry {
	e := t.newEntry(origin, obj, meter.Of(owner))
	t.load(e.Name())
	t.mu.Lock()
	s, hash := t.names.lock(e.Name())
	old := s.find(e.Name(), hash)
	if old != nil {
		old.open()
	}
	if old != nil && obj.Versioned() && !old.Object().Volatile && old.Object().SameVersion(obj) {
		e = old
	} else {
		if old != nil {
			old.leaveLocked(s, hash, retired)
			defer old.Close()
		}
		e.addLocked(s, hash)
		e.changedLocked()
	}
	s.Unlock()
	t.mu.Unlock()
	return e
}

// InstallRetired returns an entry for obj that no look-up will find, with a handle on it.
func (t *Table) InstallRetired(origin string, obj remote.Object, owner Account) *Entry {
	e := t.newEntry(origin, obj, meter.Of(owner))
	e.state.Store(retired)
	t.mu.Lock()
	defer t.mu.Unlock()
	t.mu.serial++
	e.serial = t.mu.serial
	t.slots.addEntry(e)
	return e
}

func (t *Table) newEntry(origin string, obj remote.Object, owner *meter.Counters) *Entry {
	e := &Entry{t: t, version: pack(origin, obj), owner: cmp.Or(owner, t.nobody), handles: 1}
	e.stubs = newSparse[stub](min((e.numBlocks()+leafBlocks-1)/leafBlocks, maxLeaves))
	e.flags.Store(opened)
	return e
}

// addLocked makes e current. The caller also holds its stripe.
func (e *Entry) addLocked(s *stripe, hash uint64) {
	t := e.t
	t.mu.serial++
	e.serial = t.mu.serial
	t.slots.addEntry(e)
	s.add(e, hash)
	t.mu.sorted.Set(e)
	t.mu.remembered += e.weightLocked()
	e.owner.Files.Add(1)
}

// leaveLocked takes e, which is current, out of the table's names. The caller also holds its stripe.
func (e *Entry) leaveLocked(s *stripe, hash uint64, state uint32) {
	t := e.t
	e.changedLocked() // for the last time
	t.mu.remembered -= e.weightLocked()
	e.state.Store(state)
	s.remove(e, hash)
	t.mu.sorted.Delete(e)
	e.owner.Files.Add(-1)
}

// Ref takes another handle. It fails if the entry has left the table.
func (e *Entry) Ref() bool {
	s, _ := e.t.names.lock(e.Name())
	defer s.Unlock()
	if e.state.Load() == gone {
		return false
	}
	e.open()
	return true
}

// Close gives up one handle. The last on a retired entry frees its blocks, which may take a while.
func (e *Entry) Close() {
	s, _ := e.t.names.lock(e.Name())
	last := e.handles == 1 && e.state.Load() == retired
	if !last {
		e.handles--
	}
	s.Unlock()
	if last && e.end() {
		e.Discard(CauseStale)
	}
}

// end gives up a handle on a retired entry, and reports whether it was still the last.
func (e *Entry) end() bool {
	e.t.mu.Lock()
	defer e.t.mu.Unlock()
	s, _ := e.t.names.lock(e.Name())
	defer s.Unlock()
	e.handles--
	if e.handles > 0 {
		return false
	}
	e.state.Store(gone)
	e.vanishLocked()
	return true
}

// vanishLocked lets go of an entry once nothing is left of it. A view may keep a
// block after the last handle.
func (e *Entry) vanishLocked() {
	if e.state.Load() == gone && e.local.Load() == 0 {
		e.t.slots.removeEntry(e)
		e.setHealedLocked(nil)
		e.t.amended.Delete(e)
	}
}

// Retire hides the entry from later opens. Its handles, of which the caller
// holds one, go on reading; its blocks go when the last is closed.
func (e *Entry) Retire() {
	e.t.mu.Lock()
	defer e.t.mu.Unlock()
	s, hash := e.t.names.lock(e.Name())
	defer s.Unlock()
	if e.state.Load() == current {
		e.leaveLocked(s, hash, retired)
	}
}

// Shared reports whether e has a handle beside the caller's.
func (e *Entry) Shared() bool {
	s, _ := e.t.names.lock(e.Name())
	defer s.Unlock()
	return e.handles > 1
}

// IsOpen reports whether e has a handle.
func (e *Entry) IsOpen() bool {
	s, _ := e.t.names.lock(e.Name())
	defer s.Unlock()
	return e.handles > 0
}
