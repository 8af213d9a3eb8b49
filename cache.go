package tiercache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/KimMachineGun/automemlimit/memlimit"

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
	budget    admission.Budget
	fetcher   *fetch.Fetcher

	stop       context.CancelFunc
	background sync.WaitGroup

	mu struct {
		sync.RWMutex
		closed  bool
		config  policies.Config
		origins map[string]*fetch.Origin
		stores  []io.Closer // those that the cache made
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

func (c *Cache) open(cfg policies.Config) (err error) {
	cfg = c.complete(cfg)
	if err := cfg.Validate(); err != nil {
		return err
	}
	stores := maps.Clone(c.opts.stores)
	for name, o := range cfg.Origins {
		if stores[name] != nil {
			continue
		}
		if stores[name], err = newStore(o); err != nil {
			return fmt.Errorf("origin %s: %w", name, err)
		}
		if closer, ok := stores[name].(io.Closer); ok {
			c.mu.stores = append(c.mu.stores, closer)
		}
	}
	if c.disk, err = tiers.OpenDisk(c.opts.fs, cfg.Dirs[0], c.opts.maxDescriptors, c.opts.log); err != nil {
		return err
	}
	usage, err := c.disk.Usage()
	if err != nil {
		return errors.Join(err, c.disk.Close())
	}
	c.table = tiers.New(tiers.Options{
		Disk: c.disk, BlockSize: int64(cfg.BlockSize), MaxMappings: c.opts.maxMappings, MaxRemembered: c.opts.maxRemembered,
	})
	c.table.SetCapacity(tiers.Tier1, cfg.Tier1.Capacity.Of(usableMemory()))
	c.table.SetCapacity(tiers.Tier2, cfg.Tier2.Capacity.Of(usage.Total()))
	c.lifecycle = lifecycle.New(c.table)
	c.budget.SetLimit(int64(cfg.Admission.Buffer))
	c.fetcher = fetch.New(c.table, &c.budget, c.opts.log)

	c.mu.config = cfg
	c.mu.shards = map[shardName]*Shard{}
	c.mu.origins = map[string]*fetch.Origin{}
	for name, o := range cfg.Origins {
		c.mu.origins[name] = c.fetcher.NewOrigin(name, stores[name], o)
	}
	var ctx context.Context
	ctx, c.stop = context.WithCancel(context.Background())
	c.background.Go(func() { c.upkeep(ctx) })
	return nil
}

// complete returns a copy of cfg with every origin in it, and their defaults.
func (c *Cache) complete(cfg policies.Config) policies.Config {
	cfg = cfg.Clone()
	for name := range c.opts.stores {
		cfg.Origins[name] = cfg.Origins[name].WithDefaults()
	}
	for name, o := range cfg.Origins {
		cfg.Origins[name] = o.WithDefaults()
	}
	return cfg
}

// usableMemory returns the machine's memory, or the cgroup's limit if that is less.
func usableMemory() int64 {
	total, _ := memlimit.FromSystem()
	if limit, err := memlimit.FromCgroup(); err == nil && limit > 0 && (total == 0 || limit < total) {
		total = limit
	}
	return int64(total)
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
	c.fetcher.Close()
	c.background.Wait()
	c.table.Close()
	errs := []error{c.disk.Close()}
	for _, store := range c.mu.stores {
		errs = append(errs, store.Close())
	}
	return errors.Join(errs...)
}

// Config returns the configuration in force, with its defaults filled in.
func (c *Cache) Config() policies.Config {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.mu.config.Clone()
}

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
	c.mu.RLock()
	o, known := c.mu.config.Origins[origin]
	c.mu.RUnlock()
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
	s.Admission.BufferBytes = c.budget.Used()
	return s
}
