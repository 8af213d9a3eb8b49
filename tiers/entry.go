package tiers

import (
	"cmp"
	"container/list"
	"iter"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/tiercache/tiercache/internal/meter"
	"github.com/tiercache/tiercache/remote"
)

const (
	maxBlockSize = 8 << 20
	leafBlocks   = 16
	// maxLeaves bounds an entry's index at 32 MiB. Blocks beyond it, past
	// 16 TiB at the default block size, are never cached.
	maxLeaves = 1 << 22
)

// A leaf indexes leafBlocks consecutive blocks. It outlives them, to keep
// their checksums.
type leaf struct {
	blocks []atomic.Pointer[Block] // written under Table.mu
	// mem is the first block's place in its window, while any block is resident.
	// Both are written under Table.mu.
	mem      unsafe.Pointer
	resident uint16
	// known has a bit for each block whose part of sums is set, once and for good.
	known atomic.Uint32
	local int32 // how many of blocks are set; guarded by Table.mu
	sums  []uint32
	// evicted has a bit for each block that was evicted for room in the ten
	// minutes from evictedSince, in Unix minutes. Both are guarded by Table.mu.
	evicted      uint16
	evictedSince uint32
}

func (l *leaf) lapsed(now uint32) bool { return now-l.evictedSince > 10 }

func minute() uint32 { return uint32(time.Now().Unix() / 60) }

// justEvictedLocked reports whether block i was evicted for room in about the last ten minutes.
func (e *Entry) justEvictedLocked(i int64) bool {
	l := e.leaf(i)
	return l != nil && l.evicted&(1<<(i%leafBlocks)) != 0 && !l.lapsed(minute())
}

// An Entry is one version of one file: the tier3 pointer, and the index of the
// local blocks.
type Entry struct {
	t         *Table
	blockSize int64
	leaves    []atomic.Pointer[leaf] // written under Table.mu

	id     uint64
	origin string
	obj    remote.Object
	owner  *meter.Counters // of the shard that is charged for the entry's space

	wasted atomic.Int64 // blocks read ahead and evicted unread

	// Written under Table.mu.
	validated atomic.Int64            // Unix nanoseconds
	healed    atomic.Pointer[[]int64] // sorted
	flags     atomic.Uint32
	state     atomic.Uint32
	local     atomic.Int32 // blocks

	// Guarded by Table.mu.
	handles     int32
	emptyLeaves int        // leaves without a local block
	file        *localFile // where the next block goes, if there is one
	windows     []*window
	listed      *list.Element // in Table.mu.remembered
	weight      int64         // its part of Table.mu.rememberedBytes
}

// The states of an entry.
const (
	current = iota
	retired // no longer found by name, but still open
	gone
)

// ID returns a number that no other entry of the table has.
func (e *Entry) ID() uint64 { return e.id }

// Name returns the name of the file.
func (e *Entry) Name() Name { return Name{e.origin, e.obj.Key} }

// Object returns the version of the file.
func (e *Entry) Object() remote.Object { return e.obj }

// Owner returns whom the file's space is charged to.
func (e *Entry) Owner() Account { return e.owner.Account() }

func (e *Entry) counters(tier Tier) *meter.TierCounters {
	if tier == Tier1 {
		return &e.owner.Tier1
	}
	return &e.owner.Tier2
}

func (e *Entry) numBlocks() int64 { return (e.obj.Size + e.blockSize - 1) / e.blockSize }

// BlockLen returns the length of block i.
func (e *Entry) BlockLen(i int64) int { return int(min(e.blockSize, e.obj.Size-i*e.blockSize)) }

func (e *Entry) leaf(i int64) *leaf {
	if li := uint64(i) / leafBlocks; li < uint64(len(e.leaves)) {
		return e.leaves[li].Load()
	}
	return nil
}

// block returns block i if it is local, or nil.
func (e *Entry) block(i int64) *Block {
	if l := e.leaf(i); l != nil {
		return l.blocks[uint64(i)%leafBlocks].Load()
	}
	return nil
}

// Blocks yields the local blocks in order, from block first on. Any of them may leave meanwhile.
func (e *Entry) Blocks(first int64) iter.Seq[*Block] {
	return func(yield func(*Block) bool) {
		for li := first / leafBlocks; li < int64(len(e.leaves)); li++ {
			l := e.leaves[li].Load()
			if l == nil {
				continue
			}
			for i := max(first-li*leafBlocks, 0); i < int64(len(l.blocks)); i++ {
				if b := l.blocks[i].Load(); b != nil && !yield(b) {
					return
				}
			}
		}
	}
}

// Where returns the fastest tier that has block i.
func (e *Entry) Where(i int64) Tier {
	if b := e.block(i); b != nil {
		return b.tier()
	}
	return Tier3
}

// Discard evicts every local block: at once, or when its last reference goes.
func (e *Entry) Discard(cause Cause) {
	for b := range e.Blocks(0) {
		b.discard(cause)
	}
}

// Lookup returns the current entry for name with a new handle on it, or nil.
func (t *Table) Lookup(name Name) *Entry {
	t.load(name)
	t.mu.Lock()
	defer t.mu.Unlock()
	e := t.mu.entries[name]
	if e != nil {
		e.openLocked()
	}
	return e
}

// Install makes obj the current version of its file, and returns its entry with
// a new handle on it. If the entry is new, its space is charged to owner.
func (t *Table) Install(origin string, obj remote.Object, owner Account) *Entry {
	e := t.newEntry(origin, obj, meter.Of(owner))
	t.load(e.Name())
	t.mu.Lock()
	old := t.mu.entries[e.Name()]
	if old != nil {
		old.openLocked()
		if obj.Versioned() && old.obj.SameVersion(obj) {
			t.mu.Unlock()
			return old
		}
		old.retireLocked()
		defer old.Close()
	}
	t.addLocked(e)
	e.changedLocked()
	t.mu.Unlock()
	return e
}

func (t *Table) load(name Name) {
	if !t.loaded.Load() {
		t.opts.Load(name)
	}
}

func (t *Table) newEntry(origin string, obj remote.Object, owner *meter.Counters) *Entry {
	e := &Entry{t: t, blockSize: t.opts.BlockSize, origin: origin, obj: obj, owner: cmp.Or(owner, t.nobody), handles: 1}
	e.leaves = make([]atomic.Pointer[leaf], min((e.numBlocks()+leafBlocks-1)/leafBlocks, maxLeaves))
	return e
}

func (t *Table) addLocked(e *Entry) {
	t.mu.nextID++
	e.id = t.mu.nextID
	t.mu.entries[e.Name()] = e
	t.mu.sorted.Set(e)
	e.owner.Files.Add(1)
}

// Reopen takes another handle. It fails if the entry has left the table.
func (e *Entry) Reopen() bool {
	e.t.mu.Lock()
	defer e.t.mu.Unlock()
	if e.state.Load() == gone {
		return false
	}
	e.openLocked()
	return true
}

func (e *Entry) openLocked() {
	e.handles++
	e.reweighLocked()
}

// Close gives up one handle.
func (e *Entry) Close() {
	t := e.t
	t.mu.Lock()
	e.handles--
	last := e.handles == 0 && e.state.Load() == retired
	if last {
		e.state.Store(gone)
		e.vanishLocked()
	}
	e.reweighLocked()
	t.mu.Unlock()
	if last {
		e.Discard(CauseStale)
	}
}

// vanishLocked lets go of a retired entry once nothing is left of it. A view
// may keep a block after the last handle.
func (e *Entry) vanishLocked() {
	if e.state.Load() == gone && e.local.Load() == 0 {
		delete(e.t.mu.retired, e)
	}
}

// Retire hides the entry from later opens. Its handles, of which the caller
// holds one, go on reading; its blocks go when the last is closed.
func (e *Entry) Retire() {
	e.t.mu.Lock()
	defer e.t.mu.Unlock()
	e.retireLocked()
}

func (e *Entry) retireLocked() {
	if e.state.Load() == current {
		e.leaveLocked(retired)
		e.t.mu.retired[e] = struct{}{}
	}
}

// leaveLocked takes e, which is current, out of the table's names.
func (e *Entry) leaveLocked(state uint32) {
	e.changedLocked(e.leafIndexes()...)
	e.state.Store(state)
	delete(e.t.mu.entries, e.Name())
	e.t.mu.sorted.Delete(e)
	e.owner.Files.Add(-1)
}
