package tiercache_test

import (
	"io"
	"math/rand/v2"
	"net/http/httptest"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/tiercache/tiercache"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
)

const hotSpan = 16 * mib

// warmFile returns a cached file of hotSpan bytes, and the original.
func warmFile(b *testing.B, tier1 policies.Size) (*tiercache.File, *os.File) {
	dir := b.TempDir()
	kit.WriteFile(b, filepath.Join(dir, "f"), kit.Data(1, hotSpan))
	_, shard := openReal(b, policies.Origin{URL: "file://" + dir}, func(cfg *policies.Config) {
		cfg.Tier1.Capacity = policies.Amount{Bytes: tier1}
	})
	f, err := shard.Open(b.Context(), "f")
	kit.Check(b, err)
	kit.Check(b, f.Prefetch(b.Context(), 0, hotSpan))
	time.Sleep(1100 * time.Millisecond) // for the upkeep that merges huge pages
	plain, err := os.Open(filepath.Join(dir, "f"))
	kit.Check(b, err)
	b.Cleanup(func() { _ = plain.Close() })
	return f, plain
}

type readFunc func(p []byte, off int64) (int, error)

// timeReads returns the mean time of a random 4 KiB read, with GOMAXPROCS goroutines reading.
func timeReads(b *testing.B, read readFunc) float64 {
	const reads = 10_000
	var total atomic.Int64
	together(runtime.GOMAXPROCS(0), func(int) {
		p, random, began := make([]byte, 4096), rand.Uint64(), time.Now()
		for range reads {
			random = random*6364136223846793005 + 1442695040888963407
			if _, err := read(p, int64(random>>33)%(hotSpan/4096)*4096); err != nil {
				b.Error(err)
				return
			}
		}
		total.Add(int64(time.Since(began)))
	})
	return float64(total.Load()) / reads / float64(runtime.GOMAXPROCS(0))
}

func median(values []float64) float64 {
	slices.Sort(values)
	return values[len(values)/2]
}

// BenchmarkRead4K compares each way to read cached data with its limit. The two
// take turns, so that a noisy machine disturbs both alike. -cpu sets how many
// goroutines read.
func BenchmarkRead4K(b *testing.B) {
	hot, plain := warmFile(b, 2*hotSpan)
	warm, _ := warmFile(b, 0)
	mapping, err := unix.Mmap(int(plain.Fd()), 0, hotSpan, unix.PROT_READ, unix.MAP_SHARED)
	kit.Check(b, err)
	defer func() { kit.Check(b, unix.Munmap(mapping)) }()
	copyMapping := func(p []byte, off int64) (int, error) { return copy(p, mapping[off:]), nil }
	ctx := b.Context()
	view := func(p []byte, off int64) (int, error) {
		v, err := hot.View(ctx, off, int64(len(p)))
		v.Release()
		return len(p), err
	}
	for _, c := range []struct {
		name        string
		read, limit readFunc
	}{
		{"tier1-vs-mapping", hot.ReadAt, copyMapping},
		{"view-vs-mapping", view, copyMapping},
		{"tier2-vs-pread", warm.ReadAt, plain.ReadAt},
	} {
		b.Run(c.name, func(b *testing.B) {
			var ours, limits, ratios []float64
			for b.Loop() {
				our, limit := timeReads(b, c.read), timeReads(b, c.limit)
				ours, limits, ratios = append(ours, our), append(limits, limit), append(ratios, our/limit)
			}
			p := make([]byte, 4096)
			b.ReportMetric(median(ours), "ns/op")
			b.ReportMetric(median(limits), "limit-ns/op")
			b.ReportMetric(median(ratios), "ratio")
			b.ReportMetric(testing.AllocsPerRun(1000, func() { _, _ = c.read(p, 4096) }), "allocs/read")
		})
	}
}

// BenchmarkColdStream reads a file once from an origin that answers after 20 ms
// and sends 100 MB/s a connection.
func BenchmarkColdStream(b *testing.B) {
	const size = 512 * mib
	var origin kit.Origin
	origin.Put("bucket/f", kit.Data(1, size))
	origin.SetFault(kit.Throttle(20*time.Millisecond, 100e6))
	server := httptest.NewServer(&origin)
	defer server.Close()
	web := policies.Origin{URL: server.URL + "/bucket"}
	s3 := policies.Origin{URL: "s3://bucket", Endpoint: server.URL}
	writeTo := func(f *tiercache.File) (int64, error) { return f.WriteTo(io.Discard) }
	read := func(f *tiercache.File) (int64, error) {
		return io.CopyBuffer(struct{ io.Writer }{io.Discard}, struct{ io.Reader }{f}, make([]byte, 128*kib))
	}
	for _, path := range []struct {
		name   string
		origin policies.Origin
		copy   func(*tiercache.File) (int64, error)
	}{{"http/WriteTo", web, writeTo}, {"http/Read", web, read}, {"s3/WriteTo", s3, writeTo}, {"s3/Read", s3, read}} {
		b.Run(path.name, func(b *testing.B) {
			b.SetBytes(size)
			for b.Loop() {
				b.StopTimer()
				c, shard := openReal(b, path.origin, nil)
				b.StartTimer()
				f, err := shard.Open(b.Context(), "f")
				kit.Check(b, err)
				_, err = path.copy(f)
				kit.Check(b, err)
				b.StopTimer()
				kit.Check(b, c.Close())
				kit.Check(b, os.RemoveAll(c.Config().Dirs[0]))
				b.StartTimer()
			}
		})
	}
}
