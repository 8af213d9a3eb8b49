package cache_test

import (
	"context"
	"errors"

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/admission"
	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/internal/vfs"
	"github.com/tiercache/tiercache/tiers"
)

func engineOf(c *tiercache.Cache) *engine.Engine { return (*engine.Engine)(c) }

// withFS lets a test fail disk operations and fake the disk's usage.
func withFS(fs *vfs.FS) tiercache.Option {
	return func(s *engine.Options) {
		s.Fault, s.Probe = fs.Fault, func(dir string) (admission.Usage, error) {
			u, err := fs.Usage(dir)
			return admission.Usage(u), err
		}
	}
}

// checkBooks runs the consistency checker on an idle cache.
func checkBooks(c *tiercache.Cache) error { return engineOf(c).Parts().Keeper.Check() }

// settle is Sync without the index, whose fsync would slow the tests.
func settle(ctx context.Context, c *tiercache.Cache) error {
	p := engineOf(c).Parts()
	return errors.Join(p.Keeper.AwaitWarm(ctx), p.Fetcher.Wait(ctx))
}

// tierOf returns the fastest tier that has a block, from 1 to 3.
func tierOf(c *tiercache.Cache, origin, key string, block int64) int {
	e := engineOf(c).Parts().Table.Lookup(tiers.Name{Origin: origin, Key: key})
	if e == nil {
		return 3
	}
	defer e.Close()
	return int(e.Where(block)) + 1
}

// dropBlocks evicts a file's blocks, but leaves its checksums.
func dropBlocks(c *tiercache.Cache, origin, key string) {
	e := engineOf(c).Parts().Table.Lookup(tiers.Name{Origin: origin, Key: key})
	defer e.Close()
	e.Discard(tiers.CauseManual)
}
