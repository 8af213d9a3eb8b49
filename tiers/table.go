// Package tiers is the entry table: it knows every file, and for each block
// whether it is in memory (tier1), on local disk (tier2) or only at the origin
// (tier3). It carries out moves between the tiers, and leaves the choice of
// them to a [Policy].
package tiers

import (
	"container/list"
	"errors"
	"os"
	"sync"
	"sync/atomic"

	"github.com/tidwall/btree"

	"github.com/tiercache/tiercache/internal/meter"
	"github.com/tiercache/tiercache/remote"
)

// Tier names where a block is.
type Tier uint8

// The tiers, fastest first.
const (
	Tier1 Tier = iota
	Tier2
	Tier3
)

// A Policy ranks the local blocks. The table calls it with no lock held, from
// any goroutine, but never twice at once for one block.
type Policy interface {
	// Enter says that b is now in tier. A block in tier1 is in tier2 as well.
	Enter(b *Block, tier Tier)
	// Leave says that b is no longer in tier.
	Leave(b *Block, tier Tier, cause meter.Cause)
	// Victim returns the block that should leave tier next, having claimed it
	// with [Block.Claim], and why; or nil if none can. With gently set, a block
	// that is in tier1 is not to leave tier2.
	Victim(tier Tier, gently bool) (*Block, meter.Cause)
}

// Options configures a [Table].
type Options struct {
	Disks Disks
	// BlockSize is a multiple of ChunkSize and of the page size.
	BlockSize int64
	// MaxMappings bounds tier1's memory mappings: one for each window of a
	// file that has blocks in it.
	MaxMappings int
	// MaxRemembered bounds the heap bytes spent on the versions and checksums
	// of data that is no longer cached.
	MaxRemembered int64
	// Lock keeps tier1 from being swapped out. See [CanLock].
	Lock bool
	// Load is called before a name is looked up, until [Table.SetLoaded]. It
	// restores that file, if it was saved and is not back yet.
	Load func(Name)
}

// A Table is the set of entries, and the books of tier1 and tier2.
//
// # Ownership
//
// An [Entry] is one version of one file, and lives while it has handles or
// local blocks, and for a while after. A [Block] is one stay of a block on
// local disk: it is made when the block is stored and is never used again once
// evicted, so a stale pointer to one can do no harm. A block's state and its
// references are one atomic word, described in block.go; only the references of
// copies from tier1 are kept apart, as readers.go explains.
//
// # Locks
//
// mu guards the books and the shape of the entries. It is never held across a
// system call or a call to the Policy, and readers of cached data never take it.
//
// # Tier1 is a copy
//
// Tier1 is anonymous memory, not a mapping of the local files. A file mapping
// would save a copy on promotion, but it shows whatever happens to the file
// after its checksum passed: a page that is read back from a rotten disk, or
// the zeros of a hole. A copy stays right, and cannot fault.
type Table struct {
	opts         Options
	policy       Policy
	windowBlocks int64 // blocks in one tier1 mapping: whole leaves

	seats  seats
	trails *trails
	// reads is a stack of the blocks that were read since the last DrainReads.
	reads atomic.Pointer[Block]
	// ahead is the size of the blocks that were read ahead and still await their reader.
	ahead    atomic.Int64
	capacity [2]atomic.Int64
	closed   atomic.Bool
	loaded   atomic.Bool
	ready    chan struct{}
	unready  bool // set before ready is closed

	mu struct {
		sync.Mutex
		entries map[Name]*Entry
		sorted  *btree.BTreeG[*Entry] // the same, by name
		retired map[*Entry]struct{}   // replaced or removed, but still open or viewed
		// changes holds the entries to save, each with a set of its leaves.
		changes map[*Entry]map[int64]struct{}
		nextID  uint64

		used     [2]int64 // by tier, blocks on their way in or out included
		overhead int64    // what the file system may take on top of used[Tier2]
		mappings int
		unmerged []*Block // each may be part of a full huge page

		// remembered lists the closed entries that hold memory for data that
		// is not cached, longest closed first.
		remembered      list.List
		rememberedBytes int64
	}
}

// New returns an empty table with no capacity. Call [Table.SetPolicy] before use.
func New(opts Options) *Table {
	t := &Table{opts: opts, windowBlocks: windowSize / opts.BlockSize / leafBlocks * leafBlocks, trails: new(trails), ready: make(chan struct{})}
	t.mu.changes = map[*Entry]map[int64]struct{}{}
	t.mu.entries = map[Name]*Entry{}
	t.mu.sorted = btree.NewBTreeGOptions(func(a, b *Entry) bool { return a.Name().Compare(b.Name()) < 0 }, btree.Options{NoLocks: true})
	t.mu.retired = map[*Entry]struct{}{}
	return t
}

// SetPolicy names the table's one policy.
func (t *Table) SetPolicy(p Policy) { t.policy = p }

// BlockSize returns the size of every block but a file's last.
func (t *Table) BlockSize() int64 { return t.opts.BlockSize }

// Capacity returns the limit of tier1 or tier2 in bytes.
func (t *Table) Capacity(tier Tier) int64 { return t.capacity[tier].Load() }

// SetCapacity changes the limit of tier1 or tier2. It evicts nothing itself.
func (t *Table) SetCapacity(tier Tier, bytes int64) { t.capacity[tier].Store(bytes) }

// Used returns the bytes that count against the capacity of tier1 or tier2.
func (t *Table) Used(tier Tier) int64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.usedLocked(tier)
}

func (t *Table) usedLocked(tier Tier) int64 {
	if tier == Tier2 {
		return t.mu.used[Tier2] + t.mu.overhead + t.opts.Disks.overhead()
	}
	return t.mu.used[tier]
}

// Ahead returns the bytes that were read ahead and still await their reader.
func (t *Table) Ahead() int64 { return t.ahead.Load() }

// ErrNoRoom means that a tier is full of blocks that cannot leave it now.
var ErrNoRoom = errors.New("no room in the cache")

// makeRoom evicts from tier until take succeeds or no block can leave.
func (t *Table) makeRoom(tier Tier, gently bool, take func() error) error {
	for {
		if err := take(); !errors.Is(err, ErrNoRoom) {
			return err
		}
		b, cause := t.policy.Victim(tier, gently)
		if b == nil {
			return take() // another goroutine may have freed some
		}
		b.Evict(tier, cause)
	}
}

// Sweep is the table's upkeep. Call it once a second.
func (t *Table) Sweep() {
	for _, d := range t.opts.Disks {
		d.probe(func() { t.revive(d) })
		if !d.Slow() && !d.Failed() {
			d.sweep()
		}
	}
	t.mergePages()
}

// Entries returns the current version of every file that the table knows, by name.
func (t *Table) Entries() []*Entry {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.mu.sorted.Items()
}

// Within is [Table.Entries] for the files below dir, a shard or a directory.
func (t *Table) Within(dir Name) (entries []*Entry) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.mu.sorted.Ascend(&Entry{origin: dir.Origin, obj: remote.Object{Key: dir.keyPrefix()}}, func(e *Entry) bool {
		within := e.Name().Within(dir)
		if within {
			entries = append(entries, e)
		}
		return within
	})
	return entries
}

// all is Entries with the retired ones too.
func (t *Table) all() []*Entry {
	entries := t.Entries()
	t.mu.Lock()
	defer t.mu.Unlock()
	for e := range t.mu.retired {
		entries = append(entries, e)
	}
	return entries
}

// Close makes every block unreadable and frees tier1, but leaves the local
// files as they are. Memory that a view holds is freed when it is released.
// Nothing may be stored during or after Close.
func (t *Table) Close() {
	t.closed.Store(true)
	for _, e := range t.all() {
		e.Discard(meter.CauseStale)
	}
}

var pageSize = int64(os.Getpagesize())

func roundUp(n, unit int64) int64 { return (n + unit - 1) / unit * unit }
