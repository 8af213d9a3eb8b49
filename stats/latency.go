package stats

import (
	"math/bits"
	"sync/atomic"
	"time"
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

// Latency describes the time from a download's request to its first byte. The
// percentiles are estimated from buckets that double in width.
type Latency struct {
	Count      int64   `json:"count"`
	SumSeconds float64 `json:"sum_seconds"`
	P50Seconds float64 `json:"p50_seconds"`
	P99Seconds float64 `json:"p99_seconds"`

	counts [latencyBuckets + 1]int64
}

func (l *Latency) add(h *Histogram) {
	for i := range h.counts {
		n := h.counts[i].Load()
		l.counts[i] += n
		l.Count += n
	}
	l.SumSeconds += float64(h.nanos.Load()) / 1e9
}

func (l *Latency) quantile(q float64) float64 {
	rank, lower := q*float64(l.Count), 0.0
	for i, n := range l.counts {
		if n > 0 && rank <= float64(n) {
			return lower + (latencyBound(i)-lower)*rank/float64(n)
		}
		rank, lower = rank-float64(n), latencyBound(i)
	}
	return 0
}
