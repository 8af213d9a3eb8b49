// Package enginetest wires the engine's parts as the root package does, so that
// each can be tested beside its code, on real files and a real index.
package enginetest

import (
	"context"
	"sync"
	"testing"

	"github.com/tiercache/tiercache/admission"
	"github.com/tiercache/tiercache/internal/engine/catalog"
	"github.com/tiercache/tiercache/internal/engine/commit"
	"github.com/tiercache/tiercache/internal/engine/fetch"
	"github.com/tiercache/tiercache/internal/engine/keeper"
	"github.com/tiercache/tiercache/internal/engine/upload"
	"github.com/tiercache/tiercache/internal/meter"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/lifecycle"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
	"github.com/tiercache/tiercache/workingset"
)

// Block is the size of an Engine's blocks.
const Block = 64 << 10

// An Engine has one writable origin, "o", and one shard, which is all of that.
type Engine struct {
	commit.Node
	Fetcher  *fetch.Fetcher
	Tree     catalog.Tree
	Origin   *fetch.Origin
	Counters *meter.Counters
	// Close is also called when the test ends.
	Close func()
}

// Open returns a ready engine on dir, with room for 64 blocks on disk and 8 in memory.
func Open(t *testing.T, dir string, store remote.Store) *Engine {
	e := &Engine{Counters: &meter.Counters{Origin: "o"}}
	cfg := policies.Default()
	cfg.BlockSize, cfg.Origins["o"] = Block, policies.Origin{Writable: true}.WithDefaults()
	index, summary, err := workingset.Open(workingset.Options{Dirs: []string{dir}, Logger: kit.Quiet})
	kit.Check(t, err)
	e.Table, err = tiers.Open(tiers.Options{
		Dirs: []string{dir}, BlockSize: Block, Logger: kit.Quiet, Load: func(name tiers.Name) { e.Keeper.Load(name) },
		Saved: func(name tiers.Name, part uint32) ([]byte, error) { return e.Keeper.Record(name, part) },
		Probe: func(string) (admission.Usage, error) { return admission.Usage{Free: 1 << 40}, nil },
	})
	kit.Check(t, err)
	e.Table.SetCapacity(tiers.Tier1, 8*Block)
	e.Table.SetCapacity(tiers.Tier2, 65*Block)
	e.Logger, e.Admission = kit.Quiet, admission.New(e.Table.Disks(), nil, kit.Quiet)
	e.Fetcher = fetch.New(e.Table, e.Admission, nil, kit.Quiet)
	e.Lifecycle = lifecycle.New(lifecycle.Options{Table: e.Table, Admission: e.Admission, Logger: kit.Quiet})
	e.Keeper = keeper.New(keeper.Options{
		Index: index, Table: e.Table, Lifecycle: e.Lifecycle, Room: summary.Room, Logger: kit.Quiet, Source: func(string) uint32 { return 1 },
		Owner: func(tiers.Name, uint32) (tiers.Account, bool, bool) { return e.Counters.Account(), true, true },
	})
	listings, err := index.Listings()
	kit.Check(t, err)
	names := catalog.New(catalog.Options{Table: e.Table, Edit: e.Keeper.Edit, Reserved: commit.Reserved, Logger: kit.Quiet}, listings)
	names.Configure(int64(cfg.Tier3.Listings), map[string]uint32{"o": 1})
	e.Fetcher.SetNames(names)
	e.Origin = e.Fetcher.NewOrigin("o", store, cfg.Origins["o"])
	e.Tree = names.Tree(e.Origin, e.Counters)
	e.Uploader = upload.New(upload.Options{
		Table: e.Table, Admission: e.Admission, Journal: e.Keeper, Known: e.Lifecycle.Known, Logger: kit.Quiet,
		Origin: func(string) *fetch.Origin { return e.Origin }, Room: func() int64 { return 64 * Block },
	}, summary.Uploads)
	e.Admission.Configure(&cfg)
	e.Lifecycle.Configure(&cfg)
	e.Keeper.Start()
	kit.Check(t, e.Keeper.AwaitWarm(t.Context()))
	e.Close = sync.OnceFunc(func() {
		e.Uploader.Close()
		names.Close()
		kit.Check(t, e.Fetcher.Wait(context.Background()))
		kit.Check(t, e.Keeper.Check())
		e.Lifecycle.Close()
		e.Fetcher.Close()
		e.Keeper.Close()
		kit.Check(t, index.Close())
		kit.Check(t, e.Table.Close())
	})
	t.Cleanup(e.Close)
	return e
}

// Target returns where the file key is written to.
func (e *Engine) Target(key string) upload.Target {
	return upload.Target{Origin: e.Origin, Key: key, Counters: e.Counters}
}

// Write creates a file.
func (e *Engine) Write(ctx context.Context, key string, data []byte) error {
	w, err := e.Uploader.Create(ctx, e.Target(key), true)
	if err != nil {
		return err
	}
	defer w.Abort()
	if _, err := w.WriteAt(data, 0); err != nil {
		return err
	}
	return w.Close(ctx)
}

// Read returns n bytes of a file, from off. Nothing is read ahead.
func (e *Engine) Read(ctx context.Context, key string, off, n int) ([]byte, error) {
	h, err := e.Origin.Open(ctx, key, e.Counters, fetch.Random)
	if err != nil {
		return nil, err
	}
	defer h.Close()
	p := make([]byte, n)
	_, err = h.ReadAt(ctx, p, int64(off))
	return p, err
}
