// Package engine wires the rooms below it into one cache. The root package is its public
// face, and has the contract of each method that both have. The fronts stand on it directly.
package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tiercache/tiercache/admission"
	"github.com/tiercache/tiercache/internal/engine/catalog"
	"github.com/tiercache/tiercache/internal/engine/commit"
	"github.com/tiercache/tiercache/internal/engine/fetch"
	"github.com/tiercache/tiercache/internal/engine/keeper"
	"github.com/tiercache/tiercache/internal/engine/upload"
	"github.com/tiercache/tiercache/internal/engine/versions"
	"github.com/tiercache/tiercache/internal/meter"
	"github.com/tiercache/tiercache/lifecycle"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/stats"
	"github.com/tiercache/tiercache/tiers"
	"github.com/tiercache/tiercache/workingset"
)

// An Engine is one node's three tiers. It has its directories to itself.
type Engine struct {
	opts      Options
	table     *tiers.Table
	lifecycle *lifecycle.Manager
	admission *admission.Controller // also holds the configuration in force
	fetcher   *fetch.Fetcher
	catalog   *catalog.Catalog
	versions  *versions.Registry
	pins      pins
	// unheld names the shards with a commit in the index whose origin has not been configured yet. reloading guards it.
	unheld    []tiers.Name
	index     *workingset.Index
	keeper    *keeper.Keeper
	uploader  *upload.Uploader
	commits   *commit.Node
	roster    meter.Roster
	fronts    meter.Fronts
	fleet     atomic.Pointer[Fleet] // nil unless the node is in one
	hasJoined atomic.Bool

	closed     atomic.Bool
	stop       context.CancelFunc
	background sync.WaitGroup
	// reloading is held throughout a Reload, and by Close.
	reloading sync.Mutex

	mu struct {
		sync.RWMutex
		origins map[string]*versions.Origin
		shards  map[shardName]*Shard
		// dormant has the shards that the index names but whose origin is not
		// configured, and sources has their origins too.
		dormant map[shardName]*shardState
		sources map[string]uint32
		// dropped has the shards that have been dropped, until their last file is closed.
		dropped  map[shardName]*shardState
		timeline []stats.Sample
		traffic  []map[string]meter.Traffic // by origin, at the latest samples
	}
}

// loadGrace is how long Open waits for the index to load, so that a small cache
// is whole when it returns.
const loadGrace = 100 * time.Millisecond

// Open starts an engine, as warm as it was left.
func Open(cfg policies.Config, opts Options) (*Engine, error) {
	en := newEngine(opts)
	if _, err := en.assemble(cfg, false); err != nil {
		return nil, fmt.Errorf("open cache: %w", err)
	}
	var ctx context.Context
	ctx, en.stop = context.WithCancel(context.Background())
	en.keeper.Start()
	en.lifecycle.Start()
	en.background.Go(func() { en.upkeep(ctx) })
	en.background.Go(func() { en.uploader.Sweep(ctx) })

	grace, cancel := context.WithTimeout(ctx, loadGrace)
	defer cancel()
	_ = en.table.AwaitReady(grace)
	return en, nil
}

func newEngine(opts Options) *Engine {
	opts.Logger = cmp.Or(opts.Logger, slog.Default())
	en := &Engine{opts: opts}
	en.pins.pending = map[tiers.Name]*pendingPin{}
	en.mu.shards = map[shardName]*Shard{}
	en.mu.dormant = map[shardName]*shardState{}
	en.mu.dropped = map[shardName]*shardState{}
	en.mu.sources = map[string]uint32{}
	en.mu.origins = map[string]*versions.Origin{}
	return en
}

// assemble builds the cache's parts, from the bottom up, but starts none that
// would change its directories. With keepIndex set, a damaged index is an error.
func (en *Engine) assemble(given policies.Config, keepIndex bool) (summary workingset.Summary, err error) {
	cfg, stores, err := en.prepare(given)
	if err != nil {
		return summary, err
	}
	log := en.opts.Logger
	en.table, err = tiers.Open(tiers.Options{
		Dirs: cfg.Dirs, Existing: en.opts.existing, BlockSize: int64(cfg.BlockSize), Lock: cfg.Tier1.Lock,
		ReadOnly: en.opts.readOnly, Mapped: cfg.Tier1.Backing == "mapped", Logger: log,
		Probe: en.opts.Probe, Internal: en.opts.Knobs, Load: func(name tiers.Name) { en.keeper.Load(name) },
		Saved: func(name tiers.Name, part uint32) ([]byte, error) { return en.keeper.Record(name, part) },
	})
	if err != nil {
		return summary, err
	}
	home := cfg.Dirs
	if cfg.MetadataDir != "" {
		home = []string{cfg.MetadataDir}
	}
	if err = en.resize(cfg); err == nil {
		en.index, summary, err = workingset.Open(workingset.Options{Dirs: home, Keep: keepIndex, Logger: log, Internal: en.opts.Knobs})
	}
	if err != nil {
		return summary, errors.Join(err, en.table.Close())
	}
	en.admission = admission.New(en.table.Disks(), en.opts.Wanted, log)
	en.fetcher = fetch.New(en.table, en.admission, en.opts.Predict, log)
	en.lifecycle = lifecycle.New(lifecycle.Options{
		Table: en.table, Admission: en.admission, Orders: en.opts.Orders, Pins: summary.Pins,
		Download: en.download, Retain: en.retain, Reads: en.reads, Logger: log,
		SparesDisks: en.index.ReadOnly, // an eviction could not be saved
	})
	en.keeper = keeper.New(keeper.Options{
		Index: en.index, Table: en.table, Lifecycle: en.lifecycle, Owner: en.owner, Source: en.source, Cleared: func() { en.catalog.SaveAll() },
		Room: summary.Room, Crashed: summary.Crashed, Logger: log,
	})
	listings, _ := en.index.Listings() // if the index is damaged, loading the files will say so
	en.catalog = catalog.New(catalog.Options{Table: en.table, Edit: en.keeper.Edit, Reserved: commit.Reserved, Logger: log}, listings)
	en.versions = versions.New(versions.Options{Table: en.table, Fetcher: en.fetcher, Admission: en.admission, Listings: en.catalog, Logger: log})
	en.uploader = upload.New(upload.Options{
		Table: en.table, Admission: en.admission, Journal: en.keeper, Counters: &en.roster.Node, Origin: en.origin, Known: en.lifecycle.Known,
		Room: en.unpinnedCapacity, MakeIdleRoom: en.lifecycle.MakeIdleRoom, Announce: en.announce, Logger: log,
	}, summary.Uploads)
	en.commits = &commit.Node{
		Table: en.table, Lifecycle: en.lifecycle, Admission: en.admission, Keeper: en.keeper, Uploader: en.uploader, Catalog: en.catalog,
		Unpin: en.dropPin, TookOver: en.makeUp, Logger: log,
	}
	en.unheld = summary.Committed
	en.apply(cfg, stores)
	for _, shard := range summary.Written {
		_, _ = en.Shard(shard.Origin, shard.Key) // so that its retention goes on
	}
	return summary, nil
}

func (en *Engine) origin(name string) *versions.Origin {
	en.mu.RLock()
	defer en.mu.RUnlock()
	return en.mu.origins[name]
}

// download brings all of e into tier2.
func (en *Engine) download(ctx context.Context, e *tiers.Entry) error {
	h, err := en.origin(e.Name().Origin).OpenKnown(e, meter.Of(e.Owner()), fetch.Query)
	if err != nil {
		return err
	}
	defer h.Close()
	return h.Prefetch(ctx, 0, e.Object().Size)
}

func (en *Engine) upkeep(ctx context.Context) {
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for ticks := 0; ; ticks++ {
		if ticks%sampleEvery == 0 {
			en.sample()
		}
		if ticks == joinWithin && en.admission.Config().Cluster.On() && !en.hasJoined.Load() {
			en.opts.Logger.Warn("cluster is set, but this cache has not joined it", "remedy", "call cluster.Join; of the commands, only serve and mount do")
		}
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			en.lifecycle.Tick()
			en.admission.Check()
			en.fetcher.Sweep()
			en.versions.Sweep()
			en.reap()
		}
	}
}

// Close stops the cache, and saves its index.
func (en *Engine) Close() error {
	en.awaitMakeUp(en.Shards()...)
	if en.closed.Swap(true) {
		return fs.ErrClosed
	}
	done := make(chan error, 1)
	go func() { done <- en.shutDown() }()
	for waited, slow := time.Second, time.Duration(0); ; waited += time.Second {
		select {
		case err := <-done:
			return err
		case <-time.After(time.Second):
		}
		slow += time.Second
		if !slices.ContainsFunc(en.table.Disks(), admission.Disk.Slow) {
			slow = 0
		}
		if slow >= closePatience || waited >= closeLimit {
			// The shutdown may be stuck before it has come to these.
			en.uploader.Stop()
			en.catalog.Stop()
			en.fetcher.Stop()
			en.versions.Stop()
			return fmt.Errorf("close cache: a disk has not answered for %v: %w", waited, os.ErrDeadlineExceeded)
		}
	}
}

// Close waits closePatience for a disk that stays slow, and closeLimit in any case.
const closePatience, closeLimit = 15 * time.Second, 2 * time.Minute

func (en *Engine) shutDown() error {
	en.stop()
	en.keeper.StopLoading()
	en.lifecycle.Close()
	en.reloading.Lock()
	defer en.reloading.Unlock()
	var stopping sync.WaitGroup
	for _, s := range en.Shards() {
		stopping.Go(s.commits.Stop)
	}
	stopping.Wait()
	en.uploader.Close()
	if fleet := en.joined(); fleet != nil { // not before the last write has been announced
		fleet.Stop()
	}
	en.catalog.Close()
	en.fetcher.Stop()
	en.versions.Close()
	en.fetcher.Close()
	en.background.Wait()
	en.keeper.Close()
	return en.release()
}

// release gives up the cache's memory, connections and directories.
func (en *Engine) release() error {
	for name, o := range en.mu.origins {
		en.closeStore(name, o.Store())
	}
	return errors.Join(en.index.Close(), en.table.Close())
}

// RunLifecycle makes a lifecycle run now, after any that is under way.
func (en *Engine) RunLifecycle(ctx context.Context) error {
	err := en.lifecycle.Run(ctx)
	if err == nil {
		en.retain(ctx)
	}
	return err
}

// Sync waits until the start is complete, no block is being downloaded or written, and the index is on disk.
func (en *Engine) Sync(ctx context.Context) error {
	if en.closed.Load() {
		return fs.ErrClosed
	}
	if err := errors.Join(en.keeper.AwaitWarm(ctx), en.uploader.AwaitAllKept(ctx), en.fetcher.Wait(ctx)); err != nil {
		return err
	}
	return en.keeper.SyncWithin(ctx, time.Minute)
}

// Ready reports whether the cache is open, and has loaded its index and checked it against the disk.
func (en *Engine) Ready() bool { return !en.closed.Load() && en.table.Ready() }
