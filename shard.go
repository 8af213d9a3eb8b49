package tiercache

import (
	"context"
	"io/fs"

	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/internal/engine/fetch"
)

// A Shard is an origin plus a key prefix. Its files are named by
// slash-separated paths below the prefix, as in [io/fs].
//
// Shards may overlap. A file is then cached once, and its space is counted in
// the shard that opened it first.
type Shard engine.Shard

func (s *Shard) engine() *engine.Shard { return (*engine.Shard)(s) }

// Origin returns the name of the shard's origin.
func (s *Shard) Origin() string { return s.engine().Origin() }

// Prefix returns the shard's key prefix, with no trailing slash.
func (s *Shard) Prefix() string { return s.engine().Prefix() }

// Close stops the shard's warming and retention, closes its primary, replicas and
// snapshots, and aborts its writers. Its open files go on reading, and what is cached stays. [Cache.Shard]
// opens it again. It waits for retention as [Cache.Close] does.
func (s *Shard) Close() error { return s.engine().Close() }

// Drop closes the shard, and removes from this node all that is cached of it,
// with its pins and its commit. [Cache.Shards] no longer lists it. The origin is
// left as it is.
func (s *Shard) Drop(ctx context.Context) error { return s.engine().Drop(ctx) }

// Open opens the current version of a file for reading. The File stays on that
// version. ctx bounds the open alone, not later reads.
//
// It asks the origin, unless a commit names the file or the origin has confirmed it within
// revalidate. If the origin cannot answer, it fails, unless stale_if_error covers the known
// version. If ctx is done already, an open that would have to ask fails, and any other succeeds.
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
	// Random is a Query with no read-ahead, for a caller that knows its ranges
	// and fetches them with [File.Prefetch] or [File.ReadRanges].
	Random = Intent(fetch.Random)
)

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
	f, err := s.engine().Open(ctx, name, engine.OpenOptions{Intent: fetch.Intent(intent), First: fetch.FirstRead(first), Committed: true})
	return (*File)(f), err
}

// Stat describes the version of a file that [Shard.Open] would open. Its Sys
// method returns a [remote.Object].
func (s *Shard) Stat(ctx context.Context, name string) (fs.FileInfo, error) {
	f, err := s.engine().Lookup(ctx, name, engine.OpenOptions{Committed: true})
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return (*File)(f).Stat()
}

// Pin downloads a file, and keeps it and its later versions from being evicted
// until [Shard.Unpin] or its deletion. If it fails, the file's pin is as it was. A pin outlives a
// restart, but is this node's alone; a rule pins on every node.
func (s *Shard) Pin(ctx context.Context, name string) error {
	return s.engine().Pin(ctx, s.engine().Resolve(name))
}

// Unpin undoes [Shard.Pin]. It does not undo a rule's pin.
func (s *Shard) Unpin(name string) error { return s.engine().Unpin(s.engine().Resolve(name)) }

// Evict drops all that the cache holds and knows of a file, pinned or not. The
// origin keeps it, a commit still guards it, and open handles go on reading.
func (s *Shard) Evict(name string) error { return s.engine().Evict(s.engine().Resolve(name)) }
