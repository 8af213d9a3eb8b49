package fleet

import (
	"context"
	"errors"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/tiercache/tiercache/internal/engine/retry"
)

const (
	// announceFor is how long a write waits for a member that gossip still takes to be alive. It waits
	// only announceBriefly for one that has missed the last. Either is then cut off, and bound by revalidate.
	announceFor, announceBriefly = 15 * time.Second, time.Second
	announceAgainAfter           = 50 * time.Millisecond
)

// Announce implements [engine.Fleet]. Gossip would not say when all have heard, so each is told directly.
func (f *Fleet) Announce(paths []string, settled bool) {
	f.announcing.RLock()
	defer f.announcing.RUnlock()
	if f.life.Err() != nil {
		return
	}
	var listeners []*member
	f.mu.Lock()
	for name, m := range f.mu.members {
		if name != f.process && m.Trusts {
			listeners = append(listeners, m)
		}
	}
	f.mu.Unlock()
	var all sync.WaitGroup
	defer all.Wait()
	for batch := range slices.Chunk(paths, maxPaths) {
		body := news{batch, settled}.encode()
		for _, m := range listeners {
			all.Go(func() { f.tell(m, body) })
		}
	}
}

// tell returns once m has heard the news, or is gone or cut off.
func (f *Fleet) tell(m *member, body []byte) {
	patience := announceFor
	if m.deaf.Load() {
		patience = announceBriefly
	}
	ctx, cancel := context.WithTimeout(m.life, patience)
	defer cancel()
	for {
		err := f.call(ctx, m, changedRoute, body)
		if err == nil {
			m.deaf.Store(false)
			return
		}
		// A port that refuses belongs to a process that has ended.
		if errors.Is(err, syscall.ECONNREFUSED) || retry.Sleep(ctx, announceAgainAfter) != nil {
			if !m.deaf.Swap(true) {
				f.log.Warn("a member has not heard of a write, and may serve the old version for as long as it trusts that", "name", m.Name, "blocks", m.Address)
			}
			return
		}
	}
}
