// Package fronttest starts a node for the tests of a front.
package fronttest

import (
	"context"
	"maps"
	"sync/atomic"
	"testing"

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/internal/front"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
)

// A Node is a cache on a new directory, with its fronts' node.
type Node struct {
	*front.Node
	Cache *tiercache.Cache
	// Next is what a reload reads.
	Next atomic.Pointer[policies.Config]
}

// Open returns a node that is configured by yaml, and has those origins too.
func Open(t testing.TB, yaml string, origins map[string]policies.Origin, opts ...tiercache.Option) *Node {
	t.Helper()
	cfg, err := policies.Parse([]byte(yaml))
	kit.Check(t, err)
	cfg.Dirs = []string{t.TempDir()}
	maps.Copy(cfg.Origins, origins)
	c, err := tiercache.Open(cfg, append([]tiercache.Option{
		tiercache.WithLogger(kit.Quiet),
		tiercache.WithDiskProbe(func(string) (tiercache.DiskUsage, error) { return tiercache.DiskUsage{FreeBytes: 1 << 40}, nil }),
	}, opts...)...)
	kit.Check(t, err)
	t.Cleanup(func() { kit.Check(t, c.Close()) })
	n := &Node{Cache: c}
	n.Next.Store(&cfg)
	n.Node, err = front.New((*engine.Engine)(c), front.Options{Logger: kit.Quiet, Load: func() (policies.Config, error) { return *n.Next.Load(), nil }})
	kit.Check(t, err)
	return n
}

// Start has listen open a front, serves until the test ends, and returns the front's URL.
func (n *Node) Start(t testing.TB, listen func() (string, error)) string {
	t.Helper()
	url, err := listen()
	kit.Check(t, err)
	ctx, stop := context.WithCancel(context.Background())
	done := make(chan error)
	go func() { done <- n.Serve(ctx) }()
	t.Cleanup(func() {
		n.Abort() // or a connection that was never used would be waited for
		stop()
		<-done
	})
	return url
}
