package tiercache

import (
	"context"
	"fmt"
	"io/fs"
	"path"

	"github.com/tiercache/tiercache/internal/fetch"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/stats"
	"github.com/tiercache/tiercache/tiers"
)

type shardName struct{ origin, prefix string }

// A Shard is an origin plus a key prefix. Its files are named by
// slash-separated paths below the prefix, as in [io/fs].
//
// Shards may overlap. A file is then cached once, and its space is counted in
// the shard that opened it first.
type Shard struct {
	counters stats.Counters // first, to keep its stripes aligned
	cache    *Cache
	name     shardName
	origin   *fetch.Origin
}

// Origin returns the name of the shard's origin.
func (s *Shard) Origin() string { return s.name.origin }

// Prefix returns the shard's key prefix, with no trailing slash.
func (s *Shard) Prefix() string { return s.name.prefix }

// Stats returns the shard's stats.
func (s *Shard) Stats() Stats { return s.cache.snapshot(&s.counters) }

// key returns the remote key of the file called name.
func (s *Shard) key(name string) (string, error) {
	return path.Join(s.name.prefix, name), remote.CheckKey(name)
}

// Open opens the current version of a file for reading. The File stays on that
// version. ctx bounds the open alone, not later reads.
//
// The origin is asked only if it was not within its revalidate period. If it
// then does not answer, the version that the cache knows is opened.
func (s *Shard) Open(ctx context.Context, name string) (*File, error) {
	return s.OpenFor(ctx, name, Query)
}

// Intent is what a file is read for.
type Intent uint8

// The intents.
const (
	// Query reads are ordinary ones: what they read becomes the working set.
	Query = Intent(fetch.Query)
	// Scan reads use what is cached, but raise no block's rank and promote
	// none. What they download is the first to be evicted.
	Scan = Intent(fetch.Scan)
	// Merge is a Scan from start to end. Read-ahead begins with its first read.
	Merge = Intent(fetch.Merge)
)

// OpenFor is [Shard.Open] with an intent other than [Query].
func (s *Shard) OpenFor(ctx context.Context, name string, intent Intent) (*File, error) {
	f, err := s.open(ctx, name, intent)
	if err != nil {
		return nil, err
	}
	e := f.h.Entry()
	if cfg := s.cache.admission.Config(); len(cfg.Rules) > 0 {
		p := cfg.Treatment(e.Name().String()).Prefetch
		f.h.Hint(0, int64(p.Head))
		f.h.Hint(max(f.size-int64(p.Tail), 0), int64(p.Tail))
	}
	s.cache.lifecycle.Known(e)
	return f, nil
}

// open is OpenFor without the downloads that an open sets off.
func (s *Shard) open(ctx context.Context, name string, intent Intent) (*File, error) {
	key, err := s.key(name)
	if err != nil {
		return nil, pathError("open", name, err)
	}
	h, err := s.origin.Open(ctx, key, &s.counters, fetch.Intent(intent))
	if err != nil {
		return nil, pathError("open", name, err)
	}
	return &File{h: h, name: name, size: h.Entry().Size()}, nil
}

// Stat describes the version of a file that [Shard.Open] would open. Its Sys
// method returns a [remote.Object].
func (s *Shard) Stat(ctx context.Context, name string) (fs.FileInfo, error) {
	f, err := s.open(ctx, name, Query)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return f.Stat()
}

// cacheName returns the table's name for the file called name.
func (s *Shard) cacheName(op, name string) (tiers.Name, error) {
	key, err := s.key(name)
	if s.cache.isClosed() {
		err = fs.ErrClosed
	}
	return tiers.Name{Origin: s.name.origin, Key: key}, pathError(op, name, err)
}

// Pin downloads a file, and keeps it and its later versions from being evicted
// until [Shard.Unpin]. If it fails, the file's pin is as it was.
func (s *Shard) Pin(ctx context.Context, name string) error {
	f, err := s.open(ctx, name, Query)
	if err != nil {
		return err
	}
	defer f.Close()
	e, manager := f.h.Entry(), s.cache.lifecycle
	was := manager.Pinned(e.Name())
	manager.SetPin(e.Name(), true)
	if room := s.cache.table.Capacity(tiers.Tier2) - s.cache.Stats().Tier2.PinnedBytes; e.Missing() > room {
		err = pathError("pin", name, fmt.Errorf("%d bytes do not fit in tier2 beside what is pinned", f.size))
	} else {
		err = f.Prefetch(ctx, 0, f.size)
	}
	if err != nil && !was {
		manager.SetPin(e.Name(), false)
	}
	return err
}

// Unpin undoes [Shard.Pin]. It does not undo a rule's pin.
func (s *Shard) Unpin(name string) error {
	n, err := s.cacheName("unpin", name)
	if err == nil {
		s.cache.lifecycle.SetPin(n, false)
	}
	return err
}

// Evict drops all that the cache holds and knows of a file, pinned or not. The
// origin keeps it, and open handles go on reading.
func (s *Shard) Evict(name string) error {
	n, err := s.cacheName("evict", name)
	if err != nil {
		return err
	}
	if e := s.cache.table.Open(n); e != nil {
		e.Discard(stats.CauseManual)
		e.Retire()
		e.Close()
	}
	return nil
}
