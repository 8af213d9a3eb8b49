// Package failover_test checks that what a shard has committed outlives rival
// writers, pauses, lost replies and crashes.
package failover_test

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"testing"
	"time"

	"github.com/tiercache/tiercache"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote"
)

// A node is one cache, with the shard "s" of the origin "o".
type node struct {
	*tiercache.Shard
	cache *tiercache.Cache
}

func config(dir string) policies.Config {
	cfg := policies.Default()
	cfg.Dirs = []string{dir}
	cfg.Tier1.Capacity, cfg.Tier2.Capacity = policies.Amount{Bytes: 4 * policies.MiB}, policies.Amount{Bytes: 16 * policies.MiB}
	cfg.Lifecycle.Schedule = "@yearly"
	cfg.Tier3.StaleCommitRetention, cfg.Tier3.Poll = policies.Immediately, policies.Duration(20*time.Millisecond)
	cfg.Origins["o"] = policies.Origin{Writable: true, Timeout: policies.Duration(time.Hour), RetryFor: policies.Duration(30 * time.Millisecond)}
	return cfg
}

// open starts a node, on the origin that cfg names if s is nil.
func open(cfg policies.Config, s remote.Store, opts ...tiercache.Option) (node, error) {
	opts = append([]tiercache.Option{
		tiercache.WithLogger(kit.Quiet),
		tiercache.WithDiskProbe(func(string) (tiercache.DiskUsage, error) { return tiercache.DiskUsage{FreeBytes: 1 << 40}, nil }),
	}, opts...)
	if s != nil {
		opts = append(opts, tiercache.WithStore("o", s))
	}
	c, err := tiercache.Open(cfg, opts...)
	if err != nil {
		return node{}, err
	}
	shard, err := c.Shard("o", "s")
	return node{shard, c}, errors.Join(err, c.Sync(context.Background()))
}

func mustOpen(t *testing.T, cfg policies.Config, s remote.Store, opts ...tiercache.Option) node {
	t.Helper()
	n, err := open(cfg, s, opts...)
	kit.Check(t, err)
	cache := n.cache // and not the shard, which may be dropped
	t.Cleanup(func() { _ = cache.Close() })
	return n
}

func (n node) write(ctx context.Context, name, data string) error {
	return writeFile(ctx, n.Shard, name, data)
}

// A creator is a shard or a primary.
type creator interface {
	Create(context.Context, string, ...tiercache.WriteOption) (*tiercache.Writer, error)
}

// An opener is a primary or a snapshot.
type opener interface {
	Open(context.Context, string) (*tiercache.File, error)
}

func readFrom(ctx context.Context, from opener, name string) (string, error) {
	f, err := from.Open(ctx, name)
	if err != nil {
		return "", err
	}
	defer f.Close()
	data := make([]byte, f.Size())
	_, err = f.ReadAtContext(ctx, data, 0)
	return string(data), err
}

func writeFile(ctx context.Context, to creator, name, data string) error {
	w, err := to.Create(ctx, name)
	if err != nil {
		return err
	}
	defer w.Abort()
	if _, err := io.WriteString(w, data); err != nil {
		return err
	}
	return w.CloseContext(ctx)
}

func (n node) read(name string) (string, error) {
	data, err := fs.ReadFile(n.FS(), name)
	return string(data), err
}

// forget leaves n knowing nothing of the shard.
func (n *node) forget(t *testing.T) {
	kit.Check(t, n.Drop(context.Background()))
	n.Shard, _ = n.cache.Shard("o", "s")
}
