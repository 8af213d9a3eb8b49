package fleet

import (
	"sync"
	"time"
)

const (
	// heartbeat is how often a peer that waits for the origin sends a frame.
	heartbeat = 100 * time.Millisecond
	// A peer may take minSilence over a frame. While another has lately been slow too, it may take slowFactor
	// times as long as that one, up to maxSilence: the cause is then the load on this node or on the network.
	minSilence, maxSilence, slowFactor = time.Second, 5 * time.Second, 8
	rememberSlow                       = 10 * time.Second
)

// slowest is the longest that any peer has lately taken over a frame.
type slowest struct {
	mu   sync.Mutex
	took time.Duration
	by   *process
	at   time.Time
}

func (s *slowest) note(by *process, took time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if took > s.took || time.Since(s.at) > rememberSlow {
		s.took, s.by, s.at = took, by, time.Now()
	}
}

func (s *slowest) patienceWith(p *process) time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.by == p || time.Since(s.at) > rememberSlow {
		return minSilence
	}
	return min(max(slowFactor*s.took, minSilence), maxSilence)
}

// A watch gives up on a request whose peer has gone silent.
type watch struct {
	slowest *slowest
	peer    *process

	mu sync.Mutex
	// Until it is connected, the peer has maxSilence: a fleet that starts cold shakes many hands at once.
	connected bool
	last      time.Time
	timer     *time.Timer // nil once it is stopped
}

func (f *Fleet) newWatch(peer *process, giveUp func()) *watch {
	w := &watch{slowest: &f.slowest, peer: peer, last: time.Now()}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.timer = time.AfterFunc(minSilence, func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		patience := maxSilence
		if w.connected {
			patience = w.slowest.patienceWith(peer)
		}
		if left := patience - time.Since(w.last); left <= 0 {
			giveUp()
		} else if w.timer != nil {
			w.timer.Reset(min(left, minSilence))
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
