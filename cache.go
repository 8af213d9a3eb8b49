// Package tiercache is a file cache between a storage or search engine and its
// object store. It keeps blocks of remote files in memory (tier1) and on local
// disk (tier2), and the rest at their origin (tier3).
//
// [Open] a [Cache], take a [Shard] of one of its origins, and open a [File]
// there. The cache makes five promises:
//
//   - A read returns the right bytes of one version, or an error.
//   - Capacity is a hard limit.
//   - A cache that is full or broken passes reads through to the origin.
//   - A read from tier1 is one memory copy, with no lock, system call or allocation.
//   - What was committed stays.
//
// Every type is safe for concurrent use.
package tiercache

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tiercache/tiercache/admission"
	"github.com/tiercache/tiercache/internal/engine/catalog"
	"github.com/tiercache/tiercache/internal/engine/commit"
	"github.com/tiercache/tiercache/internal/engine/fetch"
	"github.com/tiercache/tiercache/internal/engine/keeper"
	"github.com/tiercache/tiercache/internal/engine/upload"
	"github.com/tiercache/tiercache/internal/meter"
	"github.com/tiercache/tiercache/lifecycle"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/stats"
	"github.com/tiercache/tiercache/tiers"
	"github.com/tiercache/tiercache/workingset"
)

// A Cache is one node's three tiers. It has its directories to itself.
type Cache struct {
	opts      options
	table     *tiers.Table
	lifecycle *lifecycle.Manager
	admission *admission.Controller // also holds the configuration in force
	fetcher   *fetch.Fetcher
	catalog   *catalog.Catalog
	index     *workingset.Index
	keeper    *keeper.Keeper
	uploader  *upload.Uploader
	commits   *commit.Node
	roster    meter.Roster
	fronts    meter.Fronts

	closed     atomic.Bool
	stop       context.CancelFunc
	background sync.WaitGroup
	// reloading is held throughout a Reload, and by Close.
	reloading sync.Mutex

	mu struct {
		sync.RWMutex
		origins map[string]*fetch.Origin
		shards  map[shardName]*Shard
		// dormant has the shards that the index names but whose origin is not
		// configured, and sources has their origins too.
		dormant map[shardName]*shardState
		sources map[string]uint32
		// dropped has the shards that have been dropped, until their last file is closed.
		dropped  map[shardName]*shardState
		timeline []stats.Sample
	}
}

// loadGrace is how long Open waits for the index to load, so that a small cache
// is whole when it returns.
const loadGrace = 100 * time.Millisecond

// Open starts a cache, as warm as it was left. It serves at once: the index is
// loaded, and checked against the disk, in the background. It waits for no origin.
//
// cfg must start out from [policies.Default], [policies.Load] or [policies.Parse].
func Open(cfg policies.Config, opts ...Option) (*Cache, error) {
	c := newCache(opts)
	if _, err := c.assemble(cfg, false); err != nil {
		return nil, fmt.Errorf("open cache: %w", err)
	}
	var ctx context.Context
	ctx, c.stop = context.WithCancel(context.Background())
	c.keeper.Start()
	c.lifecycle.Start()
	c.background.Go(func() { c.upkeep(ctx) })
	c.background.Go(func() { c.uploader.Sweep(ctx) })

	grace, cancel := context.WithTimeout(ctx, loadGrace)
	defer cancel()
	_ = c.table.AwaitReady(grace)
	return c, nil
}

func newCache(opts []Option) *Cache {
	c := &Cache{opts: defaultOptions()}
	for _, opt := range opts {
		opt(&c.opts)
	}
	c.mu.shards = map[shardName]*Shard{}
	c.mu.dormant = map[shardName]*shardState{}
	c.mu.dropped = map[shardName]*shardState{}
	c.mu.sources = map[string]uint32{}
	c.mu.origins = map[string]*fetch.Origin{}
	return c
}

// assemble builds the cache's parts, from the bottom up, but starts none that
// would change its directories. With keepIndex set, a damaged index is an error.
func (c *Cache) assemble(given policies.Config, keepIndex bool) (summary workingset.Summary, err error) {
	cfg, stores, err := c.prepare(given)
	if err != nil {
		return summary, err
	}
	log := c.opts.log
	c.table, err = tiers.Open(tiers.Options{
		Dirs: cfg.Dirs, Existing: c.opts.existing, BlockSize: int64(cfg.BlockSize), Lock: cfg.Tier1.Lock,
		ReadOnly: c.opts.readOnly, Mapped: cfg.Tier1.Backing == "mapped", Logger: log,
		Probe: c.opts.Probe, Internal: c.opts.Knobs, Load: func(name tiers.Name) { c.keeper.Load(name) },
		Saved: func(name tiers.Name, part uint32) ([]byte, error) { return c.keeper.Record(name, part) },
	})
	if err != nil {
		return summary, err
	}
	home := cfg.Dirs
	if cfg.MetadataDir != "" {
		home = []string{cfg.MetadataDir}
	}
	if err = c.resize(cfg); err == nil {
		c.index, summary, err = workingset.Open(workingset.Options{Dirs: home, Keep: keepIndex, Logger: log, Internal: c.opts.Knobs})
	}
	if err != nil {
		return summary, errors.Join(err, c.table.Close())
	}
	c.admission = admission.New(c.table.Disks(), c.opts.wanted, log)
	c.fetcher = fetch.New(c.table, c.admission, c.opts.predict, log)
	c.lifecycle = lifecycle.New(lifecycle.Options{
		Table: c.table, Admission: c.admission, Orders: c.opts.orders, Pins: summary.Pins,
		Download: c.download, Retain: c.retain, Reads: c.reads, Logger: log,
	})
	c.keeper = keeper.New(keeper.Options{
		Index: c.index, Table: c.table, Lifecycle: c.lifecycle, Owner: c.owner, Source: c.source, Cleared: func() { c.catalog.SaveAll() },
		Room: summary.Room, Crashed: summary.Crashed, Logger: log,
	})
	listings, _ := c.index.Listings() // if the index is damaged, loading the files will say so
	c.catalog = catalog.New(catalog.Options{Table: c.table, Edit: c.keeper.Edit, Reserved: commit.Reserved, Logger: log}, listings)
	c.fetcher.SetNames(c.catalog)
	c.uploader = upload.New(upload.Options{
		Table: c.table, Admission: c.admission, Journal: c.keeper, Origin: c.origin, Known: c.lifecycle.Known,
		Room: c.unpinnedCapacity, Logger: log,
	}, summary.Uploads)
	c.commits = &commit.Node{
		Table: c.table, Lifecycle: c.lifecycle, Admission: c.admission, Keeper: c.keeper, Uploader: c.uploader, Logger: log,
	}
	c.apply(cfg, stores)
	for _, shard := range summary.Written {
		_, _ = c.Shard(shard.Origin, shard.Key) // so that its retention goes on
	}
	return summary, nil
}

func (c *Cache) origin(name string) *fetch.Origin {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.mu.origins[name]
}

// download brings all of e into tier2.
func (c *Cache) download(ctx context.Context, e *tiers.Entry) error {
	h, err := c.origin(e.Name().Origin).Reopen(e)
	if err != nil {
		return err
	}
	defer h.Close()
	return h.Prefetch(ctx, 0, e.Object().Size)
}

func (c *Cache) upkeep(ctx context.Context) {
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for ticks := 0; ; ticks++ {
		if ticks%sampleEvery == 0 {
			c.sample()
		}
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			c.lifecycle.Tick()
			c.admission.Check()
			c.fetcher.Sweep()
			c.reap()
		}
	}
}

// Close stops the cache, and saves its index. Reads under way finish or fail
// with [fs.ErrClosed], and writers that are not closed are aborted. Views stay
// valid until they are released.
//
// If a disk hangs, Close gives up with [os.ErrDeadlineExceeded]. The directories
// then stay locked until the disk answers or the process ends, and only warmth is lost.
func (c *Cache) Close() error {
	if c.closed.Swap(true) {
		return fs.ErrClosed
	}
	done := make(chan error, 1)
	go func() { done <- c.shutDown() }()
	for waited, slow := time.Second, time.Duration(0); ; waited += time.Second {
		select {
		case err := <-done:
			return err
		case <-time.After(time.Second):
		}
		if slow += time.Second; !slices.ContainsFunc(c.table.Disks(), admission.Disk.Slow) {
			slow = 0
		}
		if slow >= closePatience || waited >= closeLimit {
			// The shutdown may be stuck before it has come to these.
			c.uploader.Stop()
			c.catalog.Stop()
			c.fetcher.Stop()
			return fmt.Errorf("close cache: a disk has not answered for %v: %w", waited, os.ErrDeadlineExceeded)
		}
	}
}

// Close waits closePatience for a disk that stays slow, and closeLimit in any case.
const closePatience, closeLimit = 15 * time.Second, 2 * time.Minute

func (c *Cache) shutDown() error {
	c.stop()
	c.keeper.StopLoading()
	c.lifecycle.Close()
	c.reloading.Lock()
	defer c.reloading.Unlock()
	for _, s := range c.Shards() {
		s.commits.CancelWarming()
	}
	c.uploader.Close()
	c.catalog.Close()
	c.fetcher.Close()
	c.background.Wait()
	c.keeper.Close()
	return c.release()
}

// release gives up the cache's memory, connections and directories.
func (c *Cache) release() error {
	for name, o := range c.mu.origins {
		c.closeStore(name, o.Store())
	}
	return errors.Join(c.index.Close(), c.table.Close())
}

// RunLifecycle makes a lifecycle run now, after any that is under way.
func (c *Cache) RunLifecycle(ctx context.Context) error {
	err := c.lifecycle.Run(ctx)
	if err == nil {
		c.retain(ctx)
	}
	return err
}

// Sync waits until the start is complete, no block is being downloaded or
// written, and the index is on disk. A read returns as soon as it has its
// bytes, so only after Sync do the stats show it cached.
func (c *Cache) Sync(ctx context.Context) error {
	if c.closed.Load() {
		return fs.ErrClosed
	}
	if err := errors.Join(c.keeper.AwaitWarm(ctx), c.fetcher.Wait(ctx)); err != nil {
		return err
	}
	return c.keeper.Sync()
}

// Ready reports whether the cache is open, and has loaded its index and checked
// it against the disk. It serves and stores before that.
func (c *Cache) Ready() bool { return !c.closed.Load() && c.table.Ready() }
