package failover_test

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tiercache/tiercache"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote"
)

const (
	commitsDir = "s/.tiercache/commits"
	boardDir   = "s/.tiercache/board"
	filesDir   = "s/.tiercache/files"
	leasesDir  = "s/.tiercache/leases"
)

func manifest(generation int) string { return fmt.Sprintf("%s/%020d", commitsDir, generation) }

// A cluster is a bucket on a fake clock, for tests that script one interleaving.
type cluster struct {
	*testing.T
	*bucket
}

func inCluster(t *testing.T, test func(c cluster)) {
	synctest.Test(t, func(t *testing.T) { test(cluster{t, newBucket()}) })
}

// A peer is a node whose requests can be counted, paused or failed.
type peer struct {
	node
	c   cluster
	cfg policies.Config
	// terse gives it no version in reply to the creation of a manifest.
	terse bool

	// slow has each request take a trip.
	down, slow       atomic.Bool
	requests, listed atomic.Int64
	hang             atomic.Pointer[string] // requests with this prefix get no answer
	mu               sync.Mutex
	hooks            map[string]func()
}

func (c cluster) start(tweaks ...func(*policies.Config)) *peer {
	p := &peer{c: c, cfg: config(scratch(c.T)), hooks: map[string]func(){}}
	for _, tweak := range tweaks {
		tweak(&p.cfg)
	}
	p.node = mustOpen(c.T, p.cfg, store(p.send))
	return p
}

func (p *peer) restart() {
	kit.Check(p.c, p.cache.Close())
	p.node = mustOpen(p.c.T, p.cfg, store(p.send))
}

// once runs do at the first event with that prefix, such as "before put s/f".
func (p *peer) once(event string, do func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.hooks[event] = do
}

func (p *peer) fire(event string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for prefix, do := range p.hooks {
		if strings.HasPrefix(event, prefix) {
			delete(p.hooks, prefix)
			p.mu.Unlock()
			do()
			p.mu.Lock()
			return
		}
	}
}

func (p *peer) send(ctx context.Context, r request) reply {
	p.requests.Add(1)
	p.fire("before " + r.String())
	if prefix := p.hang.Load(); prefix != nil && strings.HasPrefix(r.String(), *prefix) {
		<-ctx.Done()
	}
	if p.slow.Load() {
		time.Sleep(trip / 2)
		defer time.Sleep(trip / 2)
	}
	if p.down.Load() || ctx.Err() != nil {
		return reply{err: errNetwork}
	}
	rep := p.c.serve(r)
	p.listed.Add(int64(len(rep.page.Objects)))
	p.fire("after " + r.String())
	if p.down.Load() || ctx.Err() != nil {
		return reply{err: cmp.Or(context.Cause(ctx), errNetwork)}
	}
	if r.op == "put" && strings.HasPrefix(r.key, commitsDir) && p.terse {
		rep.Object = remote.Object{Key: r.key, Size: rep.Size}
	}
	return rep
}

// cost returns the number of requests that do makes.
func (p *peer) cost(do func()) int64 {
	before := p.requests.Load()
	do()
	synctest.Wait()
	return p.requests.Load() - before
}

func (p *peer) put(name, data string) {
	p.c.Helper()
	kit.Check(p.c, p.write(p.c.Context(), name, data))
}

func (p *peer) try(metadata string, names ...string) error {
	_, err := p.Commit(p.c.Context(), names, tiercache.WithMetadata([]byte(metadata)))
	return err
}

func (p *peer) commit(metadata string, names ...string) {
	p.c.Helper()
	kit.Check(p.c, p.try(metadata, names...))
}

func (p *peer) remove(name string) {
	p.c.Helper()
	kit.Check(p.c, p.Remove(p.c.Context(), name))
}

func (p *peer) retain() { kit.Check(p.c, p.cache.RunLifecycle(p.c.Context())) }

// recovers checks the newest commit, as its metadata and then each file's name and bytes.
func (p *peer) recovers(want string) {
	p.c.Helper()
	commit, err := p.Recover(p.c.Context())
	kit.Check(p.c, err)
	got := string(commit.Metadata)
	for _, name := range commit.Files {
		data, err := p.read(name)
		kit.Check(p.c, err)
		got += " " + name + "=" + data
	}
	if got != want {
		p.c.Errorf("recovered %q, want %q", got, want)
	}
}

func (c cluster) wantError(err, want error) {
	c.Helper()
	if !errors.Is(err, want) {
		c.Errorf("got error %v, want %v", err, want)
	}
}

// wantDoubt checks for an error that says nothing of what stands.
func (c cluster) wantDoubt(err error) {
	c.Helper()
	if !errors.Is(err, errNetwork) || errors.Is(err, tiercache.ErrCommitConflict) {
		c.Errorf("got error %v, want the network's", err)
	}
}

func (c cluster) atMost(what string, got, limit int64) {
	c.Helper()
	if got > limit {
		c.Errorf("%s: %d, want at most %d", what, got, limit)
	}
}

// wipe deletes all that is in the given directories.
func (c cluster) wipe(dirs ...string) {
	for _, dir := range dirs {
		for _, key := range c.keys(dir) {
			c.set(key, nil)
		}
	}
}
