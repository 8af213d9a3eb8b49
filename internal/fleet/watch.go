package fleet

import (
	"sync"
	"time"
)

const (
	// heartbeat is how often a peer that waits for the origin sends a frame.
	heartbeat = 100 * time.Millisecond
	// A peer may take minSilence over a frame. While another, or this node's own timer, has lately been slow too, it may take
	// slowFactor times as long as that, up to maxSilence: the cause is then the load on this node or on the network.
	minSilence, maxSilence, slowFactor = time.Second, 5 * time.Second, 8
	rememberSlow, lookEvery            = 10 * time.Second, minSilence / 4
)

// slowest has the longest waits of late, of two different peers, the longer first.
type slowest struct {
	mu    sync.Mutex
	waits [2]wait
}

type wait struct {
	took time.Duration
	by   *process // nil if it was this node that ran late
	at   time.Time
}

func (w wait) lately() time.Duration {
	if time.Since(w.at) > rememberSlow {
		return 0
	}
	return w.took
}

func (s *slowest) note(by *process, took time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	first, second := &s.waits[0], &s.waits[1]
	replaced := second
	if first.by == by {
		replaced = first
	}
	if took > replaced.lately() {
		*replaced = wait{took, by, time.Now()}
	}
	if second.lately() > first.lately() {
		*first, *second = *second, *first
	}
}

func (s *slowest) patienceWith(p *process) time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()
	other := s.waits[0]
	if other.by == p {
		other = s.waits[1]
	}
	return min(max(slowFactor*other.lately(), minSilence), maxSilence)
}

// A watch gives up on a request whose peer has gone silent.
type watch struct {
	slowest *slowest
	peer    *process

	mu sync.Mutex
	// Until it is connected, the peer has maxSilence: a fleet that starts cold shakes many hands at once.
	connected bool
	last, due time.Time
	timer     *time.Timer // nil once it is stopped
}

func (f *Fleet) newWatch(peer *process, giveUp func()) *watch {
	w := &watch{slowest: &f.slowest, peer: peer, last: time.Now(), due: time.Now().Add(lookEvery)}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.timer = time.AfterFunc(lookEvery, func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.slowest.note(nil, time.Since(w.due))
		patience := maxSilence
		if w.connected {
			patience = w.slowest.patienceWith(peer)
		}
		if time.Since(w.last) >= patience {
			giveUp()
		} else if w.timer != nil {
			w.due = time.Now().Add(lookEvery)
			w.timer.Reset(lookEvery)
		}
	})
	return w
}

// heard takes in that the connection stands, or that a frame has come.
func (w *watch) heard() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.slowest.note(w.peer, time.Since(w.last))
	w.connected, w.last = true, time.Now()
}

func (w *watch) stop() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.timer.Stop()
	w.timer = nil
}
