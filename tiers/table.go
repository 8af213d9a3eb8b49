package tiers

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tidwall/btree"

	"github.com/tiercache/tiercache/admission"
	"github.com/tiercache/tiercache/internal/knobs"
	"github.com/tiercache/tiercache/internal/meter"
	"github.com/tiercache/tiercache/internal/vfs"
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
	// ReadOnly makes a table for inspection: it stores nothing, and mends nothing at its start.
	ReadOnly bool
	// BlockSize is a multiple of [ChunkSize], up to 8 MiB. The default is 256 KiB.
	BlockSize int64
	// Lock keeps tier1 from being swapped out.
	Lock bool
	// Mapped makes tier1 of mappings of the local files, and not of copies. What
	// then happens to a file behind the table's back shows in its blocks.
	Mapped bool
	// Load is called before a name is looked up, until [Table.Start]. It
	// restores that file, if it was saved and is not back yet.
	Load func(Name)
	// Saved returns the data of a saved [Record], or nil if there is none. It must
	// fail rather than wait long. Without it, all checksums stay in memory.
	Saved  func(name Name, part uint32) ([]byte, error)
	Logger *slog.Logger
	// Probe answers for a disk's usage in place of its file system.
	Probe func(dir string) (admission.Usage, error)
	// Internal is for this module's tests.
	Internal knobs.Knobs
}

// A Table is the set of entries, and the books of tier1 and tier2. It is safe for concurrent use.
//
// An [Entry] is one version of one file. It lives while it has handles or local
// blocks, and for a while after. Most of a large table is cold, and costs under two
// bytes a block: see leaf.
type Table struct {
	opts         Options
	disks        disk.Set
	pool         *memory.Pool
	cgroups      memory.Cgroups
	policy       Policy
	windowBlocks int64 // blocks in one window: whole leaves
	pageSums     *checksum.PageSums
	nobody       *meter.Counters

	seats memory.Seats
	names names
	slots slots
	// amended has the remote.Object of each *Entry whose description has changed, which few do.
	amended sync.Map
	// reads is a stack of the leaves that were read since the last drainReads.
	reads   atomic.Pointer[leaf]
	tickets atomic.Uint32
	// ahead is the size of the blocks that were read ahead and still await their reader.
	ahead    atomic.Int64
	capacity [Tier3 + 1]atomic.Int64
	ceiling  atomic.Int64 // on tier1, by the cgroup
	// used and overhead are written under mu.
	used     [Tier3 + 1]atomic.Int64 // blocks on their way in or out included
	overhead atomic.Int64            // what the file system may take on top of used[Tier2]
	reserved atomic.Int64            // of tier2, for staging files; it grows under mu

	start       start
	pageCleaner pageCleaner
	unsummed    unsummed
	closed      atomic.Bool
	closing     chan struct{}
	upkeep      sync.WaitGroup
	// chores is held shared while the upkeep has references on blocks, and alone by Check.
	chores sync.RWMutex

	// mu guards the books and the shape of the entries. It is never held across a
	// system call or a call to the Policy. Neither an open of a known file nor a read
	// of cached data takes it, unless that has to wake a leaf.
	mu struct {
		sync.Mutex
		sorted *btree.BTreeG[*Entry] // the current entries, by name
		serial uint32
		// changes holds the entries to save, each with the numbers of its dirty leaves.
		changes map[*Entry][]uint32
		// useless has the deletions of records that could not be restored.
		useless []Record
		healed  map[*Entry][]int64
		drowsy  drowsy
		// remembered is the weight of what is kept of data that is not cached, and
		// hand the slot of the entry that is next to give that up.
		remembered int64
		hand       int

		unmerged []cell // each may be part of a full huge page
		views    map[*Entry][]*fileView
		viewed   int64 // the size of their blocks
	}
}

// Open locks the directories, and returns an empty table with no capacity. One
// of them that cannot be opened starts as failed, unless all do.
func Open(opts Options) (_ *Table, err error) {
	opts.BlockSize, opts.Internal.MaxRemembered = cmp.Or(opts.BlockSize, 256<<10), cmp.Or(opts.Internal.MaxRemembered, 64<<20)
	t := &Table{
		opts: opts, pool: memory.NewPool(opts.Lock, opts.Internal.MaxMappings), cgroups: memory.OwnCgroups(cmp.Or(opts.Internal.Root, "/")),
		policy: noPolicy{}, pageSums: new(checksum.PageSums), nobody: new(meter.Counters), closing: make(chan struct{}),
	}
	if err := t.checkOptions(); err != nil {
		return nil, err
	}
	t.windowBlocks = max(t.pool.MaxSpan()/opts.BlockSize/leafBlocks, 1) * leafBlocks
	t.names.init()
	t.start.init(opts.Load == nil)
	t.pageCleaner.wake, t.unsummed.wake = make(chan struct{}, 1), make(chan struct{}, 1)
	t.mu.changes, t.mu.healed, t.mu.views = map[*Entry][]uint32{}, map[*Entry][]int64{}, map[*Entry][]*fileView{}
	t.mu.sorted = btree.NewBTreeGOptions(func(a, b *Entry) bool { return a.Name().Compare(b.Name()) < 0 }, btree.Options{NoLocks: true})
	t.heedCgroups()
	fsys := &vfs.FS{Fault: opts.Internal.Fault}
	if opts.Probe != nil {
		fsys.Probe = func(dir string) (vfs.Usage, error) {
			u, err := opts.Probe(dir)
			return vfs.Usage(u), err
		}
	}
	// Most of the process's descriptors are left to its sockets, and to the program that embeds us.
	descriptors := cmp.Or(opts.Internal.MaxDescriptors, min(max(vfs.DescriptorLimit()/4, 4), 1024))
	if t.disks, err = disk.Open(fsys, opts.Dirs, descriptors, cmp.Or(opts.Logger, slog.Default())); err != nil {
		return nil, err
	}
	return t, nil
}

func (t *Table) checkOptions() error {
	o := t.opts
	if len(o.Dirs) == 0 || o.BlockSize%ChunkSize != 0 || o.BlockSize < 0 || o.BlockSize > maxBlockSize {
		return fmt.Errorf("%w: a table needs a directory, and a block size that is a multiple of 32 KiB, up to 8 MiB", fs.ErrInvalid)
	}
	for _, dir := range o.Dirs {
		if o.Existing && !disk.Exists(dir) {
			return fmt.Errorf("%s is not a cache's directory: %w", dir, fs.ErrNotExist)
		}
	}
	if o.Lock {
		if err := t.pool.CanLock(); err != nil {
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
	// Capacity is what was set, or for tier1 what the cgroup leaves if that is less.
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
	switch tier {
	case Tier1:
		s.Capacity = min(s.Capacity, t.ceiling.Load())
	case Tier2:
		s.Used, s.Ahead = s.Used+t.overhead.Load()+t.reserved.Load()+t.disks.Overhead()+t.start.unaccounted(), t.ahead.Load()
	default:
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

func (t *Table) heedCgroups() {
	used := t.used[Tier1].Load()
	t.ceiling.Store(max(used+min(t.cgroups.Room(), math.MaxInt64-used), 0))
}

// ErrNoRoom means that a tier is full of blocks that cannot leave it now.
var ErrNoRoom = errors.New("no room in the cache")

// makeRoom evicts from tier until take succeeds or no block can leave.
func (t *Table) makeRoom(tier Tier, gently bool, take func() error) error {
	for {
		if err := take(); !errors.Is(err, ErrNoRoom) {
			return err
		}
		b, cause := t.policy.Victim(tier, gently)
		if b == (Block{}) {
			return take() // another goroutine may have freed some
		}
		b.Evict(tier, cause)
	}
}

// sweep is the table's upkeep.
func (t *Table) sweep() {
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for {
		select {
		case <-t.closing:
			return
		case <-ticker.C:
		}
		for _, d := range t.disks {
			d.Sweep(func() { t.revive(d) })
		}
		t.heedCgroups()
		t.mergePages()
	}
}

// Close makes every block unreadable, frees tier1 and unlocks the directories, but
// leaves the local files as they are. Memory that a view holds is freed when it
// is released. Nothing may be stored during or after Close.
func (t *Table) Close() error {
	t.disks.StopProbing() // one that revived now would find no file in use
	if t.closed.Swap(true) {
		return fs.ErrClosed
	}
	close(t.closing)
	t.upkeep.Wait()
	for e := range t.slots.entries() {
		for l := range e.awakeLeaves() {
			for c := range l.cells() {
				c.discard(CauseStale)
			}
		}
	}
	// The next user of the directory would punch holes under these views.
	for _, f := range t.mappedFiles() {
		f.Delete()
	}
	return t.disks.Close()
}

func roundUp(n, unit int64) int64 { return (n + unit - 1) / unit * unit }
