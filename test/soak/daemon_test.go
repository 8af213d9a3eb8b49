// Package soak_test has every front read a fleet at once, beside primaries and replicas, while all that can go wrong does.
package soak_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/signal"
	"syscall"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/cluster"
	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/internal/front"
	"github.com/tiercache/tiercache/internal/front/mount"
	"github.com/tiercache/tiercache/internal/front/s3"
	"github.com/tiercache/tiercache/internal/front/server"
	"github.com/tiercache/tiercache/internal/front/xroot"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
)

const daemonEnv = "SOAK_DAEMON"

func TestMain(m *testing.M) {
	kit.Isolate()
	if spec := os.Getenv(daemonEnv); spec == "" {
		os.Exit(m.Run())
	} else if err := daemon(spec); err != nil {
		fmt.Println(err)
		os.Exit(1)
	}
}

type spec struct {
	YAML, Mount string
	Seed        uint64
}

// daemon serves every front as a member of a fleet, reads from Go itself, and takes turns at a shard.
// It prints "ready", the serial numbers of commits, and otherwise only what went wrong.
func daemon(encoded string) (err error) {
	var s spec
	if err := json.Unmarshal([]byte(encoded), &s); err != nil {
		return err
	}
	cfg, err := policies.Parse([]byte(s.YAML))
	if err != nil {
		return err
	}
	opts := mount.Options{Source: "o", UID: uint32(os.Getuid()), Mounted: func() { fmt.Println("ready") }}
	if opts.Dir, err = mount.Prepare(cfg, "o", s.Mount, kit.Quiet); err != nil {
		return err
	}
	c, err := tiercache.Open(cfg, tiercache.WithLogger(kit.Quiet))
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, c.Close()) }()
	node, err := front.New((*engine.Engine)(c), front.Options{Logger: kit.Quiet})
	if err != nil {
		return err
	}
	for _, listen := range []func() (string, error){server.New(node).Listen, s3.New(node).Listen, xroot.New(node).Listen} {
		if _, err := listen(); err != nil {
			return err
		}
	}
	member, err := cluster.Join(c)
	if err != nil {
		return err
	}
	defer member.Leave(context.Background())
	written, err := c.Shard("shards", "0")
	if err != nil {
		return err
	}
	shard, err := c.Shard("o", "")
	if err != nil {
		return err
	}
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	defer stop()
	g, ctx := errgroup.WithContext(ctx)
	g.Go(func() error { return node.Serve(ctx) })
	g.Go(func() error { return mount.Serve(ctx, node, opts) })
	g.Go(func() error { return takeTurns(ctx, written, rand.New(rand.NewPCG(s.Seed, 1))) })
	g.Go(func() error {
		for random := rand.New(rand.NewPCG(s.Seed, 0)); ctx.Err() == nil; {
			if _, _, err := visit(random, embedded(shard)); err != nil {
				return fmt.Errorf("go: %w", err)
			}
		}
		return nil
	})
	return g.Wait()
}

func embedded(shard *tiercache.Shard) way {
	return func(name string) (io.ReaderAt, func(), error) {
		f, err := shard.Open(context.Background(), name)
		return f, func() { _ = f.Close() }, err
	}
}
