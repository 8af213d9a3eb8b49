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

// IsUrgent reports whether a reader waits for the download.
func (p *Priority) IsUrgent() bool { return p.urgent.Load() }

// A gate bounds the downloads under way at once. Readers go first, and
// background work leaves a quarter of the slots to them.
type gate struct {
	mu           sync.Mutex
	slots, taken int
	waiting      []*waiter
}

type waiter struct {
	priority *Priority
	admitted chan struct{}
}

// setSlots changes how many downloads may be under way.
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

// tryEnter takes a slot if one is free.
func (g *gate) tryEnter() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.taken >= g.slots {
		return false
	}
	g.taken++
	return true
}

// leave frees a slot.
func (g *gate) leave() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.taken--
	g.admitLocked()
}

func (g *gate) admitLocked() {
	for len(g.waiting) > 0 && g.taken < g.slots {
		i := slices.IndexFunc(g.waiting, func(w *waiter) bool { return w.priority.IsUrgent() })
		if i < 0 && g.taken >= g.slots-g.slots/4 {
			return
		}
		i = max(i, 0)
		g.taken++
		close(g.waiting[i].admitted)
		g.waiting = slices.Delete(g.waiting, i, i+1)
	}
}
