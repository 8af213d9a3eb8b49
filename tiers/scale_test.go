package tiers_test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"testing"
	"time"

	"github.com/tiercache/tiercache"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/tiers"
	"github.com/tiercache/tiercache/workingset"
)

// A node is a whole cache, with a real index and local files that are all holes.
type node struct {
	*testing.B
	cfg   policies.Config
	store kit.Zeros
}

func (n node) open() *tiercache.Cache {
	c, err := tiercache.Open(n.cfg, tiercache.WithStore("o", n.store), tiercache.WithLogger(kit.Quiet))
	kit.Check(n, err)
	return c
}

func (n node) read(c *tiercache.Cache, name string) {
	shard, err := c.Shard("o", "")
	kit.Check(n, err)
	f, err := shard.OpenFor(n.Context(), name, tiercache.Random)
	kit.Check(n, err)
	_, err = f.ReadAt(make([]byte, 1), 0)
	kit.Check(n, errors.Join(err, f.Close()))
}

func segment(i int) string { return fmt.Sprintf("logs/%04d/_%06x.cfs", i/100, i) }

// forge leaves n stopped, and full of so many files with every step-th block cached.
func (n *node) forge(files int, step int64) {
	c := n.open()
	n.read(c, segment(0))
	kit.Check(n, errors.Join(c.Sync(n.Context()), c.Close()))
	index, _, err := workingset.Open(workingset.Options{Dirs: n.cfg.Dirs})
	kit.Check(n, err)
	var model []tiers.Record
	kit.Check(n, index.Files(tiers.Name{}, func(records []tiers.Record) bool {
		for _, r := range records {
			model = append(model, tiers.Record{Name: r.Name, Part: r.Part, Data: bytes.Clone(r.Data)})
		}
		return true
	}))
	kit.Check(n, errors.Join(index.Apply(&workingset.Batch{Files: func(yield func([]tiers.Record) bool) {
		for i := 1; i < files; i++ {
			records, id := tiers.Forge(model, tiers.Name{Origin: "o", Key: segment(i)}, int64(i), step)
			path := filepath.Join(n.cfg.Dirs[0], "blocks", fmt.Sprintf("%016x.blk", id))
			kit.Check(n, errors.Join(os.WriteFile(path, nil, 0o600), os.Truncate(path, n.store.Size)))
			if !yield(records) {
				return
			}
		}
	}}), index.Close()))
	c = n.open()
	kit.Check(n, c.Sync(n.Context()))
	n.cfg.Tier2.Capacity.Bytes = policies.Size(c.Stats().Tier2.UsedBytes)
	kit.Check(n, errors.Join(c.Reload(n.cfg), c.Close()))
}

// BenchmarkFullNode starts a full cache. Its heap is taken after evictions, so that lfu has its history.
func BenchmarkFullNode(b *testing.B) {
	for _, c := range []struct {
		name       string
		files      int
		size, step int64
		heap       float64 // the target, in bytes a block
	}{
		{"30M-blocks", 7500, 1000 << 20, 1, 24},
		{"3M-blocks-one-in-8", 6000, 1000 << 20, 8, 48},
		{"500k-files", 500_000, 16 << 10, 1, 400},
	} {
		b.Run(c.name, func(b *testing.B) {
			n := node{b, policies.Default(), kit.Zeros{Size: c.size}}
			n.cfg.Dirs, n.cfg.Origins["o"] = []string{b.TempDir()}, policies.Origin{Revalidate: policies.Never}
			n.cfg.Tier2.Capacity.Bytes, n.cfg.Tier2.High, n.cfg.Tier2.Low = 100*policies.TiB, 100, 100
			n.forge(c.files, c.step)

			before, began := kit.Heap(), time.Now()
			cache := n.open()
			defer cache.Close()
			for i := 0; cache.Stats().Tier2.Evictions == 0; i++ {
				n.read(cache, fmt.Sprint("new", i))
				time.Sleep(10 * time.Millisecond)
			}
			kit.AtMost(b, c.name+": seconds from a start until it stores again", time.Since(began).Seconds(), 1)
			kit.Check(b, cache.Sync(b.Context()))
			b.ReportMetric(time.Since(began).Seconds(), "whole-start-s")
			for i, evictions := 0, cache.Stats().Tier2.Evictions; cache.Stats().Tier2.Evictions < evictions+100; i++ {
				n.read(cache, fmt.Sprint("later", i))
			}
			for range 3 { // for the leaves to fall asleep
				kit.Check(b, cache.Sync(b.Context()))
			}
			blocks := float64(cache.Stats().Tier2.Blocks)
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(blocks, "blocks")
			kit.AtMost(b, c.name+": heap for a block, in bytes", (kit.Heap()-before)/blocks, c.heap)
			began = time.Now()
			runtime.GC()
			b.ReportMetric(float64(time.Since(began).Milliseconds()), "collection-ms")
		})
	}
}
