package xrootstore

import (
	"context"
	"errors"
	"io/fs"
	"net"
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
	if errors.Is(err, remote.ErrChanged) || errors.Is(err, fs.ErrPermission) || errors.Is(err, fs.ErrInvalid) || errors.Is(context.Cause(ctx), context.Canceled) {
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.at == nil {
		f.at = map[string]time.Time{}
	}
	f.at[address] = time.Now()
}

// hosts returns those to avoid, for a request to first.
func (f *failures) hosts(first string) (hosts []string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for address, at := range f.at {
		if host, _, _ := net.SplitHostPort(address); time.Since(at) > avoidFor {
			delete(f.at, address)
		} else if address != first {
			hosts = append(hosts, host)
		}
	}
	return hosts
}
