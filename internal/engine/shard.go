package engine

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"sync"
	"sync/atomic"

	"github.com/tiercache/tiercache/internal/engine/catalog"
	"github.com/tiercache/tiercache/internal/engine/commit"
	"github.com/tiercache/tiercache/internal/engine/versions"
	"github.com/tiercache/tiercache/internal/meter"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
)

type shardName struct{ origin, prefix string }

// A Shard is an origin plus a key prefix. Its files are named by
// slash-separated paths below the prefix, as in [io/fs].
//
// Shards may overlap. A file is then cached once, and its space is counted in
// the shard that opened it first.
type Shard struct {
	*shardState
	closed atomic.Bool
	// life ends with Close, which then waits for retaining.
	life      context.Context
	end       context.CancelFunc
	retaining sync.RWMutex
	// makingUp is full during a run of [Engine.makeUp].
	makingUp chan struct{}
}

func newShard(state *shardState) *Shard {
	s := &Shard{shardState: state, makingUp: make(chan struct{}, 1)}
	s.life, s.end = context.WithCancel(context.Background())
	return s
}

// shardState outlives the closing of a Shard.
type shardState struct {
	counters   meter.Counters // first, to keep its stripes aligned
	engine     *Engine
	name       shardName
	origin     *versions.Origin
	commits    *commit.Shard
	lastPruned atomic.Pointer[string] // what was logged, so that it is logged once
	// onTrial is set while only requests that have left no file have asked for the
	// shard, and visitors counts those under way. Both are written under Engine.mu.
	onTrial  atomic.Bool
	visitors int
}

// Origin returns the name of the shard's origin.
func (s *Shard) Origin() string { return s.name.origin }

// Prefix returns the shard's key prefix, with no trailing slash.
func (s *Shard) Prefix() string { return s.name.prefix }

// Source returns the shard's origin, for a front that sends it requests of its own.
func (s *Shard) Source() *versions.Origin { return s.origin }

// Counters returns what the shard's work is counted in.
func (s *Shard) Counters() *meter.Counters { return &s.counters }

// Tree returns the catalog of the shard's origin. It takes whole keys.
func (s *Shard) Tree() catalog.Tree { return s.engine.catalog.Tree(s.origin, &s.counters) }

// Key returns the remote key of the file called name.
func (s *Shard) Key(name string) (string, error) {
	err := cmp.Or(s.Usable(), remote.CheckKey(name))
	if s.name.prefix == "" {
		return name, err
	}
	return s.name.prefix + "/" + name, err
}

// Resolve returns where in the shard the file of that name lies. That is the name
// itself, unless a primary has stored a file of that name in the commit that this node knows.
func (s *Shard) Resolve(name string) string { return s.commits.KeyOf(name) }

// Usable returns [fs.ErrClosed] once the shard or its engine is closed.
func (s *Shard) Usable() error {
	if s.closed.Load() || s.engine.closed.Load() {
		return fs.ErrClosed
	}
	return nil
}

// Close lets retention catch up, and then stops the shard.
func (s *Shard) Close() error {
	s.engine.awaitMakeUp(s)
	return s.stop()
}

// stop ends all that works on the shard, waits for that, and aborts its writers.
func (s *Shard) stop() error {
	if s.engine.closed.Load() || s.closed.Swap(true) {
		return s.fail("close", fs.ErrClosed)
	}
	s.end()
	s.commits.Stop()
	s.engine.uploader.AbortAll(&s.counters)
	s.retaining.Lock()
	defer s.retaining.Unlock()
	return nil
}

// Drop closes the shard, and removes from this node all that is cached of it, with its pins and its commit.
func (s *Shard) Drop(ctx context.Context) error {
	en := s.engine
	_ = s.stop() // a closed one can be dropped
	if en.closed.Load() {
		return s.fail("drop", fs.ErrClosed)
	}
	if !en.inUse(s.shardState) {
		return nil
	}
	if err := errors.Join(en.table.AwaitReady(ctx), s.commits.Forget(ctx)); err != nil {
		return s.fail("drop", err)
	}
	dir := tiers.Name{Origin: s.name.origin, Key: s.name.prefix}
	for _, e := range en.table.Within(dir) {
		if e.Owner() == s.counters.Account() {
			en.evict(e.Name())
		}
	}
	en.catalog.Drop(dir)
	s.origin.DropVersions(dir.Key)
	for _, name := range en.lifecycle.Pins() {
		if e := en.table.Lookup(name); e != nil {
			e.Close() // another shard's
		} else if name.Within(dir) {
			en.unpin(name)
		}
	}
	defer en.unlist(s.shardState)
	return s.fail("drop", en.keeper.Sync())
}
