package origin

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tiercache/tiercache/internal/engine/retry"
)

const (
	// minHedgeDelay and minPause keep a scheduling hiccup from passing for a stall.
	minHedgeDelay = 50 * time.Millisecond
	minPause      = 500 * time.Millisecond

	// minSamples is how many latencies pass between two estimates of the percentile, which each cost a sort.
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

// hedged sends a request into first. If that is slower than its recent peers, and the origin has
// a connection to spare, it sends again into a second reply. It returns the reply that
// is answered first. If neither is, the error is that of the first.
func (o *Origin) hedged(ctx context.Context, h *hedger, first *Reply, send, again func(*Reply) error) (*Reply, error) {
	type outcome struct {
		reply *Reply
		err   error
	}
	var winner atomic.Pointer[outcome]
	second := o.newReply(first.parent, first.counters)
	race := func(r, rival *Reply, send func(*Reply) error) error {
		defer r.endWith(ctx)()
		sent := time.Now()
		err := r.explain(send(r))
		won := (err == nil || retry.Answered(err)) && winner.CompareAndSwap(nil, &outcome{r, err})
		if won {
			h.observe(time.Since(sent))
			rival.cancel(nil)
		}
		if !won || err != nil {
			r.Close()
		}
		return err
	}
	finish := func() { second.cancel(nil) }
	if delay := h.delay(); delay > 0 {
		done := make(chan struct{})
		timer := time.AfterFunc(delay, func() {
			defer close(done)
			if !second.tryEnter() || !h.take() {
				second.Close()
				return
			}
			second.counters.Hedges.Add(1)
			_ = race(second, first, again)
		})
		finish = func() {
			if timer.Stop() {
				second.cancel(nil)
			} else {
				<-done
			}
		}
	}
	err := race(first, second, send)
	finish()
	if w := winner.Load(); w != nil {
		return w.reply, w.err
	}
	return nil, err
}
