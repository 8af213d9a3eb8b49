package tiercache

import (
	"cmp"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"strings"

	"github.com/tiercache/tiercache/remote"
)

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
	if s != nil && s.settled() {
		return s, nil
	}
	if name.prefix != "" {
		if err := remote.CheckKey(name.prefix); err != nil {
			return nil, pathError("shard", prefix, err)
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	s, err := c.openShardLocked(name)
	if err == nil {
		s.onTrial.Store(false)
	}
	return s, err
}

// settled reports whether s can be used without a visit. leave closes a shard before it ends its trial.
func (s *Shard) settled() bool { return !s.onTrial.Load() && !s.closed.Load() }

func (c *Cache) openShardLocked(name shardName) (*Shard, error) {
	s := c.shardLocked(name)
	if s == nil {
		known := strings.Join(slices.Sorted(maps.Keys(c.mu.origins)), ", ")
		return nil, kindError{fs.ErrNotExist, fmt.Sprintf("unknown origin %q (configured: %s)", name.origin, cmp.Or(known, "none"))}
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
	shard, name, _, err := c.split(path)
	if err == nil {
		s, err = c.Shard(shard.origin, shard.prefix)
	}
	return s, name, err
}

// visit is Locate for one request, which calls leave when it is over. A shard that
// is made for requests stays only if they leave a file in it.
func (c *Cache) visit(path string) (s *Shard, name string, leave func(), err error) {
	shard, name, s, err := c.split(path)
	if err != nil || c.closed.Load() {
		return nil, "", nil, cmp.Or(err, fs.ErrClosed)
	}
	if s != nil && s.settled() {
		return s, name, nil, nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	isNew := c.mu.shards[shard] == nil
	if s, err = c.openShardLocked(shard); err != nil {
		return nil, "", nil, err
	}
	if s.visitors++; isNew {
		s.onTrial.Store(true)
	}
	return s, name, s.leave, nil
}

func (s *Shard) leave() {
	c := s.cache
	c.mu.Lock()
	s.visitors--
	useless := s.visitors == 0 && s.onTrial.Load() && s.counters.Files.Load() == 0 && c.mu.shards[s.name] == s
	if useless {
		s.closed.Store(true)
		s.end()
		delete(c.mu.shards, s.name)
		c.mu.dropped[s.name] = s.shardState
	}
	if useless || s.counters.Files.Load() > 0 {
		s.onTrial.Store(false)
	}
	if c.mu.Unlock(); useless {
		c.reap()
	}
}

// split is the first half of Locate. s is the shard, if it exists.
func (c *Cache) split(path string) (shard shardName, name string, s *Shard, err error) {
	origin, key, _ := strings.Cut(path, "/")
	cfg := c.admission.Config()
	o, known := cfg.Origins[origin]
	if known && key == "" {
		return shard, "", nil, pathError("open", path, invalid("the key is empty: write ORIGIN/KEY"))
	}
	if err := remote.CheckKey(key); known && err != nil {
		return shard, "", nil, pathError("open", path, err)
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
	defer c.mu.RUnlock()
	if shard = (shardName{origin, prefix}); c.mu.shards[shard] == nil && len(c.mu.shards) >= cfg.Server.MaxShards {
		shard.prefix, name = "", key
	}
	return shard, name, c.mu.shards[shard], nil
}

// Shards returns the shards in use, by origin and prefix.
func (c *Cache) Shards() []*Shard {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return slices.SortedFunc(maps.Values(c.mu.shards), func(a, b *Shard) int {
		return cmp.Or(cmp.Compare(a.name.origin, b.name.origin), cmp.Compare(a.name.prefix, b.name.prefix))
	})
}
