package engine

import (
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/tiercache/tiercache/internal/engine/versions"
	"github.com/tiercache/tiercache/internal/meter"
	"github.com/tiercache/tiercache/internal/metrics"
	"github.com/tiercache/tiercache/stats"
	"github.com/tiercache/tiercache/tiers"
)

const (
	// The timeline has a sample every sampleEvery seconds, for an hour.
	sampleEvery = 5
	maxSamples  = 3600/sampleEvery + 1
)

// Stats returns the node's stats: the sum of its shards', dropped ones included.
func (en *Engine) Stats() stats.Stats {
	s := en.withNode(en.roster.Sum())
	s.Fronts = en.fronts.Snapshot()
	if fleet := en.joined(); fleet != nil {
		fleet.Describe(&s.Cluster)
	}
	s.HitRatioCurve = en.lifecycle.Curve(s.Tier1.Hits + s.Tier1.Misses)
	return s
}

// Stats returns the shard's stats.
func (s *Shard) Stats() stats.Stats { return s.engine.withNode(meter.Sum(&s.counters)) }

// withNode adds the figures that are always the node's.
func (en *Engine) withNode(s stats.Stats) stats.Stats {
	s.Tier1.CapacityBytes = en.table.Space(tiers.Tier1).Capacity
	s.Tier2.CapacityBytes = en.table.Space(tiers.Tier2).Capacity
	s.Lifecycle, s.Quotas = en.lifecycle.Snapshot(), en.lifecycle.Quotas()
	en.admission.Snapshot(&s.Admission)
	s.Admission.UnguardedOrigins = en.uploader.Unguarded()
	s.Admission.WriteQueueBytes = en.fetcher.Queued()
	return s
}

func (en *Engine) reads() int64 {
	s := en.roster.Sum()
	return s.Tier1.Hits + s.Tier1.Misses
}

// Collector returns the cache's Prometheus metrics.
func (en *Engine) Collector() prometheus.Collector {
	return metrics.NewCollector(func() (stats.Stats, []stats.Shard) { return en.Stats(), en.roster.Series() })
}

// Timeline returns the node's main counters as they were every five seconds of
// the last hour, oldest first, and as they are now.
func (en *Engine) Timeline() []stats.Sample {
	now := meter.Sample(en.roster.Sum(), time.Now())
	en.mu.RLock()
	defer en.mu.RUnlock()
	return append(slices.Clone(en.mu.timeline), now)
}

func (en *Engine) sample() {
	now := meter.Sample(en.roster.Sum(), time.Now())
	en.mu.Lock()
	defer en.mu.Unlock()
	en.mu.timeline = append(en.mu.timeline[max(len(en.mu.timeline)+1-maxSamples, 0):], now)
}

// Traffic returns the counters of the fronts.
func (en *Engine) Traffic() *meter.Fronts { return &en.fronts }

// Unchanging returns the prefixes whose confirmations have cost time and never found a change, the dearest first.
func (en *Engine) Unchanging() []versions.Prefix { return en.versions.Unchanging() }
