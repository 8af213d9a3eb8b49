package tiercache

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"sync"
	"sync/atomic"

	"github.com/tiercache/tiercache/admission"
	"github.com/tiercache/tiercache/internal/engine/catalog"
	"github.com/tiercache/tiercache/internal/engine/commit"
	"github.com/tiercache/tiercache/internal/engine/fetch"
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
}

func newShard(state *shardState) *Shard {
	s := &Shard{shardState: state}
	s.life, s.end = context.WithCancel(context.Background())
	return s
}

// shardState outlives the closing of a Shard.
type shardState struct {
	counters   meter.Counters // first, to keep its stripes aligned
	cache      *Cache
	name       shardName
	origin     *fetch.Origin
	commits    *commit.Shard
	lastPruned atomic.Pointer[string] // what was logged, so that it is logged once
	// onTrial is set while only requests that have left no file have asked for the
	// shard, and visitors counts those under way. Both are written under Cache.mu.
	onTrial  atomic.Bool
	visitors int
}

// Origin returns the name of the shard's origin.
func (s *Shard) Origin() string { return s.name.origin }

// Prefix returns the shard's key prefix, with no trailing slash.
func (s *Shard) Prefix() string { return s.name.prefix }

func (s *Shard) tree() catalog.Tree { return s.cache.catalog.Tree(s.origin, &s.counters) }

// key returns the remote key of the file called name.
func (s *Shard) key(name string) (string, error) {
	err := cmp.Or(s.usable(), remote.CheckKey(name))
	if s.name.prefix == "" {
		return name, err
	}
	return s.name.prefix + "/" + name, err
}

func (s *Shard) usable() error {
	if s.closed.Load() || s.cache.closed.Load() {
		return fs.ErrClosed
	}
	return nil
}

// Close stops the shard's warming and retention, waits for them, and aborts its
// writers. Its open files go on reading, and what is cached stays. [Cache.Shard]
// opens it again.
func (s *Shard) Close() error {
	if s.cache.closed.Load() || s.closed.Swap(true) {
		return s.fail("close", fs.ErrClosed)
	}
	s.end()
	s.commits.CancelWarming()
	s.cache.uploader.AbortAll(&s.counters)
	s.retaining.Lock()
	defer s.retaining.Unlock()
	return nil
}

// Drop closes the shard, and removes from this node all that is cached of it,
// with its pins and its commit. [Cache.Shards] no longer lists it. The origin is
// left as it is.
func (s *Shard) Drop(ctx context.Context) error {
	c := s.cache
	_ = s.Close() // a closed one can be dropped
	if c.closed.Load() {
		return s.fail("drop", fs.ErrClosed)
	}
	if !c.inUse(s.shardState) {
		return nil
	}
	if err := errors.Join(c.table.AwaitReady(ctx), s.commits.Forget(ctx)); err != nil {
		return s.fail("drop", err)
	}
	dir := tiers.Name{Origin: s.name.origin, Key: s.name.prefix}
	for _, e := range c.table.Within(dir) {
		if e.Owner() == s.counters.Account() {
			c.evict(e.Name())
		}
	}
	c.catalog.Drop(dir)
	for _, name := range c.lifecycle.Pins() {
		if e := c.table.Lookup(name); e != nil {
			e.Close() // another shard's
		} else if name.Within(dir) {
			c.setPin(name, false)
		}
	}
	defer c.unlist(s.shardState)
	return s.fail("drop", c.keeper.Sync())
}

// Open opens the current version of a file for reading. The File stays on that
// version. ctx bounds the open alone, not later reads.
//
// The origin is asked only if it has not confirmed the file, to an open or in a
// listing, within its revalidate period. If it then does not answer, the version that the cache knows is opened. If ctx is
// done already, an open that would have to ask fails, and any other succeeds.
func (s *Shard) Open(ctx context.Context, name string) (*File, error) {
	return s.OpenFor(ctx, name, Query)
}

// Intent is what a file is read for.
type Intent uint8

// The intents.
const (
	// Query reads are ordinary ones: what they read becomes the working set.
	Query Intent = iota
	// Scan reads use what is cached, but raise no block's rank and promote
	// none. What they download is the first to be evicted.
	Scan
	// Merge is a Scan from start to end. Read-ahead begins with its first read.
	Merge
	// Random is a Query with no read-ahead, for a caller that knows its ranges
	// and fetches them with [File.Prefetch] or [File.ReadRanges].
	Random
)

var intents = [...]fetch.Intent{Query: fetch.Query, Scan: fetch.Scan, Merge: fetch.Merge, Random: fetch.Random}

// OpenFor is [Shard.Open] with an intent other than [Query].
func (s *Shard) OpenFor(ctx context.Context, name string, intent Intent) (*File, error) {
	return s.OpenAt(ctx, name, intent, Extent{})
}

// OpenAt is [Shard.OpenFor] for a caller that knows what it will read first. If the
// origin has to be asked, those bytes come with its answer, which saves a round trip.
//
// The extent may go past the end of the file. With a negative Offset, it is the
// last Length bytes.
func (s *Shard) OpenAt(ctx context.Context, name string, intent Intent, first Extent) (*File, error) {
	f, err := s.open(ctx, name, intent, first)
	if err != nil {
		return nil, err
	}
	e := f.h.Entry()
	if cfg := s.cache.admission.Config(); len(cfg.Rules) > 0 {
		p := admission.Treat(cfg, e.Name().String()).Prefetch
		f.h.Hint(0, int64(p.Head))
		f.h.Hint(max(f.size-int64(p.Tail), 0), int64(p.Tail))
	}
	s.cache.lifecycle.Known(e)
	if intent != Random {
		s.tree().Opened(e, f.size)
	}
	return f, nil
}

// open is OpenAt without the guesses that an open sets off.
func (s *Shard) open(ctx context.Context, name string, intent Intent, first Extent) (*File, error) {
	key, err := s.key(name)
	if err != nil {
		return nil, pathError("open", name, err)
	}
	if int(intent) >= len(intents) {
		return nil, pathError("open", name, invalid("unknown intent %d", intent))
	}
	if first.Length < 0 {
		return nil, pathError("open", name, invalid("negative length %d", first.Length))
	}
	h, err := s.origin.OpenToRead(ctx, key, &s.counters, intents[intent], fetch.FirstRead(first))
	if err != nil {
		return nil, pathError("open", name, err)
	}
	return &File{h: h, name: name, size: h.Entry().Object().Size}, nil
}

// Stat describes the version of a file that [Shard.Open] would open. Its Sys
// method returns a [remote.Object].
func (s *Shard) Stat(ctx context.Context, name string) (fs.FileInfo, error) {
	f, err := s.open(ctx, name, Query, Extent{})
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return f.Stat()
}
