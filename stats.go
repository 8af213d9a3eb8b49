package tiercache

import (
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/tiercache/tiercache/internal/meter"
	"github.com/tiercache/tiercache/internal/tiers"
	"github.com/tiercache/tiercache/stats"
)

// Stats is a snapshot of the counters of a [Cache] or a [Shard].
type Stats = stats.Stats

const (
	// maxShardSeries is how many shards have metrics of their own.
	maxShardSeries = 100
	// The timeline has a sample every sampleEvery seconds, for an hour.
	sampleEvery = 5
	maxSamples  = 3600/sampleEvery + 1
)

// counters returns those of every shard, in the order in which the shards were first used.
func (c *Cache) counters() []*meter.Counters {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return slices.Clip(c.mu.counters)
}

// Stats returns the node's stats: the sum of its shards'.
func (c *Cache) Stats() Stats { return c.nodeStats(c.counters()) }

func (c *Cache) nodeStats(counters []*meter.Counters) Stats {
	s := c.snapshot(counters...)
	s.HitRatioCurve = c.lifecycle.Curve(s.Tier1.Hits + s.Tier1.Misses)
	return s
}

// Stats returns the shard's stats.
func (s *Shard) Stats() Stats { return s.cache.snapshot(&s.counters) }

func (c *Cache) snapshot(counters ...*meter.Counters) Stats {
	s := meter.Sum(counters...)
	s.Tier1.CapacityBytes = c.table.Capacity(tiers.Tier1)
	s.Tier2.CapacityBytes = c.table.Capacity(tiers.Tier2)
	s.Lifecycle = c.lifecycle.Snapshot()
	c.admission.Snapshot(&s.Admission)
	s.Admission.WriteQueueBytes = c.fetcher.Queued()
	return s
}

func (c *Cache) reads() int64 {
	s := meter.Sum(c.counters()...)
	return s.Tier1.Hits + s.Tier1.Misses
}

// Collector returns the cache's Prometheus metrics. The first hundred shards to
// be used have series of their own, and the rest share those labelled "(other)".
// To register two caches together, tell them apart with [prometheus.WrapRegistererWith].
func (c *Cache) Collector() prometheus.Collector {
	return meter.NewCollector(func() (Stats, []stats.Shard) {
		all := c.counters()
		var shards []stats.Shard
		for _, counters := range all[:min(len(all), maxShardSeries)] {
			shards = append(shards, stats.Shard{Origin: counters.Origin, Prefix: counters.Shard, Stats: meter.Sum(counters)})
		}
		if len(all) > maxShardSeries {
			shards = append(shards, stats.Shard{Origin: "(other)", Prefix: "(other)", Stats: meter.Sum(all[maxShardSeries:]...)})
		}
		return c.nodeStats(all), shards
	})
}

// Timeline returns the node's main counters as they were every five seconds of
// the last hour, oldest first, and as they are now.
func (c *Cache) Timeline() []stats.Sample {
	now := meter.Sample(meter.Sum(c.counters()...), time.Now())
	c.mu.RLock()
	defer c.mu.RUnlock()
	return append(slices.Clone(c.mu.timeline), now)
}

func (c *Cache) sample() {
	now := meter.Sample(meter.Sum(c.counters()...), time.Now())
	c.mu.Lock()
	defer c.mu.Unlock()
	c.mu.timeline = append(c.mu.timeline[max(len(c.mu.timeline)+1-maxSamples, 0):], now)
}
