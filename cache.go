package tiercache

import (
	"context"
	"errors"
	"io/fs"
	"sync"
	"sync/atomic"

	"github.com/tiercache/tiercache/admission"
	"github.com/tiercache/tiercache/internal/engine/catalog"
	"github.com/tiercache/tiercache/internal/engine/commit"
	"github.com/tiercache/tiercache/internal/engine/fetch"
	"github.com/tiercache/tiercache/internal/engine/keeper"
	"github.com/tiercache/tiercache/internal/engine/upload"
	"github.com/tiercache/tiercache/internal/meter"
	"github.com/tiercache/tiercache/lifecycle"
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
	catalog   *catalog.Catalog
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
