// Package fleet makes an engine one of several that read from each other's caches.
//
// Membership and failure detection are memberlist's, and a stripe's owner follows from the members by
// rendezvous hashing. Neither decides what is right: a request names its version, and whatever a
// peer does not give comes from the origin. So two nodes may disagree about the members at any time.
//
//	member.go    what a node tells the others of itself
//	name.go      its name, which decides what it owns
//	gossip.go    joins, and keeps the list of members
//	view.go      whom to ask for a stripe
//	client.go    asks a peer; server.go answers; wire.go is what goes between them
//	watch.go     gives up on a peer that has gone silent
//	announce.go  tells the members of a write
//	handover.go  gives away the hottest blocks before leaving
//	secrets.go   the keys that follow from the secret
package fleet

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"net/http"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/internal/engine/origin"
	"github.com/tiercache/tiercache/stats"
)

// leavePatience is how long a node waits for the news of its leaving to go out.
const leavePatience = 2 * time.Second

// A Fleet is one node's membership. It implements [engine.Fleet].
type Fleet struct {
	engine    *engine.Engine
	log       *slog.Logger
	blockSize int64
	namePath  string
	keys      atomic.Pointer[keys]
	keyring   *memberlist.Keyring
	list      *memberlist.Memberlist
	server    *http.Server
	transport *http.Transport
	// These have a token for each request for blocks that is being served. They are two, since those that may download wait for the others.
	downloading, lending chan struct{}
	// process is this node's name in memberlist. It is new at each start, since the address may be.
	process, gossipAddress string

	// view is nil after a change, until it is next needed.
	view             atomic.Pointer[view]
	requests, errors atomic.Int64
	slowest          slowest

	life       context.Context
	end        context.CancelFunc
	background sync.WaitGroup
	stopping   sync.Once
	// offering is held while the others are told of a change in this node.
	offering sync.Mutex
	// announcing is held for reading while the others are told of a write.
	announcing sync.RWMutex

	// memberlist calls in with its own lock held, so mu is never held across a call of that.
	mu struct {
		sync.Mutex
		self    card
		stores  map[string]storeHash // this node's, by the name of the origin
		leaving bool
		// members has the live ones, this node included, by their names in memberlist.
		members map[string]*member
		// lost has when each gossip address was last a member's, unless that has said that it is leaving.
		lost      map[string]time.Time
		joinError string
	}
}

// Join makes en a member, by its configuration. It returns once it has reached the fleet, or has tried for a moment.
func Join(en *engine.Engine) (*Fleet, error) {
	cfg := en.Config()
	if !cfg.Cluster.On() {
		return nil, fmt.Errorf("%w: the configuration has no cluster", fs.ErrInvalid)
	}
	f := &Fleet{engine: en, log: en.Logger(), blockSize: int64(cfg.BlockSize), keyring: new(memberlist.Keyring)}
	loans := min(lendingMemory/f.blockSize, maxLending)
	f.downloading, f.lending = make(chan struct{}, loans), make(chan struct{}, loans)
	f.life, f.end = context.WithCancel(context.Background())
	f.mu.members, f.mu.lost = map[string]*member{}, map[string]time.Time{}
	f.transport = f.newTransport()
	apply, err := f.Prepare(cfg.Cluster)
	if err != nil {
		return nil, err
	}
	apply()
	ln, err := net.Listen("tcp", cfg.Cluster.Listen)
	if err != nil {
		return nil, fmt.Errorf("cluster.listen: %w", err)
	}
	f.namePath = filepath.Join(cfg.Dirs[0], nameFile)
	f.mu.self = f.identify()
	if origin.StripeSize%f.blockSize != 0 {
		f.mu.self.Grid = f.blockSize
	}
	if err := f.startGossip(cfg.Cluster, ln.Addr().(*net.TCPAddr).AddrPort()); err != nil {
		return nil, errors.Join(err, ln.Close())
	}
	f.serve(ln)
	tried := make(chan struct{})
	f.background.Go(f.keepOffering)
	f.background.Go(func() { f.keepJoining(tried) })
	if err := en.Join(f); err != nil {
		f.Stop()
		return nil, err
	}
	select {
	case <-tried:
	case <-time.After(joinPatience):
	}
	f.log.Info("listening for the cluster", "name", f.self().Name, "blocks", f.self().Address, "gossip", f.GossipAddress(), "members", len(f.current().members))
	return f, nil
}

// GossipAddress returns the one that others can have in cluster.join.
func (f *Fleet) GossipAddress() string { return f.gossipAddress }

// Leave hands over the hottest blocks, for no longer than cluster.handover and ctx allow, and then stops.
func (f *Fleet) Leave(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, time.Duration(f.engine.Config().Cluster.Handover))
	defer cancel()
	defer context.AfterFunc(f.life, cancel)()
	f.mu.Lock()
	f.mu.leaving = true
	f.mu.Unlock()
	f.offer()
	f.handOver(ctx)
	f.Stop()
}

// Stop implements [engine.Fleet].
func (f *Fleet) Stop() {
	f.stopping.Do(func() {
		defer f.engine.Leave(f)
		f.announcing.Lock()
		f.end()
		f.announcing.Unlock()
		f.background.Wait()
		f.offering.Lock()
		defer f.offering.Unlock()
		_ = f.list.Leave(leavePatience) // or else they notice by themselves
		_ = f.list.Shutdown()
		brief, cancel := context.WithTimeout(context.Background(), leavePatience)
		defer cancel()
		_ = f.server.Shutdown(brief)
		_ = f.server.Close()
		f.transport.CloseIdleConnections()
	})
}

// Describe implements [engine.Fleet].
func (f *Fleet) Describe(s *stats.Cluster) {
	v := f.current()
	s.Requests, s.Errors = f.requests.Load(), f.errors.Load()
	for _, m := range v.members {
		state := "active"
		if m.avoided() {
			state = "unreachable"
		} else if m.Passive {
			state = "passive"
		}
		s.Members = append(s.Members, stats.Member{Name: m.Name, Address: m.Address.String(), State: state, Self: m == v.self})
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(v.members) == 1 {
		s.JoinError = f.mu.joinError
	}
}
