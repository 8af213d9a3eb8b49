package front_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/internal/front"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
)

// newNode returns a node, and the configuration that it reads at a reload.
func newNode(t *testing.T, yaml string) (*front.Node, *policies.Config) {
	cfg, err := policies.Parse([]byte(yaml))
	kit.Check(t, err)
	cfg.Dirs = []string{t.TempDir()}
	c, err := tiercache.Open(cfg, tiercache.WithLogger(kit.Quiet))
	kit.Check(t, err)
	t.Cleanup(func() { kit.Check(t, c.Close()) })
	node, err := front.New((*engine.Engine)(c), front.Options{Logger: kit.Quiet, Load: func() (policies.Config, error) { return cfg, nil }})
	kit.Check(t, err)
	return node, &cfg
}

func TestWhoMayDoWhat(t *testing.T) {
	t.Setenv("READER", "the-readers-token")
	t.Setenv("WRITER", "the-writers-token")
	guarded, _ := newNode(t, "server: {tokens: {read: {env: READER}, write: {env: WRITER}}}")
	open, _ := newNode(t, "server: {hosts: [cache.example]}")
	for _, c := range []struct {
		node             *front.Node
		caller           front.Caller
		need             front.Right
		refused, unknown bool
	}{
		{guarded, front.Caller{}, front.Anyone, false, false},
		{guarded, front.Caller{TLS: true}, front.Read, true, true},
		{guarded, front.Caller{Token: "the-readers"}, front.Read, true, true},
		{guarded, front.Caller{Token: "the-readers-token"}, front.Write, true, false},
		{guarded, front.Caller{Token: "the-writers-token", Host: "any.example"}, front.Read, false, false},
		{guarded, front.Caller{Token: "the-writers-token"}, front.Admin, true, false},
		{open, front.Caller{Host: "[::1]:80"}, front.Admin, false, false},
		{open, front.Caller{Host: "Cache.Example:80"}, front.Admin, false, false},
		{open, front.Caller{Host: "other.example"}, front.Read, true, false},
		{open, front.Caller{Host: "other.example", TLS: true}, front.Read, false, false},
	} {
		if no := c.node.Settings().Refuse(c.caller, c.need); (no != nil) != c.refused || (no != nil && no.Unknown != c.unknown) {
			t.Errorf("%+v needs the %v right: refusal %+v", c.caller, c.need, no)
		}
	}
}

func TestTheLimitOnRequestsOutlastsAReload(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		node, cfg := newNode(t, "server: {max_requests: 1}")
		claim := front.NewClaim(nil, "o/f", false)
		if !node.TryEnter(claim) {
			t.Fatal("an idle node is full")
		}
		kit.Check(t, node.Reload())
		if !node.Busy(claim) || node.Enter(t.Context(), claim) {
			t.Error("a reload gave out a slot that is taken")
		}
		time.AfterFunc(time.Second/2, func() { node.Leave(claim) })
		if !node.Enter(t.Context(), claim) {
			t.Error("a waiting request did not get the slot that was freed")
		}
		cfg.Server.MaxRequests, cfg.Server.Tokens.Read.File = 9, "/no/such/file"
		if node.Reload() == nil || node.Settings().MaxRequests != 1 || node.Engine.Config().Server.MaxRequests != 1 {
			t.Error("part of a bad reload took effect")
		}
	})
}

// A service has a request that takes so long.
type service struct {
	request        time.Duration
	stop           chan error
	closed, broken time.Time
}

func (s *service) Serve() error { return <-s.stop }
func (s *service) Abort()       { s.broken = time.Now() }

func (s *service) Shutdown(ctx context.Context) error {
	s.closed = time.Now()
	close(s.stop)
	select {
	case <-time.After(s.request):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func TestFrontsDrainTogether(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		node, _ := newNode(t, "server: {drain_delay: 3s}")
		failing, stuck := &service{stop: make(chan error)}, &service{stop: make(chan error), request: time.Hour}
		began, broken := time.Now(), errors.New("the socket broke")
		go func() { failing.stop <- broken }()
		node.Add(failing)
		node.Add(stuck)
		if err := node.Serve(t.Context()); !errors.Is(err, broken) || !node.Draining() {
			t.Errorf("Serve returned %v", err)
		}
		if got := fmt.Sprint(failing.closed.Sub(began), stuck.closed.Sub(began), stuck.broken.Sub(began)); got != "3s 3s 13s" {
			t.Errorf("closed, closed and broken off after %s", got)
		}
	})
}

func TestErrorsKeepTheirClassWhenWrapped(t *testing.T) {
	for err, want := range map[error]front.Class{
		fs.ErrInvalid: front.Invalid, fs.ErrNotExist: front.NotFound, tiercache.ErrCommitConflict: front.Conflict,
		fs.ErrPermission: front.Denied, tiercache.ErrWriteBlocked: front.NoSpace, tiercache.ErrReadBlocked: front.Unavailable,
		errors.ErrUnsupported: front.Unsupported, os.ErrDeadlineExceeded: front.TimedOut, tiercache.ErrCorrupt: front.OriginFailed,
	} {
		if got := front.Classify(&fs.PathError{Op: "read", Path: "f", Err: err}); got != want {
			t.Errorf("%v is of class %d, want %d", err, got, want)
		}
	}
}

func TestNobodyTakesAllTheSlots(t *testing.T) {
	node, _ := newNode(t, "server: {max_requests: 1024}")
	takeAll := func(path string, hit bool) (taken int) {
		for node.TryEnter(front.NewClaim(nil, path, hit)) {
			taken++
		}
		return taken
	}
	if first, second := takeAll("a/f", false), takeAll("b/f", false); first != 717 || second != 144 {
		t.Errorf("the misses of two origins took %d and %d", first, second)
	}
	for i := range 100 {
		takeAll(fmt.Sprint(i, "/f"), false)
	}
	if hits := takeAll("a/f", true); hits != 103 {
		t.Errorf("hits took %d of the 128 that misses leave", hits)
	}
	node, _ = newNode(t, "server: {max_requests: 1024}")
	if takeAll("a/f", false)+takeAll("a/f", true) < 900 || takeAll("b/f", false) == 0 {
		t.Error("one origin's hits and misses together leave nothing for another's misses")
	}
}

func TestAClientIsDroppedForNoProgressAndNotForBeingSlow(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		node, _ := newNode(t, "server: {stall_timeout: 8s}")
		ours, theirs := net.Pipe()
		go func() {
			for range 100 {
				time.Sleep(7 * time.Second)
				_, _ = theirs.Read(make([]byte, 1))
			}
		}()
		began := time.Now()
		n, err := node.NewConn(ours, false).Write(make([]byte, 101))
		if idle := time.Since(began) - 700*time.Second; n != 100 || !errors.Is(err, os.ErrDeadlineExceeded) || idle < 8*time.Second || idle > 9*time.Second {
			t.Errorf("%d bytes went, and then after %v: %v", n, idle, err)
		}
	})
}
