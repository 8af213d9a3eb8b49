package tiercache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/tiercache/tiercache/admission"
	"github.com/tiercache/tiercache/internal/fetch"
	"github.com/tiercache/tiercache/lifecycle"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/stats"
	"github.com/tiercache/tiercache/tiers"
)

// Stats is a snapshot of the counters of a [Cache] or a [Shard].
type Stats = stats.Stats

// A Cache is one node's three tiers. It has its directory to itself.
type Cache struct {
	opts      options
	disk      *tiers.Disk
	table     *tiers.Table
	lifecycle *lifecycle.Manager
	admission *admission.Controller // also holds the configuration in force
	fetcher   *fetch.Fetcher

	stop       context.CancelFunc
	background sync.WaitGroup
	// reloading is held throughout a Reload, and by Close.
	reloading sync.Mutex

	mu struct {
		sync.RWMutex
		closed  bool
		origins map[string]*fetch.Origin
		shards  map[shardName]*Shard
	}
}

// Open starts a cache. It makes no request to any origin.
func Open(cfg policies.Config, opts ...Option) (*Cache, error) {
	c := &Cache{opts: defaultOptions()}
	for _, opt := range opts {
		opt(&c.opts)
	}
	if err := c.open(cfg); err != nil {
		return nil, fmt.Errorf("open cache: %w", err)
	}
	return c, nil
}

func (c *Cache) open(cfg policies.Config) error {
	next, stores, err := c.prepare(cfg)
	if err != nil {
		return err
	}
	if next.Tier1.Lock {
		if err := tiers.CanLock(); err != nil {
			return fmt.Errorf("tier1.lock: %w", err)
		}
	}
	log := c.opts.log
	if c.disk, err = tiers.OpenDisk(c.opts.fs, next.Dirs[0], c.opts.maxDescriptors, log); err != nil {
		return err
	}
	c.table = tiers.New(tiers.Options{
		Disk: c.disk, BlockSize: int64(next.BlockSize), Lock: next.Tier1.Lock,
		MaxMappings: c.opts.maxMappings, MaxRemembered: c.opts.maxRemembered,
	})
	if err := c.resize(next); err != nil {
		return errors.Join(err, c.disk.Close())
	}
	c.admission = admission.New(c.disk, c.opts.decider, log)
	c.fetcher = fetch.New(c.table, c.admission, c.opts.predict, log)
	c.lifecycle = lifecycle.New(lifecycle.Options{
		Table: c.table, Disk: c.disk, Admission: c.admission, Orders: c.opts.orders, Download: c.download, Logger: log,
	})
	c.mu.shards = map[shardName]*Shard{}
	c.mu.origins = map[string]*fetch.Origin{}
	c.apply(next, stores)

	var ctx context.Context
	ctx, c.stop = context.WithCancel(context.Background())
	c.lifecycle.Start()
	c.background.Go(func() { c.upkeep(ctx) })
	return nil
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
	return h.Prefetch(ctx, 0, e.Size())
}

func (c *Cache) upkeep(ctx context.Context) {
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			c.lifecycle.Tick()
			c.admission.Check()
			c.fetcher.Sweep()
			c.table.Sweep()
		}
	}
}

// Close stops the cache. Reads under way finish or fail with [fs.ErrClosed];
// views stay valid until they are released.
func (c *Cache) Close() error {
	c.mu.Lock()
	closed := c.mu.closed
	c.mu.closed = true
	c.mu.Unlock()
	if closed {
		return fs.ErrClosed
	}
	c.stop()
	c.lifecycle.Close()
	c.reloading.Lock()
	defer c.reloading.Unlock()
	c.fetcher.Close()
	c.background.Wait()
	c.table.Close()
	for name, o := range c.mu.origins {
		c.closeStore(name, o.Store())
	}
	return c.disk.Close()
}

func (c *Cache) isClosed() bool {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.mu.closed
}

// RunLifecycle makes a lifecycle run now, after any that is under way.
func (c *Cache) RunLifecycle(ctx context.Context) error { return c.lifecycle.Run(ctx) }

// Sync waits until no block is being downloaded or written. A read returns as
// soon as it has its bytes, so only after Sync do the stats show it cached.
func (c *Cache) Sync(ctx context.Context) error { return c.fetcher.Wait(ctx) }

// Shard returns the part of origin whose keys start with prefix and a slash.
// The empty prefix is the whole origin. The same arguments give the same Shard.
func (c *Cache) Shard(origin, prefix string) (*Shard, error) {
	name := shardName{origin, strings.TrimSuffix(prefix, "/")}
	c.mu.RLock()
	s, closed := c.mu.shards[name], c.mu.closed
	c.mu.RUnlock()
	if closed {
		return nil, fs.ErrClosed
	}
	if s != nil {
		return s, nil
	}
	if name.prefix != "" {
		if err := remote.CheckKey(name.prefix); err != nil {
			return nil, pathError("shard", prefix, err)
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	o := c.mu.origins[origin]
	if o == nil {
		known := strings.Join(slices.Sorted(maps.Keys(c.mu.origins)), ", ")
		return nil, kindError{fs.ErrNotExist, fmt.Sprintf("unknown origin %q (configured: %s)", origin, cmp.Or(known, "none"))}
	}
	if c.mu.shards[name] == nil {
		c.mu.shards[name] = &Shard{cache: c, name: name, origin: o}
	}
	return c.mu.shards[name], nil
}

// Locate splits "origin/key" into a shard, which is the origin's first
// shard_depth path elements, and the name of the file in it.
func (c *Cache) Locate(path string) (s *Shard, name string, err error) {
	origin, key, _ := strings.Cut(path, "/")
	o, known := c.admission.Config().Origins[origin]
	if known && key == "" {
		return nil, "", pathError("open", path, invalid("the key is empty: write ORIGIN/KEY"))
	}
	if err := remote.CheckKey(key); known && err != nil {
		return nil, "", pathError("open", path, err)
	}
	name = key
	for range o.ShardDepth {
		_, rest, more := strings.Cut(name, "/")
		if !more {
			break
		}
		name = rest
	}
	s, err = c.Shard(origin, strings.TrimSuffix(key, name))
	return s, name, err
}

// Shards returns the shards in use, by origin and prefix.
func (c *Cache) Shards() []*Shard {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return slices.SortedFunc(maps.Values(c.mu.shards), func(a, b *Shard) int {
		return cmp.Or(cmp.Compare(a.name.origin, b.name.origin), cmp.Compare(a.name.prefix, b.name.prefix))
	})
}

// Stats returns the node's stats: the sum of its shards'.
func (c *Cache) Stats() Stats {
	var counters []*stats.Counters
	for _, s := range c.Shards() {
		counters = append(counters, &s.counters)
	}
	return c.snapshot(counters...)
}

func (c *Cache) snapshot(counters ...*stats.Counters) Stats {
	s := stats.Sum(counters...)
	s.Tier1.CapacityBytes = c.table.Capacity(tiers.Tier1)
	s.Tier2.CapacityBytes = c.table.Capacity(tiers.Tier2)
	s.Lifecycle = c.lifecycle.Snapshot()
	c.admission.Snapshot(&s.Admission)
	return s
}
