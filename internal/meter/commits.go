package meter

import (
	"sync/atomic"
	"time"

	"github.com/tiercache/tiercache/stats"
)

// CommitCounters are the live form of [stats.Commits].
type CommitCounters struct {
	Generation                          atomic.Int64
	Own                                 atomic.Bool // this node made that generation
	Primaries, Fenced, Replicas, Leases atomic.Int64
	Latency                             Histogram
	Conflicts, LagNanos                 atomic.Int64
	PendingFiles, PendingBytes          atomic.Int64
	CommittedBytes, GarbageBytes        atomic.Int64
}

func (c *CommitCounters) role() string {
	switch {
	case c.Primaries.Load() > 0:
		return "primary"
	case c.Fenced.Load() > 0:
		return "fenced"
	case c.Replicas.Load() > 0:
		return "replica"
	case c.Generation.Load() == 0:
		return ""
	case c.Own.Load():
		return "writer"
	}
	return "reader"
}

func sumCommits(shards []*Counters) (s stats.Commits) {
	for _, shard := range shards {
		c := &shard.Commits
		s.Primaries += c.Primaries.Load()
		s.Replicas += c.Replicas.Load()
		s.Leases += c.Leases.Load()
		s.Conflicts += c.Conflicts.Load()
		s.LagSeconds = max(s.LagSeconds, time.Duration(c.LagNanos.Load()).Seconds())
		s.PendingFiles += c.PendingFiles.Load()
		s.PendingBytes += c.PendingBytes.Load()
		s.CommittedBytes += c.CommittedBytes.Load()
		s.GarbageBytes += c.GarbageBytes.Load()
	}
	s.Latency = sumLatencies(shards, func(c *Counters) *Histogram { return &c.Commits.Latency })
	if len(shards) == 1 {
		s.Role, s.Generation = shards[0].Commits.role(), shards[0].Commits.Generation.Load()
	}
	return s
}
