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
	"sync/atomic"

	"github.com/tiercache/tiercache/admission"
	"github.com/tiercache/tiercache/internal/engine/commit"
	"github.com/tiercache/tiercache/internal/engine/fetch"
	"github.com/tiercache/tiercache/internal/engine/keeper"
	"github.com/tiercache/tiercache/internal/engine/upload"
	"github.com/tiercache/tiercache/internal/meter"
	"github.com/tiercache/tiercache/lifecycle"
	"github.com/tiercache/tiercache/remote"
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
	index     *workingset.Index
	keeper    *keeper.Keeper
	uploader  *upload.Uploader
	commits   *commit.Node
	roster    meter.Roster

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
func (c *Cache) Ready() bool { return !c.closed.Load() && c.keeper.Ready() }

// Shard returns the part of origin whose keys start with prefix and a slash.
// The empty prefix is the whole origin. The same arguments give the same Shard,
// until it is closed.
func (c *Cache) Shard(origin, prefix string) (*Shard, error) {
	name := shardName{origin, strings.TrimSuffix(prefix, "/")}
	c.mu.RLock()
	s := c.mu.shards[name]
	c.mu.RUnlock()
	if c.closed.Load() {
		return nil, fs.ErrClosed
	}
	if s != nil && !s.closed.Load() {
		return s, nil
	}
	if name.prefix != "" {
		if err := remote.CheckKey(name.prefix); err != nil {
			return nil, pathError("shard", prefix, err)
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if s = c.shardLocked(name); s == nil {
		known := strings.Join(slices.Sorted(maps.Keys(c.mu.origins)), ", ")
		return nil, kindError{fs.ErrNotExist, fmt.Sprintf("unknown origin %q (configured: %s)", origin, cmp.Or(known, "none"))}
	}
	if s.closed.Load() {
		s = newShard(s.shardState)
		c.mu.shards[name] = s
	}
	return s, nil
}

// shardLocked returns the shard, which may be closed, or nil if its origin is unknown.
func (c *Cache) shardLocked(name shardName) *Shard {
	if state := c.mu.dropped[name]; state != nil {
		delete(c.mu.dropped, name)
		c.mu.shards[name] = newShard(state)
	}
	if o := c.mu.origins[name.origin]; o != nil && c.mu.shards[name] == nil {
		state := c.mu.dormant[name]
		if delete(c.mu.dormant, name); state == nil {
			state = c.newShardStateLocked(name)
		}
		state.origin, state.commits = o, c.commits.NewShard(o, &state.counters)
		c.mu.shards[name] = newShard(state)
	}
	return c.mu.shards[name]
}

func (c *Cache) newShardStateLocked(name shardName) *shardState {
	state := &shardState{cache: c, name: name}
	state.counters.Origin, state.counters.Shard = name.origin, name.prefix
	c.roster.Join(&state.counters)
	return state
}

// inUse reports whether state is still the one that its name stands for.
func (c *Cache) inUse(state *shardState) bool {
	c.mu.RLock()
	defer c.mu.RUnlock()
	s := c.mu.shards[state.name]
	return s != nil && s.shardState == state
}

// unlist takes a dropped shard out of use, unless it has been opened again.
func (c *Cache) unlist(state *shardState) {
	c.mu.Lock()
	if s := c.mu.shards[state.name]; s != nil && s.shardState == state && s.closed.Load() {
		delete(c.mu.shards, state.name)
		c.mu.dropped[state.name] = state
	}
	c.mu.Unlock()
	c.reap()
}

// reap forgets the dropped shards of which the table has nothing left.
func (c *Cache) reap() {
	c.mu.Lock()
	defer c.mu.Unlock()
	maps.DeleteFunc(c.mu.dropped, func(_ shardName, state *shardState) bool { return c.roster.Leave(&state.counters) })
}

// Locate splits "origin/key" into a shard, which is the origin's first
// shard_depth path elements, and the name of the file in it. Once there are
// server.max_shards shards, a new one gives way to the whole origin.
//
// It is exported for the daemon, whose clients name no shard.
func (c *Cache) Locate(path string) (s *Shard, name string, err error) {
	origin, key, _ := strings.Cut(path, "/")
	cfg := c.admission.Config()
	o, known := cfg.Origins[origin]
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
	prefix := strings.TrimSuffix(key[:len(key)-len(name)], "/")
	c.mu.RLock()
	if c.mu.shards[shardName{origin, prefix}] == nil && len(c.mu.shards) >= cfg.Server.MaxShards {
		prefix, name = "", key
	}
	c.mu.RUnlock()
	s, err = c.Shard(origin, prefix)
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
