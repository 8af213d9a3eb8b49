package admission

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
)

// Priority is that of one download. It starts in the background, and is
// hurried once a reader waits for it.
type Priority struct{ urgent atomic.Bool }

// Urgent reports whether a reader waits for the download.
func (p *Priority) Urgent() bool { return p.urgent.Load() }

// A Gate bounds the downloads under way at once. Readers go first, and
// background work leaves a quarter of the slots to them.
type Gate struct {
	mu           sync.Mutex
	slots, taken int
	waiting      []*waiter
}

type waiter struct {
	priority *Priority
	admitted chan struct{}
}

// SetSlots changes how many downloads may be under way.
func (g *Gate) SetSlots(n int) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.slots = n
	g.admitLocked()
}

// Hurry makes p urgent.
func (g *Gate) Hurry(p *Priority) {
	if !p.urgent.Swap(true) {
		g.mu.Lock()
		defer g.mu.Unlock()
		g.admitLocked()
	}
}

// Enter waits for a slot. After a success the caller must call [Gate.Leave].
func (g *Gate) Enter(ctx context.Context, p *Priority) error {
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

// TryEnter takes a slot if one is free.
func (g *Gate) TryEnter() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.taken >= g.slots {
		return false
	}
	g.taken++
	return true
}

// Leave frees a slot.
func (g *Gate) Leave() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.taken--
	g.admitLocked()
}

func (g *Gate) admitLocked() {
	for len(g.waiting) > 0 && g.taken < g.slots {
		i := slices.IndexFunc(g.waiting, func(w *waiter) bool { return w.priority.Urgent() })
		if i < 0 && g.taken >= g.slots-g.slots/4 {
			return
		}
		i = max(i, 0)
		g.taken++
		close(g.waiting[i].admitted)
		g.waiting = slices.Delete(g.waiting, i, i+1)
	}
}
