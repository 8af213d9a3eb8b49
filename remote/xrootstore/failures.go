package xrootstore

import (
	"context"
	"errors"
	"io/fs"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/tiercache/tiercache/remote"
)

// avoidFor is how long a redirector is asked to pass over a server that has failed.
const avoidFor = 30 * time.Second

// failures has when each server last did. A caller that retries cannot say what it has tried.
type failures struct {
	mu sync.Mutex
	at map[string]time.Time // by address
}

// note takes in an error from a server, unless it is an answer, or the caller has merely lost interest.
func (f *failures) note(ctx context.Context, address string, err error) {
	if errors.Is(err, remote.ErrChanged) || errors.Is(err, fs.ErrPermission) || errors.Is(err, fs.ErrInvalid) || taken(err) ||
		errors.Is(context.Cause(ctx), context.Canceled) {
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.at == nil {
		f.at = map[string]time.Time{}
	}
	f.at[address] = time.Now()
}

// recent returns the addresses to avoid, for a request to first.
func (f *failures) recent(first string) (addresses []string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for address, at := range f.at {
		if time.Since(at) > avoidFor {
			delete(f.at, address)
		} else if address != first {
			addresses = append(addresses, address)
		}
	}
	return addresses
}

func hostOf(address string) string {
	host, _, _ := net.SplitHostPort(address)
	return host
}

// neighbour returns a sound server that has path, on a host where another has failed, or "". A
// redirector is told what to avoid by host, and so cannot be made to tell two such servers apart.
func (s *Store) neighbour(ctx context.Context, path string) string {
	failed := s.failures.recent(s.address)
	servers, _ := s.locate(ctx, path)
	for _, server := range servers {
		if same := sameHost(ctx, server, failed); same != "" && !slices.Contains(failed, same) {
			return same
		}
	}
	return ""
}

// sameHost returns the address of server with its host spelled as in one of others, or "" if it is on none of their hosts.
func sameHost(ctx context.Context, server string, others []string) string {
	host, port, _ := net.SplitHostPort(server)
	ips, _ := net.DefaultResolver.LookupHost(ctx, host)
	for _, other := range others {
		theirs, _ := net.DefaultResolver.LookupHost(ctx, hostOf(other))
		if slices.ContainsFunc(ips, func(ip string) bool { return slices.Contains(theirs, ip) }) {
			return net.JoinHostPort(hostOf(other), port)
		}
	}
	return ""
}
