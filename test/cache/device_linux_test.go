package cache_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"testing/synctest"

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/internal/engine"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
)

// A cost is what some reads took: seconds, CPU seconds, and bytes from the device.
type cost struct{ time, cpu, bytes float64 }

func costOf(t testing.TB, do func()) cost {
	cpu, bytes := kit.CPU(t), kit.DeviceBytes(t)
	seconds := timed(do)
	return cost{seconds, kit.CPU(t) - cpu, kit.DeviceBytes(t) - bytes}
}

// BenchmarkDevice makes random 4 KiB reads over 4 GiB of tier2 that is not in the page cache. The turns with sleeping leaves are each
// on a cache that has just started, with no checksum in memory. In the last kind no two reads share a leaf, as on a node with terabytes.
func BenchmarkDevice(b *testing.B) {
	const size, leaf, turns = 2 * wideSpan, 16 * block, 15
	c, f := wideFile(b, size, 64*mib)
	plain, cfg := plainFile(b, size), c.Config()
	measure := func(readers int, offsets []int64, read readFunc) cost {
		syscall.Sync()
		kit.Check(b, errors.Join(kit.PageOut(plain.Name()), kit.PageOut(cfg.Dirs[0])))
		return costOf(b, func() {
			together(readers, func(reader int) {
				p := make([]byte, 4096)
				for i := reader; i < len(offsets); i += readers {
					if _, err := read(p, offsets[i]); err != nil {
						b.Error(err)
					}
				}
			})
		})
	}
	anywhere := func() (offsets []int64) {
		for range 6400 {
			offsets = append(offsets, rand.Int64N(size/4096)*4096)
		}
		return offsets
	}
	oneInEachLeaf := func() (offsets []int64) {
		for _, i := range rand.Perm(size / leaf) {
			offsets = append(offsets, int64(i)*leaf+rand.Int64N(leaf/4096)*4096)
		}
		return offsets
	}
	for _, kind := range []struct {
		name    string
		asleep  bool
		offsets func() []int64
	}{{"leaves awake", false, anywhere}, {"leaves asleep", true, anywhere}, {"each in a sleeping leaf", true, oneInEachLeaf}} {
		for _, readers := range []int{1, 32} {
			var times, cpus, bytes []float64
			for range turns {
				if kind.asleep {
					kit.Check(b, c.Close())
					c, f = reopenAsleep(b, cfg, size)
					_, err := f.ReadAt(make([]byte, 2*leaf), rand.Int64N(size/leaf-2)*leaf) // a start leaves some room in tier1, which whole blocks would take
					kit.Check(b, err)
				}
				offsets := kind.offsets()
				limit, ours := measure(readers, offsets, plain.ReadAt), measure(readers, kind.offsets(), f.ReadAt)
				times, cpus, bytes = append(times, ours.time/limit.time), append(cpus, ours.cpu/limit.cpu), append(bytes, ours.bytes/4096/float64(len(offsets)))
				equal(b, "reads that went to the origin", c.Stats().Tier2.Misses, 0)
			}
			work := fmt.Sprintf("4 KiB from the device, %d at once, %s", readers, kind.name)
			kit.AtMost(b, work+": time, to `pread`", kit.Median(times), 1.3)
			if readers > 1 {
				kit.AtMost(b, work+": CPU, to `pread`", kit.Median(cpus), 1.8)
			}
			kit.AtMost(b, work+": bytes, to those read", kit.Median(bytes), 2.2)
		}
	}
	b.ReportMetric(0, "ns/op")
}

// reopenAsleep starts a cache of [wideFile] again, with no room for the checksums of idle leaves.
func reopenAsleep(t testing.TB, cfg policies.Config, size int64) (*tiercache.Cache, *tiercache.File) {
	c, err := tiercache.Open(cfg, tiercache.WithStore("o", kit.Zeros{Size: size}), tiercache.WithLogger(kit.Quiet),
		func(o *engine.Options) { o.MaxChecksums = 1 }, withFS(newDisk().withoutFaults()))
	kit.Check(t, err)
	t.Cleanup(func() { _ = c.Close() })
	kit.Check(t, c.Sync(t.Context()))
	shard, err := c.Shard("o", "")
	kit.Check(t, err)
	f, err := shard.Open(t.Context(), "f")
	kit.Check(t, err)
	return c, f
}

// BenchmarkContainers is [BenchmarkWide] on the file systems of containers.
func BenchmarkContainers(b *testing.B) {
	for fstype, dir := range map[string]string{"tmpfs": kit.SmallDisk(b, 3*wideSpan), "overlayfs": kit.Overlay(b)} {
		b.Run(fstype, func(b *testing.B) {
			b.Setenv("GOTMPDIR", dir)
			b.Run("2GiB-with-64MiB-vs-pread", func(b *testing.B) {
				kit.AtMost(b, "4 KiB over 2 GiB of tier2 on "+fstype+", to `pread`", compareWide(b, wideSpan, 64*mib), 2.5)
			})
		})
	}
}

func TestASmallReadTakesOnlyItsPagesFromTheDisk(t *testing.T) {
	kit.NeedEvictablePages(t)
	// The fake clock stands still during a read, so a busy disk is never given up on.
	synctest.Test(t, func(t *testing.T) {
		const size, reads = 64 * mib, 8
		c, _ := wideFile(t, size, 0)
		kit.Check(t, c.Close())
		c, f := reopenAsleep(t, c.Config(), size)
		blocks := filepath.Join(c.Config().Dirs[0], "blocks")
		syscall.Sync()
		kit.Check(t, kit.PageOut(blocks))
		for i := range int64(reads) {
			_, err := f.ReadAt(make([]byte, 4096), (i*5%reads)*(size/reads)+20*4096)
			kit.Check(t, err)
		}
		equal(t, "hits", c.Stats().Tier2.Hits, reads)
		atMost(t, "bytes brought in: a page of data and one of sums for each read", kit.PageCacheUse(t, blocks), 2*reads*int64(os.Getpagesize()))
	})
}
