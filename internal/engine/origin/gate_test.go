package origin

import (
	"context"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestGateKeepsAQuarterForReaders(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var g gate
		g.setSlots(4)
		var in atomic.Int32
		priorities := make([]Priority, 6)
		ctx, cancel := context.WithCancel(t.Context())
		for i := range priorities {
			go func() {
				if g.enter(ctx, &priorities[i]) == nil {
					in.Add(1)
				}
			}()
			synctest.Wait()
		}
		want := func(n int32, after string) {
			synctest.Wait()
			if in.Load() != n {
				t.Errorf("%d have entered after %s, want %d", in.Load(), after, n)
			}
		}
		want(3, "six in the background")
		g.hurry(&priorities[5])
		want(4, "a reader came for the last")
		g.leave(nil)
		want(4, "one left")
		g.leave(nil)
		want(5, "another left")
		cancel()
		want(5, "the rest gave up")
		if len(g.waiting) != 0 {
			t.Error("one that gave up still waits")
		}
	})
}

func TestHedgesAreEarned(t *testing.T) {
	var h hedger
	if h.delay() != 0 || h.take() {
		t.Error("a hedge was allowed on no evidence")
	}
	for range 1000 {
		h.observe(100 * time.Millisecond)
	}
	hedges := 0
	for h.take() {
		hedges++
	}
	if h.delay() != 200*time.Millisecond || hedges != maxHedges {
		t.Errorf("%d hedges, after %v", hedges, h.delay())
	}
}
