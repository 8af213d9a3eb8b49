package tiercache

import (
	"context"
	"io/fs"
	"path"

	"github.com/tiercache/tiercache/internal/fetch"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/stats"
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
	key, err := s.key(name)
	if err != nil {
		return nil, pathError("open", name, err)
	}
	h, err := s.origin.Open(ctx, key, &s.counters)
	if err != nil {
		return nil, pathError("open", name, err)
	}
	return &File{h: h, name: name, size: h.Entry().Size()}, nil
}

// Stat describes the version of a file that [Shard.Open] would open. Its Sys
// method returns a [remote.Object].
func (s *Shard) Stat(ctx context.Context, name string) (fs.FileInfo, error) {
	f, err := s.Open(ctx, name)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return f.Stat()
}
