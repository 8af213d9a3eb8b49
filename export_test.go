package tiercache

import (
	"cmp"
	"context"
	"errors"

	"github.com/tiercache/tiercache/internal/meter"

	"github.com/tiercache/tiercache/internal/vfs"
	"github.com/tiercache/tiercache/tiers"
)

// WithFS lets a test fail disk operations and fake the disk's usage.
func WithFS(fs *vfs.FS) Option { return func(o *options) { o.fs = fs } }

// WithLimits shrinks the bounds that have no YAML key; 0 leaves one as it is.
func WithLimits(descriptors, mappings int, remembered int64) Option {
	return func(o *options) {
		o.maxDescriptors = cmp.Or(descriptors, o.maxDescriptors)
		o.maxMappings = cmp.Or(mappings, o.maxMappings)
		o.maxRemembered = cmp.Or(remembered, o.maxRemembered)
	}
}

// Check runs the consistency checker on an idle cache.
func (c *Cache) Check() error {
	return errors.Join(c.keeper.Sync(), c.table.CheckBooks(), c.keeper.CheckIndex())
}

// Settle is Sync without the index, whose fsync would slow the tests.
func (c *Cache) Settle(ctx context.Context) error {
	return errors.Join(c.keeper.AwaitWarm(ctx), c.fetcher.Wait(ctx))
}

// TierOf returns the fastest tier that has a block, from 1 to 3.
func (c *Cache) TierOf(origin, key string, block int64) int {
	e := c.table.Open(tiers.Name{Origin: origin, Key: key})
	if e == nil {
		return 3
	}
	defer e.Close()
	return int(e.Where(block)) + 1
}

// DropBlocks evicts a file's blocks, but leaves its checksums.
func (c *Cache) DropBlocks(origin, key string) {
	e := c.table.Open(tiers.Name{Origin: origin, Key: key})
	defer e.Close()
	e.Discard(meter.CauseManual)
}
