package cache_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/internal/engine"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
)

// A cost is what some reads took: seconds, CPU seconds, and bytes from the device.
type cost struct{ time, cpu, bytes float64 }

func costOf(t testing.TB, do func()) cost {
	cpu, bytes := kit.CPU(t), deviceBytes(t)
	seconds := timed(do)
	return cost{seconds, kit.CPU(t) - cpu, deviceBytes(t) - bytes}
}

func deviceBytes(t testing.TB) (n float64) {
	text, err := os.ReadFile("/proc/self/io")
	kit.Check(t, err)
	_, rest, _ := strings.Cut(string(text), "read_bytes:")
	_, err = fmt.Sscan(rest, &n)
	kit.Check(t, err)
	return n
}

// BenchmarkDevice makes random 4 KiB reads over 4 GiB of tier2 that is not in the page cache. Each turn with sleeping
// leaves is on a cache that has just started, with no checksums in memory, as on a node with far more data than this.
func BenchmarkDevice(b *testing.B) {
	const size, reads, turns = 2 * wideSpan, 6400, 15
	c, f := wideFile(b, size, 64*mib)
	plain, cfg := plainFile(b, size), c.Config()
	measure := func(readers int, read readFunc) cost {
		syscall.Sync()
		kit.Check(b, errors.Join(kit.PageOut(plain.Name()), kit.PageOut(cfg.Dirs[0])))
		return costOf(b, func() {
			together(readers, func(int) {
				p := make([]byte, 4096)
				for range reads / readers {
					if _, err := read(p, rand.Int64N(size/4096)*4096); err != nil {
						b.Error(err)
					}
				}
			})
		})
	}
	restart := func() {
		kit.Check(b, c.Close())
		c, f = reopenAsleep(b, cfg, size)
		time.Sleep(time.Second) // for tier1 to be refilled
	}
	for _, leaves := range []string{"awake", "asleep"} {
		for _, readers := range []int{1, 32} {
			var times, cpus, bytes []float64
			for range turns {
				if leaves == "asleep" {
					restart()
				}
				ours, limit := measure(readers, f.ReadAt), measure(readers, plain.ReadAt)
				times, cpus, bytes = append(times, ours.time/limit.time), append(cpus, ours.cpu/limit.cpu), append(bytes, ours.bytes/reads/4096)
				if n := c.Stats().Tier2.Misses; n > 0 {
					b.Fatalf("%d reads went to the origin", n)
				}
			}
			work := fmt.Sprintf("4 KiB from the device, %d at once, leaves %s", readers, leaves)
			kit.AtMost(b, work+": time, to `pread`", median(times), 1.3)
			if readers > 1 {
				kit.AtMost(b, work+": CPU, to `pread`", median(cpus), 1.8)
			}
			kit.AtMost(b, work+": bytes, to those read", median(bytes), 2.2)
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
}
