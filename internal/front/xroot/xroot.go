// Package xroot is the front that speaks XRootD's protocol.
package xroot

import (
	"context"
	"errors"
	"net"
	"sync"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/sync/semaphore"

	"github.com/tiercache/tiercache/internal/front"
)

// The limits that have no key. docs/xroot.md states them.
const (
	maxInFlight = 256      // requests of one connection; the rest stay in its socket
	maxHandles  = 16384    // of one connection
	maxUploads  = 1024     // of those, each of which has a descriptor
	maxData     = 64 << 10 // of a request that is no write
	// Only so many of those take slots of the node at once: reads of cached bytes, whose replies go
	// one after another anyway; opens and stats of cached files; and the rest.
	maxHits, maxKnown, maxMisses = 4, 32, 64
	// Vector reads are made in batches of maxBatch, maxVectors at a time for a connection.
	// A batch of over smallBatch also waits for its part of nodeMemory.
	maxVectors                       = 8
	smallBatch, maxBatch, nodeMemory = 512 << 10, 8 << 20, 256 << 20

	loginTimeout = 10 * time.Second
	maxWatchers  = 4 // connections that are spared it
)

// A Server is the xroot front of one node. It implements [front.Service].
type Server struct {
	node      *front.Node
	ln        net.Listener
	memory    *semaphore.Weighted
	watchers  *semaphore.Weighted
	checksums *lru.Cache[digest, string]
	warming   chan string

	// draining ends each connection once it has no open file and no request, and life at once.
	draining, life context.Context
	drain, abort   context.CancelFunc
	running        sync.WaitGroup // Serve, and what it starts
}

// New returns the xroot front of node.
func New(node *front.Node) *Server {
	s := &Server{node: node, memory: semaphore.NewWeighted(nodeMemory), watchers: semaphore.NewWeighted(maxWatchers), warming: make(chan string, maxWarming)}
	s.checksums, _ = lru.New[digest, string](maxChecksums)
	s.life, s.abort = context.WithCancel(context.Background())
	s.draining, s.drain = context.WithCancel(s.life)
	return s
}

// Listen opens the configured address, and returns its URL.
func (s *Server) Listen() (url string, err error) {
	set := s.node.Settings()
	if s.ln, err = s.node.Listen(set.Xroot.Listen, set.HasTokens()); err != nil {
		return "", err
	}
	s.running.Add(1)
	s.node.Add(s)
	if s.node.TLS() != nil {
		return "roots://" + s.ln.Addr().String(), nil
	}
	return "root://" + s.ln.Addr().String(), nil
}

// Serve implements [front.Service].
func (s *Server) Serve() error {
	defer s.running.Done()
	for range warmers {
		s.running.Go(s.warm)
	}
	for {
		socket, err := s.ln.Accept()
		if errors.Is(err, net.ErrClosed) {
			return err
		} else if err != nil { // such as a lack of descriptors
			s.node.Logger.Warn("cannot accept an xroot connection", "error", err)
			time.Sleep(100 * time.Millisecond)
			continue
		}
		s.running.Go(func() { s.serve(socket.(*front.Conn)) })
	}
}

// Shutdown implements [front.Service].
func (s *Server) Shutdown(ctx context.Context) error {
	_ = s.ln.Close()
	s.drain()
	defer context.AfterFunc(ctx, s.abort)()
	s.running.Wait()
	return ctx.Err()
}

// Abort implements [front.Service].
func (s *Server) Abort() {
	_ = s.ln.Close()
	s.abort()
}
