package origin

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
)

// A Priority is that of one download. It starts in the background, and is
// hurried once a reader waits for it.
type Priority struct{ urgent atomic.Bool }

// The priorities of the requests that bring no bytes. A confirmation is all that stands between a reader and cached data.
var asking, confirming = urgently(), urgently()

// IsUrgent reports whether a reader waits for the download.
func (p *Priority) IsUrgent() bool { return p.urgent.Load() }

// A gate bounds the requests under way at once. Background work leaves a quarter of the slots, and
// readers' misses an eighth. Confirmations go before both, until they have half of the slots.
type gate struct {
	mu           sync.Mutex
	slots, taken int
	confirming   int // of those taken
	waiting      []*waiter
}

type waiter struct {
	priority *Priority
	admitted chan struct{}
}

// setSlots changes how many requests may be under way.
func (g *gate) setSlots(n int) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.slots = n
	g.admitLocked()
}

// hurry makes p urgent.
func (g *gate) hurry(p *Priority) {
	if !p.urgent.Swap(true) {
		g.mu.Lock()
		defer g.mu.Unlock()
		g.admitLocked()
	}
}

// enter waits for a slot. After a success the caller must call leave.
func (g *gate) enter(ctx context.Context, p *Priority) error {
	w := &waiter{p, make(chan struct{})}
	g.mu.Lock()
	g.waiting = append(g.waiting, w)
	g.admitLocked()
	g.mu.Unlock()
	select {
	case <-w.admitted:
		return nil
	case <-ctx.Done():
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if i := slices.Index(g.waiting, w); i >= 0 {
		g.waiting = slices.Delete(g.waiting, i, i+1)
		return context.Cause(ctx)
	}
	return nil
}

// tryEnter takes a slot for a reader's miss, if one is free. After a success the caller must call leave.
func (g *gate) tryEnter() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.taken >= g.slots-g.slots/8 {
		return false
	}
	g.taken++
	return true
}

// leave frees a slot that was taken with priority p, which is nil after tryEnter.
func (g *gate) leave(p *Priority) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.taken--
	if p == confirming {
		g.confirming--
	}
	g.admitLocked()
}

// nextLocked returns the waiter whose turn it is, and how many slots it must leave free.
func (g *gate) nextLocked() (i, spare int) {
	i = slices.IndexFunc(g.waiting, func(w *waiter) bool { return w.priority == confirming })
	if i >= 0 && 2*g.confirming < g.slots {
		return i, 0
	}
	i = slices.IndexFunc(g.waiting, func(w *waiter) bool { return w.priority.IsUrgent() })
	if i >= 0 {
		return i, g.slots / 8
	}
	return 0, g.slots / 4
}

func (g *gate) admitLocked() {
	for len(g.waiting) > 0 && g.taken < g.slots {
		i, spare := g.nextLocked()
		if g.taken >= g.slots-spare {
			return
		}
		g.taken++
		if g.waiting[i].priority == confirming {
			g.confirming++
		}
		close(g.waiting[i].admitted)
		g.waiting = slices.Delete(g.waiting, i, i+1)
	}
}
