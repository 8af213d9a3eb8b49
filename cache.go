// Package tiercache is a file cache between a storage or search engine and its
// object store. It keeps blocks of remote files in memory (tier1) and on local
// disk (tier2), and the rest at their origin (tier3).
//
// [Open] a [Cache], take a [Shard] of one of its origins, and open a [File]
// there. The cache makes five promises:
//
//   - A read returns the right bytes of one version, or an error.
//   - Capacity is a hard limit.
//   - A cache that is full or broken passes reads through to the origin.
//   - A read from tier1 is one memory copy, with no lock, system call or allocation.
//   - What was committed stays.
//
// Every type is safe for concurrent use.
package tiercache

import (
	"context"

	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/policies"
)

// A Cache is one node's three tiers. It has its directories to itself.
type Cache engine.Engine

func (c *Cache) engine() *engine.Engine { return (*engine.Engine)(c) }

// Open starts a cache, as warm as it was left. It serves at once: the index is
// loaded, and checked against the disk, in the background. It waits for no origin.
//
// cfg must start out from [policies.Default], [policies.Load] or [policies.Parse].
func Open(cfg policies.Config, opts ...Option) (*Cache, error) {
	en, err := engine.Open(cfg, combine(opts))
	return (*Cache)(en), err
}

// Close stops the cache, and saves its index. Reads under way finish or fail
// with [fs.ErrClosed], and writers that are not closed are aborted. Views stay
// valid until they are released. If retention is making up for runs that it
// missed, Close first waits for that, for up to five minutes.
//
// If a disk hangs, Close gives up with [os.ErrDeadlineExceeded]. The directories
// then stay locked until the disk answers or the process ends, and only warmth is lost.
func (c *Cache) Close() error { return c.engine().Close() }

// Shard returns the part of origin whose keys start with prefix and a slash.
// The empty prefix is the whole origin. The same arguments give the same Shard,
// until it is closed.
func (c *Cache) Shard(origin, prefix string) (*Shard, error) {
	s, err := c.engine().Shard(origin, prefix)
	return (*Shard)(s), err
}

// Shards returns the shards in use, by origin and prefix.
func (c *Cache) Shards() []*Shard {
	var shards []*Shard
	for _, s := range c.engine().Shards() {
		shards = append(shards, (*Shard)(s))
	}
	return shards
}

// Config returns the configuration in force, with its defaults filled in.
func (c *Cache) Config() policies.Config { return c.engine().Config() }

// Reload puts cfg in force, and makes a lifecycle run, so that a smaller
// capacity holds when it returns. It also reads the origins' certificates and
// credentials again. If cfg is not valid, or changes a key that needs a
// restart, the error names the keys and nothing changes.
func (c *Cache) Reload(cfg policies.Config) error { return c.engine().Reload(cfg) }

// RunLifecycle makes a lifecycle run now, after any that is under way.
func (c *Cache) RunLifecycle(ctx context.Context) error { return c.engine().RunLifecycle(ctx) }

// Sync waits until the start is complete, no block is being downloaded or
// written, and the index is on disk. A read returns as soon as it has its
// bytes, so only after Sync do the stats show it cached. It fails if the index's disk takes over a minute.
func (c *Cache) Sync(ctx context.Context) error { return c.engine().Sync(ctx) }

// Ready reports whether the cache is open, and has loaded its index and checked
// it against the disk. It serves and stores before that.
func (c *Cache) Ready() bool { return c.engine().Ready() }
