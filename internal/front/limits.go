package front

import (
	"context"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"
)

const (
	// queueFor is how long a request for data waits for its turn. That rides out a burst, and still tells a client soon to go elsewhere.
	queueFor = time.Second
	// Misses leave 1/hitShare of the slots to hits.
	hitShare = 8
	// An origin may hold originFactor times as many slots as are still free, and one client
	// of it clientFactor times. So either can use most of an idle node, but always leaves some.
	originFactor, clientFactor = 8, 4
)

// A Claim says whose share of max_requests a request counts in.
type Claim struct {
	origin string
	hit    bool
	client client // zero if it is not known
}

// A client is one address at one of the node's ports.
type client struct {
	from netip.Addr
	port uint16
}

// NewClaim returns that of a request for origin/key that came on c, which may be nil. A hit asks for cached bytes alone.
func NewClaim(c *Conn, path string, hit bool) Claim {
	claim := Claim{hit: hit}
	claim.origin, _, _ = strings.Cut(path, "/")
	if c != nil {
		claim.client = c.client
	}
	return claim
}

// slots bounds the requests for data that are served at once.
type slots struct {
	mu           sync.Mutex
	limit, taken int
	hits         int // of those taken
	// byOrigin is keyed by claims without their clients.
	byOrigin, byClient counts
	// waiting has a channel for each request in a claim's queue, which is closed when it has its slot.
	waiting map[Claim][]chan struct{}
}

type counts map[Claim]int

func (c counts) add(key Claim, n int) {
	c[key] += n
	if c[key] == 0 {
		delete(c, key)
	}
}

func (c Claim) ofAnyClient() Claim { return Claim{origin: c.origin, hit: c.hit} }

func (s *slots) setLimit(limit int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.waiting == nil {
		s.byOrigin, s.byClient, s.waiting = counts{}, counts{}, map[Claim][]chan struct{}{}
	}
	s.limit = limit
	s.admitLocked()
}

func (s *slots) fitsLocked(c Claim) bool {
	free := s.limit - s.taken
	if !c.hit {
		free -= max(s.limit/hitShare-s.hits, 0)
	}
	return s.byOrigin[c.ofAnyClient()] < originFactor*free && s.byClient[c] < clientFactor*free
}

func (s *slots) addLocked(c Claim, n int) {
	s.taken += n
	if c.hit {
		s.hits += n
	}
	s.byOrigin.add(c.ofAnyClient(), n)
	s.byClient.add(c, n)
}

// admitLocked serves the queues. The map's random order gives each its turn.
func (s *slots) admitLocked() {
	for c, queue := range s.waiting {
		for ; len(queue) > 0 && s.fitsLocked(c); queue = queue[1:] {
			s.addLocked(c, 1)
			close(queue[0])
		}
		s.setQueueLocked(c, queue)
	}
}

func (s *slots) setQueueLocked(c Claim, queue []chan struct{}) {
	s.waiting[c] = queue
	if len(queue) == 0 {
		delete(s.waiting, c)
	}
}

// TryEnter takes one of the max_requests slots. After a success the caller must call [Node.Leave].
func (n *Node) TryEnter(c Claim) bool {
	s := &n.slots
	s.mu.Lock()
	defer s.mu.Unlock()
	fits := s.fitsLocked(c)
	if fits {
		s.addLocked(c, 1)
	}
	return fits
}

// Enter is [Node.TryEnter] with a short wait.
func (n *Node) Enter(ctx context.Context, c Claim) bool {
	if n.TryEnter(c) {
		return true
	}
	s, admitted := &n.slots, make(chan struct{})
	s.mu.Lock()
	s.waiting[c] = append(s.waiting[c], admitted)
	s.admitLocked()
	s.mu.Unlock()
	select {
	case <-admitted:
		return true
	case <-time.After(queueFor):
	case <-ctx.Done():
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	i := slices.Index(s.waiting[c], admitted)
	if i >= 0 {
		s.setQueueLocked(c, slices.Delete(s.waiting[c], i, i+1))
	}
	return i < 0
}

// Leave frees the slot of c.
func (n *Node) Leave(c Claim) {
	s := &n.slots
	s.mu.Lock()
	defer s.mu.Unlock()
	s.addLocked(c, -1)
	s.admitLocked()
}

// Busy reports whether c would have to wait.
func (n *Node) Busy(c Claim) bool {
	n.slots.mu.Lock()
	defer n.slots.mu.Unlock()
	return !n.slots.fitsLocked(c)
}
