// Package harness is what the examples share: an S3 server, and caches on it.
package harness

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/internal/tool/fakes3"
	"github.com/tiercache/tiercache/policies"
)

// Env is where an example runs.
type Env struct {
	Origin policies.Origin
	// Dir is for its local files.
	Dir string
	Out io.Writer
}

// Main runs an example on an S3 server in this process, which answers after latency.
func Main(latency time.Duration, run func(context.Context, Env) error) {
	if err := withS3(latency, run); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func withS3(latency time.Duration, run func(context.Context, Env) error) error {
	s3, err := fakes3.Start(latency)
	if err != nil {
		return err
	}
	defer s3.Close()
	dir, err := os.MkdirTemp("", "tiercache-example-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	return run(context.Background(), Env{s3.Origin(), dir, os.Stdout})
}

// A Node is a cache with empty directories, and its one shard.
type Node struct {
	*tiercache.Shard
	Cache *tiercache.Cache
}

// Node starts a node whose tier2 has the given capacity.
func (e Env) Node(capacity int64, rules ...policies.Rule) (Node, error) {
	dir, err := os.MkdirTemp(e.Dir, "node-")
	if err != nil {
		return Node{}, err
	}
	cfg := policies.Default()
	cfg.Dirs, cfg.Rules = []string{dir}, rules
	cfg.Tier2.Capacity = policies.Amount{Bytes: policies.Size(capacity)}
	spare := policies.Amount{Bytes: 64 * policies.MiB} // an example may run on a disk that is nearly full
	cfg.Admission.Watermarks = policies.Watermarks{Low: spare, High: spare, Flood: spare}
	e.Origin.Writable, e.Origin.Revalidate = true, policies.Never // the examples never change a file
	cfg.Origins["s3"] = e.Origin
	c, err := tiercache.Open(cfg)
	if err != nil {
		return Node{}, err
	}
	shard, err := c.Shard("s3", "shard-0")
	if err != nil {
		return Node{}, errors.Join(err, c.Close())
	}
	return Node{shard, c}, nil
}

// Downloaded returns how many bytes the node has fetched.
func (n Node) Downloaded() int64 { return n.Stats().Tier3.DownloadedBytes }

// MiB formats a number of bytes.
func MiB(n int64) string { return fmt.Sprintf("%.1f MiB", float64(n)/(1<<20)) }
