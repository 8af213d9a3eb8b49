package tiercache

import (
	"context"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/tiercache/tiercache/stats"
)

// Stats is a snapshot of the counters of a [Cache] or a [Shard].
type Stats = stats.Stats

// FileStatus is what the cache holds and knows of one file.
type FileStatus = stats.FileStatus

// Activity is what happened to a file's blocks in one minute.
type Activity = stats.Activity

// A BlockRun is consecutive blocks whose fastest tier is the same.
type BlockRun = stats.BlockRun

// Stats returns the node's stats: the sum of its shards', dropped ones included.
func (c *Cache) Stats() Stats { return c.engine().Stats() }

// Stats returns the shard's stats.
func (s *Shard) Stats() Stats { return s.engine().Stats() }

// Collector returns the cache's Prometheus metrics. The first hundred shards to
// be used have series of their own, and the rest share those labelled "(other)".
// To register two caches together, tell them apart with [prometheus.WrapRegistererWith].
func (c *Cache) Collector() prometheus.Collector { return c.engine().Collector() }

// Inspect describes a file, and counts as no use of it. It asks the origin only
// about a file that the cache does not know.
func (s *Shard) Inspect(ctx context.Context, name string) (FileStatus, error) {
	return s.engine().Inspect(ctx, s.engine().Resolve(name))
}
