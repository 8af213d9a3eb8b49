package tiercache

import (
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/tiercache/tiercache/internal/meter"
	"github.com/tiercache/tiercache/stats"
	"github.com/tiercache/tiercache/tiers"
)

// Stats is a snapshot of the counters of a [Cache] or a [Shard].
type Stats = stats.Stats

const (
	// The timeline has a sample every sampleEvery seconds, for an hour.
	sampleEvery = 5
	maxSamples  = 3600/sampleEvery + 1
)

// Stats returns the node's stats: the sum of its shards', dropped ones included.
func (c *Cache) Stats() Stats {
	s := c.withNode(c.roster.Sum())
	s.Fronts = c.fronts.Snapshot()
	s.HitRatioCurve = c.lifecycle.Curve(s.Tier1.Hits + s.Tier1.Misses)
	return s
}

// Stats returns the shard's stats.
func (s *Shard) Stats() Stats { return s.cache.withNode(meter.Sum(&s.counters)) }

// withNode adds the figures that are always the node's.
func (c *Cache) withNode(s Stats) Stats {
	s.Tier1.CapacityBytes = c.table.Space(tiers.Tier1).Capacity
	s.Tier2.CapacityBytes = c.table.Space(tiers.Tier2).Capacity
	s.Lifecycle = c.lifecycle.Snapshot()
	c.admission.Snapshot(&s.Admission)
	s.Admission.UnguardedOrigins = c.uploader.Unguarded()
	s.Admission.WriteQueueBytes = c.fetcher.Queued()
	return s
}

func (c *Cache) reads() int64 {
	s := c.roster.Sum()
	return s.Tier1.Hits + s.Tier1.Misses
}

// Collector returns the cache's Prometheus metrics. The first hundred shards to
// be used have series of their own, and the rest share those labelled "(other)".
// To register two caches together, tell them apart with [prometheus.WrapRegistererWith].
func (c *Cache) Collector() prometheus.Collector {
	return meter.NewCollector(func() (Stats, []stats.Shard) { return c.Stats(), c.roster.Series() })
}

// Timeline returns the node's main counters as they were every five seconds of
// the last hour, oldest first, and as they are now.
//
// It is exported for the daemon, whose dashboard draws it.
func (c *Cache) Timeline() []stats.Sample {
	now := meter.Sample(c.roster.Sum(), time.Now())
	c.mu.RLock()
	defer c.mu.RUnlock()
	return append(slices.Clone(c.mu.timeline), now)
}

func (c *Cache) sample() {
	now := meter.Sample(c.roster.Sum(), time.Now())
	c.mu.Lock()
	defer c.mu.Unlock()
	c.mu.timeline = append(c.mu.timeline[max(len(c.mu.timeline)+1-maxSamples, 0):], now)
}
