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
	s.Origins, s.HitRatioCurve = en.originHealth(), en.curve(s)
	return s
}

// curve is that of the reads of stored blocks, less the last hour's share of reads that no capacity would have served.
func (en *Engine) curve(s stats.Stats) []stats.CurvePoint {
	var then stats.Sample
	en.mu.RLock()
	if len(en.mu.timeline) == maxSamples {
		then = en.mu.timeline[0]
	}
	en.mu.RUnlock()
	reads := s.Tier1.Hits + s.Tier1.Misses - then.Tier1Hits - then.Tier2Hits - then.Misses
	bypassed := float64(s.Admission.BypassedReads-then.BypassedReads) / float64(max(reads, 1))
	points := en.lifecycle.Curve(storedReads(s))
	for i := range points {
		points[i].HitRatio *= max(1-bypassed, 0)
	}
	return points
}

func storedReads(s stats.Stats) int64 {
	return s.Tier1.Hits + s.Tier1.Misses - s.Admission.BypassedReads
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

func (en *Engine) reads() int64 { return storedReads(en.roster.Sum()) }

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
	now, traffic := meter.Sample(en.roster.Sum(), time.Now()), en.roster.ByOrigin()
	en.mu.Lock()
	defer en.mu.Unlock()
	en.mu.traffic = append(en.mu.traffic[max(len(en.mu.traffic)+1-judgedSamples, 0):], traffic)
	en.mu.timeline = append(en.mu.timeline[max(len(en.mu.timeline)+1-maxSamples, 0):], now)
}

// Traffic returns the counters of the fronts.
func (en *Engine) Traffic() *meter.Fronts { return &en.fronts }

// Unchanging returns the prefixes whose confirmations have cost time and never found a change, the dearest first.
func (en *Engine) Unchanging() []versions.Prefix { return en.versions.Unchanging() }
