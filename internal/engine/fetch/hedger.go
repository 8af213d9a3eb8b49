package fetch

import (
	"slices"
	"sync"
	"time"
)

const (
	// minHedgeDelay and minPause keep a scheduling hiccup from passing for a stall.
	minHedgeDelay = 50 * time.Millisecond
	minPause      = 500 * time.Millisecond

	minSamples = 8
	// Each reply earns a tenth of a hedge, and at most maxHedges are saved up,
	// so an origin that is slow for everyone gets little extra load.
	repliesPerHedge = 10
	maxHedges       = 10
)

// A hedger knows how soon an origin has lately begun to answer, and keeps the
// budget for second requests.
type hedger struct {
	mu      sync.Mutex
	recent  [64]time.Duration // a ring
	samples int
	slow    time.Duration
	credit  int // in replies
}

func (h *hedger) observe(latency time.Duration) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.recent[h.samples%len(h.recent)] = latency
	h.samples++
	h.credit = min(h.credit+1, maxHedges*repliesPerHedge)
	if h.samples%minSamples == 0 {
		ring := h.recent
		sorted := ring[:min(h.samples, len(ring))]
		slices.Sort(sorted)
		h.slow = max(2*sorted[len(sorted)*9/10-1], minHedgeDelay)
	}
}

// delay returns how long a request may take before it counts as slow: twice
// the 90th percentile. It is 0 until there are samples to judge by.
func (h *hedger) delay() time.Duration {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.slow
}

// take spends one hedge, if there is any credit.
func (h *hedger) take() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.credit <= 0 {
		return false
	}
	h.credit -= repliesPerHedge
	return true
}
