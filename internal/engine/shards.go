package engine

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
func (en *Engine) Shard(origin, prefix string) (*Shard, error) {
	name := shardName{origin, strings.TrimSuffix(prefix, "/")}
	en.mu.RLock()
	s := en.mu.shards[name]
	en.mu.RUnlock()
	if en.closed.Load() {
		return nil, fs.ErrClosed
	}
	if s != nil && s.established() {
		return s, nil
	}
	if name.prefix != "" {
		if err := remote.CheckKey(name.prefix); err != nil {
			return nil, pathError("shard", prefix, err)
		}
	}
	en.mu.Lock()
	defer en.mu.Unlock()
	s, err := en.openShardLocked(name)
	if err == nil {
		s.onTrial.Store(false)
	}
	return s, err
}

// established reports whether s can be used without a visit. leave closes a shard before it ends its trial.
func (s *Shard) established() bool { return !s.onTrial.Load() && !s.closed.Load() }

func (en *Engine) openShardLocked(name shardName) (*Shard, error) {
	s := en.shardLocked(name)
	if s == nil {
		known := strings.Join(slices.Sorted(maps.Keys(en.mu.origins)), ", ")
		return nil, kindError{fs.ErrNotExist, fmt.Sprintf("unknown origin %q (configured: %s)", name.origin, cmp.Or(known, "none"))}
	}
	if s.closed.Load() {
		s = newShard(s.shardState)
		en.mu.shards[name] = s
	}
	return s, nil
}

// shardLocked returns the shard, which may be closed, or nil if its origin is unknown.
func (en *Engine) shardLocked(name shardName) *Shard {
	if state := en.mu.dropped[name]; state != nil {
		delete(en.mu.dropped, name)
		en.mu.shards[name] = newShard(state)
	}
	if o := en.mu.origins[name.origin]; o != nil && en.mu.shards[name] == nil {
		state := en.mu.dormant[name]
		delete(en.mu.dormant, name)
		if state == nil {
			state = en.newShardStateLocked(name)
		}
		state.origin, state.commits = o, en.commits.NewShard(o, &state.counters)
		en.mu.shards[name] = newShard(state)
	}
	return en.mu.shards[name]
}

func (en *Engine) newShardStateLocked(name shardName) *shardState {
	state := &shardState{engine: en, name: name}
	state.counters.Origin, state.counters.Shard = name.origin, name.prefix
	en.roster.Join(&state.counters)
	return state
}

// inUse reports whether state is still the one that its name stands for.
func (en *Engine) inUse(state *shardState) bool {
	en.mu.RLock()
	defer en.mu.RUnlock()
	s := en.mu.shards[state.name]
	return s != nil && s.shardState == state
}

// unlist takes a dropped shard out of use, unless it has been opened again.
func (en *Engine) unlist(state *shardState) {
	en.mu.Lock()
	if s := en.mu.shards[state.name]; s != nil && s.shardState == state && s.closed.Load() {
		delete(en.mu.shards, state.name)
		en.mu.dropped[state.name] = state
	}
	en.mu.Unlock()
	en.reap()
}

// reap forgets the dropped shards of which the table has nothing left.
func (en *Engine) reap() {
	en.mu.Lock()
	defer en.mu.Unlock()
	maps.DeleteFunc(en.mu.dropped, func(_ shardName, state *shardState) bool { return en.roster.Leave(&state.counters) })
}

// A Location is the file that a request names.
type Location struct {
	Shard *Shard
	Name  string
	// visiting is set if the shard may exist for this request alone.
	visiting bool
}

// Locate splits "origin/key" into a shard, which is the origin's first shard_depth path elements,
// and the name of the file in it. Once there are server.max_shards shards, a new one gives way to
// the whole origin. The caller must call [Location.Done] when its request is over.
func (en *Engine) Locate(path string) (Location, error) {
	shard, name, s, err := en.split(path)
	if err != nil || en.closed.Load() {
		return Location{}, cmp.Or(err, fs.ErrClosed)
	}
	if s != nil && s.established() {
		return Location{Shard: s, Name: name}, nil
	}
	en.mu.Lock()
	defer en.mu.Unlock()
	isNew := en.mu.shards[shard] == nil
	if s, err = en.openShardLocked(shard); err != nil {
		return Location{}, err
	}
	s.visitors++
	if isNew {
		s.onTrial.Store(true)
	}
	return Location{s, name, true}, nil
}

// Done ends a request. A shard that was made for requests stays only if they leave a file in it.
func (l Location) Done() {
	if l.visiting {
		l.Shard.leave()
	}
}

func (s *Shard) leave() {
	en := s.engine
	en.mu.Lock()
	s.visitors--
	useless := s.visitors == 0 && s.onTrial.Load() && s.counters.Files.Load() == 0 && en.mu.shards[s.name] == s
	// Where an origin has only the one shard, that stays to show its errors.
	useless = useless && (s.counters.Errors.Load() == 0 || en.admission.Config().Origins[s.name.origin].ShardDepth > 0)
	if useless {
		s.closed.Store(true)
		s.end()
		delete(en.mu.shards, s.name)
		en.mu.dropped[s.name] = s.shardState
	}
	if useless || s.counters.Files.Load() > 0 {
		s.onTrial.Store(false)
	}
	en.mu.Unlock()
	if useless {
		en.reap()
	}
}

// split is the first half of Locate. s is the shard, if it exists.
func (en *Engine) split(path string) (shard shardName, name string, s *Shard, err error) {
	origin, key, _ := strings.Cut(path, "/")
	cfg := en.admission.Config()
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
	en.mu.RLock()
	defer en.mu.RUnlock()
	shard = (shardName{origin, prefix})
	if en.mu.shards[shard] == nil && len(en.mu.shards) >= cfg.Server.MaxShards {
		shard.prefix, name = "", key
	}
	return shard, name, en.mu.shards[shard], nil
}

// Shards returns the shards in use, by origin and prefix.
func (en *Engine) Shards() []*Shard {
	en.mu.RLock()
	defer en.mu.RUnlock()
	return slices.SortedFunc(maps.Values(en.mu.shards), func(a, b *Shard) int {
		return cmp.Or(cmp.Compare(a.name.origin, b.name.origin), cmp.Compare(a.name.prefix, b.name.prefix))
	})
}
