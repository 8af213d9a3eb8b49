package front

import (
	"context"
	"errors"
	"sync"
	"time"
)

// drainFor is how long a shutdown waits for requests under way.
const drainFor = 10 * time.Second

// A Service is one front on one socket.
type Service interface {
	// Serve accepts connections until the socket fails or is shut down.
	Serve() error
	// Shutdown closes the socket, and waits for the requests under way or for ctx.
	Shutdown(ctx context.Context) error
	// Abort breaks off every connection.
	Abort()
}

// Draining reports whether a shutdown has begun, so that no new clients should be sent here.
func (n *Node) Draining() bool { return n.draining.Load() }

// Add gives n a service, before [Node.Serve].
func (n *Node) Add(s Service) { n.services = append(n.services, s) }

// Abort ends the services at once.
func (n *Node) Abort() {
	for _, s := range n.services {
		s.Abort()
	}
	if log := n.Settings().accessLog; log != nil {
		log.Flush()
	}
}

// Serve runs the services until ctx is done or one of them fails. They then go on
// for drain_delay, and after that finish the requests under way.
func (n *Node) Serve(ctx context.Context) (err error) {
	defer n.Abort()
	services := n.services
	failed := make(chan error, len(services))
	for _, s := range services {
		go func() { failed <- s.Serve() }()
	}
	select {
	case err = <-failed:
	case <-ctx.Done():
	}
	n.draining.Store(true)
	time.Sleep(time.Duration(n.Settings().DrainDelay)) // for a balancer to notice

	drain, cancel := context.WithTimeout(context.WithoutCancel(ctx), drainFor)
	defer cancel()
	errs := make([]error, len(services))
	var shutdowns sync.WaitGroup
	for i, s := range services {
		shutdowns.Go(func() {
			errs[i] = s.Shutdown(drain)
			if errors.Is(errs[i], context.DeadlineExceeded) {
				n.Logger.Warn("breaking off requests that outlasted the shutdown", "waited", drainFor)
				errs[i] = nil
			}
		})
	}
	shutdowns.Wait()
	return errors.Join(err, errors.Join(errs...))
}
