package tiers

import (
	"cmp"
	"container/list"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"sync"
	"sync/atomic"

	"github.com/tidwall/btree"

	"github.com/tiercache/tiercache/admission"
	"github.com/tiercache/tiercache/internal/meter"
	"github.com/tiercache/tiercache/internal/vfs"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers/internal/checksum"
	"github.com/tiercache/tiercache/tiers/internal/disk"
	"github.com/tiercache/tiercache/tiers/internal/memory"
)

// Tier names where a block is.
type Tier uint8

// The tiers, fastest first.
const (
	Tier1 Tier = iota
	Tier2
	Tier3
)

// An Account is whom an entry's space is charged to in a cache's stats. The zero value is nobody.
type Account = meter.Account

// Options configures a [Table]. Only Dirs is needed.
type Options struct {
	// Dirs has a directory for each disk. They share the capacity of tier2.
	Dirs []string
	// Existing refuses a directory that no table has used.
	Existing bool
	// BlockSize is a multiple of [ChunkSize]. The default is 256 KiB.
	BlockSize int64
	// Lock keeps tier1 from being swapped out.
	Lock bool
	// Load is called before a name is looked up, until [Table.Start]. It
	// restores that file, if it was saved and is not back yet.
	Load   func(Name)
	Logger *slog.Logger

	// MaxDescriptors bounds the open local files. The default is a quarter of the process's limit, up to 1,024.
	MaxDescriptors int
	// MaxMappings bounds tier1's memory mappings. The default is a quarter of what Linux allows.
	MaxMappings int
	// MaxRemembered bounds the heap bytes spent on the versions and checksums
	// of data that is no longer cached. The default is 64 MiB.
	MaxRemembered int64

	// Probe answers for a disk's usage in place of its file system.
	Probe func(dir string) (admission.Usage, error)
	// Fault, for tests, runs before each operation on a local file, which fails with its error.
	Fault func(op, path string) error
}

// A Table is the set of entries, and the books of tier1 and tier2. It is safe for concurrent use.
//
// An [Entry] is one version of one file, and lives while it has handles or
// local blocks, and for a while after. A [Block] is one stay of a block on
// local disk: it is made when the block is stored and is never used again once
// evicted, so a stale pointer to one can do no harm.
type Table struct {
	opts         Options
	disks        disk.Set
	policy       Policy
	windowBlocks int64 // blocks in one tier1 mapping: whole leaves

	seats  memory.Seats
	trails *checksum.Trails
	nobody *meter.Counters
	// reads is a stack of the blocks that were read since the last drainReads.
	reads atomic.Pointer[Block]
	// ahead is the size of the blocks that were read ahead and still await their reader.
	ahead    atomic.Int64
	capacity [2]atomic.Int64
	closed   atomic.Bool
	loaded   atomic.Bool
	ready    chan struct{}
	unready  bool // set before ready is closed
	closing  chan struct{}
	upkeep   sync.WaitGroup
	// used and overhead are written under mu.
	used     [2]atomic.Int64 // by tier, blocks on their way in or out included
	overhead atomic.Int64    // what the file system may take on top of used[Tier2]

	// mu guards the books and the shape of the entries. It is never held across a
	// system call or a call to the Policy, and readers of cached data never take it.
	mu struct {
		sync.Mutex
		entries map[Name]*Entry
		sorted  *btree.BTreeG[*Entry] // the same, by name
		retired map[*Entry]struct{}   // replaced or removed, but still open or viewed
		// changes holds the entries to save, each with a set of its leaves.
		changes map[*Entry]map[int64]struct{}
		// useless has the deletions of records that could not be restored.
		useless []Record
		nextID  uint64

		mappings int
		unmerged []*Block // each may be part of a full huge page

		// remembered lists the closed entries that hold memory for data that
		// is not cached, longest closed first.
		remembered      list.List
		rememberedBytes int64
	}
}

// Open locks the directories, and returns an empty table with no capacity. One
// of them that cannot be opened starts as failed, unless all do.
func Open(opts Options) (_ *Table, err error) {
	opts.BlockSize = cmp.Or(opts.BlockSize, 256<<10)
	opts.MaxMappings, opts.MaxRemembered = cmp.Or(opts.MaxMappings, 16384), cmp.Or(opts.MaxRemembered, 64<<20)
	if err := opts.check(); err != nil {
		return nil, err
	}
	t := &Table{
		opts: opts, policy: noPolicy{}, windowBlocks: memory.MaxWindow / opts.BlockSize / leafBlocks * leafBlocks,
		trails: new(checksum.Trails), nobody: new(meter.Counters), ready: make(chan struct{}), closing: make(chan struct{}),
	}
	t.loaded.Store(opts.Load == nil)
	t.mu.changes = map[*Entry]map[int64]struct{}{}
	t.mu.entries = map[Name]*Entry{}
	t.mu.sorted = btree.NewBTreeGOptions(func(a, b *Entry) bool { return a.Name().Compare(b.Name()) < 0 }, btree.Options{NoLocks: true})
	t.mu.retired = map[*Entry]struct{}{}
	fsys := &vfs.FS{Fault: opts.Fault}
	if opts.Probe != nil {
		fsys.Probe = func(dir string) (vfs.Usage, error) {
			u, err := opts.Probe(dir)
			return vfs.Usage(u), err
		}
	}
	descriptors := cmp.Or(opts.MaxDescriptors, min(max(vfs.DescriptorLimit()/4, 4), 1024))
	if t.disks, err = disk.Open(fsys, opts.Dirs, descriptors, cmp.Or(opts.Logger, slog.Default())); err != nil {
		return nil, err
	}
	return t, nil
}

func (o Options) check() error {
	if len(o.Dirs) == 0 || o.BlockSize%ChunkSize != 0 || o.BlockSize < 0 || o.BlockSize > maxBlockSize {
		return fmt.Errorf("%w: a table needs a directory, and a block size that is a multiple of 32 KiB, up to 8 MiB", fs.ErrInvalid)
	}
	for _, dir := range o.Dirs {
		if o.Existing && !disk.Exists(dir) {
			return fmt.Errorf("%s is not a cache's directory: %w", dir, fs.ErrNotExist)
		}
	}
	if o.Lock {
		if err := memory.CanLock(); err != nil {
			return fmt.Errorf("tier1.lock: %w", err)
		}
	}
	return nil
}

// Disks returns the table's disks, in the order of [Options.Dirs].
func (t *Table) Disks() []admission.Disk {
	disks := make([]admission.Disk, len(t.disks))
	for i, d := range t.disks {
		disks[i] = d
	}
	return disks
}

// Space is the state of tier1 or tier2, in bytes.
type Space struct {
	Capacity int64
	// Used is what counts against the capacity.
	Used int64
	// Ahead is the part of tier2 that was read ahead, and still awaits its reader.
	Ahead int64
	// BlockSize is the size of every block but a file's last.
	BlockSize int64
}

// Space returns the state of tier1 or tier2. It takes no lock.
func (t *Table) Space(tier Tier) Space {
	s := Space{Capacity: t.capacity[tier].Load(), Used: t.used[tier].Load(), BlockSize: t.opts.BlockSize}
	if tier == Tier2 {
		s.Used, s.Ahead = s.Used+t.overhead.Load()+t.disks.Overhead(), t.ahead.Load()
	}
	return s
}

// fits reports whether tier has room for n more bytes. The answer holds while mu is.
func (t *Table) fits(tier Tier, n int64) bool {
	s := t.Space(tier)
	return s.Used+n <= s.Capacity
}

// SetCapacity changes the limit of tier1 or tier2. It evicts nothing itself.
func (t *Table) SetCapacity(tier Tier, bytes int64) { t.capacity[tier].Store(bytes) }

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

// Within returns, by name, the current version of every file below dir: a shard,
// a directory, or with the zero Name all. It takes no handles.
func (t *Table) Within(dir Name) (entries []*Entry) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if dir == (Name{}) {
		return t.mu.sorted.Items()
	}
	t.mu.sorted.Ascend(&Entry{origin: dir.Origin, obj: remote.Object{Key: dir.keyPrefix()}}, func(e *Entry) bool {
		within := e.Name().Within(dir)
		if within {
			entries = append(entries, e)
		}
		return within
	})
	return entries
}

// all returns every entry, the retired ones too.
func (t *Table) all() []*Entry {
	entries := t.Within(Name{})
	t.mu.Lock()
	defer t.mu.Unlock()
	for e := range t.mu.retired {
		entries = append(entries, e)
	}
	return entries
}

// Close makes every block unreadable, frees tier1 and unlocks the directories, but
// leaves the local files as they are. Memory that a view holds is freed when it
// is released. Nothing may be stored during or after Close.
func (t *Table) Close() error {
	if t.closed.Swap(true) {
		return fs.ErrClosed
	}
	close(t.closing)
	t.upkeep.Wait()
	for _, e := range t.all() {
		e.Discard(CauseStale)
	}
	return t.disks.Close()
}

func roundUp(n, unit int64) int64 { return (n + unit - 1) / unit * unit }
