// Package fleet_test runs fleets: many caches in one process, and real processes in network namespaces.
package fleet_test

import (
	"bytes"
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/cluster"
	"github.com/tiercache/tiercache/internal/engine/origin"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
)

const (
	mib    = 1 << 20
	secret = "a secret of no fewer than 32 bytes"
)

var tiercacheCommand string

func TestMain(m *testing.M) {
	kit.Seclude()
	kit.Isolate()
	os.Exit(kit.WithCommand(&tiercacheCommand, m.Run))
}

// A fleet is caches in this process, on the origin "o".
type fleet struct {
	testing.TB
	origin *kit.Origin
	// source is how each new node has the origin.
	source policies.Origin
	nodes  []*node
	// opened also has the nodes that have left.
	opened []*node
	// While mayRepeat is set, a cost that a peer's failure may explain sets repeat, and fails nothing.
	mayRepeat, repeat bool
	// sent counts the bytes of files that the origin has sent.
	sent atomic.Int64
}

func newFleet(t testing.TB) *fleet {
	f := &fleet{TB: t, origin: new(kit.Origin)}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		f.origin.ServeHTTP(kit.Filter(w, func(p []byte) (int, error) {
			f.sent.Add(int64(len(p)))
			return w.Write(p)
		}), r)
	}))
	t.Cleanup(server.Close)
	f.source = policies.Origin{URL: server.URL}
	return f
}

// onFleet is for a test of costs. On a busy machine a node may take a peer for dead, and rightly turn to the
// origin. So if that happened and a cost was too high, the test gets up to two more tries, on new fleets.
func onFleet(t *testing.T, test func(f *fleet)) {
	for try := range 3 {
		f := newFleet(t)
		f.mayRepeat = try < 2
		test(f)
		if !f.repeat {
			return
		}
		each(f.opened, func(n *node) { n.close() })
	}
}

// tooCostly fails the test, unless [onFleet] is to repeat it.
func (f *fleet) tooCostly(format string, args ...any) {
	f.Helper()
	if failed := f.total(func(s tiercache.Stats) int64 { return s.Cluster.Errors }); failed > 0 && f.mayRepeat {
		f.repeat = true
		f.Logf("after %d failed requests to peers, %s", failed, fmt.Sprintf(format, args...))
	} else {
		f.Errorf(format, args...)
	}
}

type node struct {
	testing.TB
	*tiercache.Cache
	member *cluster.Member
	shard  *tiercache.Shard
	// close ends it with no handover.
	close func()
}

// open starts a node that is to join the first of f's.
func (f *fleet) open(change func(*policies.Config)) *node {
	f.Helper()
	cfg := policies.Default()
	cfg.Dirs, cfg.Origins["o"], cfg.Tier1.Capacity = []string{f.TempDir()}, f.source, policies.Amount{Bytes: 16 * mib}
	cfg.Cluster = policies.Cluster{Listen: "127.0.0.1:0", GossipListen: "127.0.0.1:0", Secret: secret}
	if len(f.nodes) > 0 {
		cfg.Cluster.Join = []string{f.nodes[0].member.GossipAddress()}
	}
	if change != nil {
		change(&cfg)
	}
	c, err := tiercache.Open(cfg, tiercache.WithLogger(kit.Quiet),
		tiercache.WithDiskProbe(func(string) (tiercache.DiskUsage, error) { return tiercache.DiskUsage{FreeBytes: 1 << 40}, nil }))
	kit.Check(f, err)
	n := &node{TB: f.TB, Cache: c, close: sync.OnceFunc(func() { kit.Check(f, c.Close()) })}
	f.opened = append(f.opened, n)
	n.member, err = cluster.Join(c)
	kit.Check(f, err)
	n.shard, err = c.Shard("o", "")
	kit.Check(f, err)
	f.Cleanup(func() {
		each(f.nodes, func(n *node) { n.close() }) // each waits for its news to go out
		n.close()
	})
	return n
}

// add starts so many more nodes, and returns the last once all know of each other.
func (f *fleet) add(count int, change func(*policies.Config)) *node {
	f.Helper()
	for range count {
		f.nodes = append(f.nodes, f.open(change))
	}
	f.settle()
	return f.nodes[len(f.nodes)-1]
}

func (f *fleet) settle() {
	f.Helper()
	for _, n := range f.nodes {
		kit.Eventually(f, "the members to agree", func() bool { return len(n.Stats().Cluster.Members) == len(f.nodes) })
	}
}

// remove has the last node end, after a handover or with none.
func (f *fleet) remove(handOver bool) *node {
	n := f.nodes[len(f.nodes)-1]
	f.nodes = f.nodes[:len(f.nodes)-1]
	if handOver {
		n.member.Leave(context.Background())
	}
	n.close()
	f.settle()
	return n
}

func each(nodes []*node, do func(*node)) {
	var all sync.WaitGroup
	for _, n := range nodes {
		all.Go(func() { do(n) })
	}
	all.Wait()
}

// cost returns how many bytes the origin sends for what do does, until all of that is stored.
func (f *fleet) cost(do func()) int64 {
	before := f.sent.Load()
	do()
	for range 2 { // a node's downloads may start those of one before it
		each(f.nodes, func(n *node) { _ = n.Sync(context.Background()) })
	}
	return f.sent.Load() - before
}

// total sums a count over all the nodes that there have been.
func (f *fleet) total(count func(tiercache.Stats) int64) (sum int64) {
	for _, n := range f.opened {
		sum += count(n.Stats())
	}
	return sum
}

// wantCost allows for hedges: on a busy machine the origin seems to stall, and the one node that downloads a stripe asks for it again.
func (f *fleet) wantCost(what string, most int64, do func()) {
	f.Helper()
	hedges := func(s tiercache.Stats) int64 { return s.Tier3.Hedges }
	before := f.total(hedges)
	got := f.cost(do)
	if got > most+(f.total(hedges)-before)*origin.StripeSize {
		f.tooCostly("%s cost the origin %d bytes, want at most %d", what, got, most)
	}
}

// A comparer fails a write of anything but its next bytes.
type comparer struct{ left []byte }

func (c *comparer) Write(p []byte) (int, error) {
	if !bytes.HasPrefix(c.left, p) {
		return 0, fmt.Errorf("wrong bytes, %d before the end", len(c.left))
	}
	c.left = c.left[len(p):]
	return len(p), nil
}

func (n *node) read(name string, want []byte) error {
	f, err := n.shard.Open(context.Background(), name)
	if err != nil {
		return err
	}
	defer f.Close()
	if got, err := f.WriteTo(&comparer{want}); err != nil || got == int64(len(want)) {
		return err
	}
	return fmt.Errorf("it has %d bytes, want %d", f.Size(), len(want))
}

func (n *node) want(name string, want []byte) {
	n.Helper()
	if err := n.read(name, want); err != nil {
		n.Errorf("%s: %v", name, err)
	}
}
