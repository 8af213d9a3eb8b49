// Package enginetest opens a small engine, so that each of its parts can
// be tested beside its code, on real files and a real index.
package enginetest

import (
	"context"
	"sync"
	"testing"

	"github.com/tiercache/tiercache/admission"
	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/internal/engine/catalog"
	"github.com/tiercache/tiercache/internal/engine/fetch"
	"github.com/tiercache/tiercache/internal/engine/upload"
	"github.com/tiercache/tiercache/internal/engine/versions"
	"github.com/tiercache/tiercache/internal/meter"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote"
)

// Block is the size of an Engine's blocks.
const Block = 64 << 10

// An Engine has one writable origin, "o", and one shard, which is all of that.
type Engine struct {
	engine.Parts
	Shard    *engine.Shard
	Tree     catalog.Tree
	Origin   *versions.Origin
	Counters *meter.Counters
	// Close is also called when the test ends.
	Close func()
}

// Open returns a ready engine on dir, with room for 64 blocks on disk and 8 in memory.
func Open(t *testing.T, dir string, store remote.Store) *Engine {
	cfg := policies.Default()
	cfg.Dirs, cfg.BlockSize, cfg.Origins["o"] = []string{dir}, Block, policies.Origin{Writable: true}
	cfg.Tier1.Capacity, cfg.Tier2.Capacity = policies.Amount{Bytes: 8 * Block}, policies.Amount{Bytes: 65 * Block}
	en, err := engine.Open(cfg, engine.Options{
		Stores: map[string]remote.Store{"o": store}, Logger: kit.Quiet,
		Probe: func(string) (admission.Usage, error) { return admission.Usage{Free: 1 << 40}, nil },
	})
	kit.Check(t, err)
	shard, err := en.Shard("o", "")
	kit.Check(t, err)
	e := &Engine{Parts: en.Parts(), Shard: shard, Tree: shard.Tree(), Origin: shard.Source(), Counters: shard.Counters()}
	kit.Check(t, e.Keeper.AwaitWarm(t.Context()))
	e.Close = sync.OnceFunc(func() {
		kit.Check(t, e.Fetcher.Wait(context.Background()))
		kit.Check(t, e.Keeper.Check())
		kit.Check(t, en.Close())
	})
	t.Cleanup(e.Close)
	return e
}

// Configure gives the origin those settings. It stays writable.
func (e *Engine) Configure(cfg policies.Origin) {
	cfg.Writable = true
	e.Origin.Configure(e.Origin.Store(), cfg.WithDefaults())
}

// Target returns where the file key is written to.
func (e *Engine) Target(key string) upload.Target {
	return upload.Target{Origin: e.Origin, Key: key, Counters: e.Counters}
}

// Write creates a file.
func (e *Engine) Write(ctx context.Context, key string, data []byte) error {
	w, err := e.Uploader.Create(ctx, e.Target(key), upload.KeepAlways)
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
	h, err := e.Shard.Open(ctx, key, engine.OpenOptions{Intent: fetch.Random})
	if err != nil {
		return nil, err
	}
	defer h.Close()
	p := make([]byte, n)
	_, err = h.ReadAtContext(ctx, p, int64(off))
	return p, err
}
