package meter

import (
	"math/bits"
	"sync/atomic"
	"time"

	"github.com/tiercache/tiercache/stats"
)

// The buckets of a latency double from 1 ms to 16 s; a last takes the rest.
const latencyBuckets = 15

func latencyBound(bucket int) float64 { return float64(int(1)<<bucket) / 1000 }

// A Histogram counts latencies. The zero value is ready for use.
type Histogram struct {
	counts [latencyBuckets + 1]atomic.Int64
	nanos  atomic.Int64
}

// Observe counts one latency.
func (h *Histogram) Observe(d time.Duration) {
	h.counts[min(bits.Len64(uint64(max(d-1, 0)/time.Millisecond)), latencyBuckets)].Add(1)
	h.nanos.Add(int64(d))
}

func sumLatencies(shards []*Counters, which func(*Counters) *Histogram) stats.Latency {
	l := stats.Latency{Buckets: make(map[float64]uint64, latencyBuckets)}
	var counts [latencyBuckets + 1]int64
	for _, c := range shards {
		for i := range counts {
			counts[i] += which(c).counts[i].Load()
		}
		l.SumSeconds += float64(which(c).nanos.Load()) / 1e9
	}
	for i, n := range counts {
		l.Count += n
		if i < latencyBuckets {
			l.Buckets[latencyBound(i)] = uint64(l.Count)
		}
	}
	l.P50Seconds, l.P99Seconds = atRank(counts[:], 0.5*float64(l.Count)), atRank(counts[:], 0.99*float64(l.Count))
	return l
}

func atRank(counts []int64, rank float64) float64 {
	lower := 0.0
	for i, n := range counts {
		if n > 0 && rank <= float64(n) {
			return lower + (latencyBound(i)-lower)*rank/float64(n)
		}
		rank, lower = rank-float64(n), latencyBound(i)
	}
	return 0
}
