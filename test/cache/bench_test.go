package cache_test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http/httptest"
	"os"
	"path/filepath"
	"runtime"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/objstorage/objstorageprovider/sharedcache"
	pebblefs "github.com/cockroachdb/pebble/v2/vfs"
	"golang.org/x/sys/unix"

	"github.com/tiercache/tiercache"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/remote/s3store"
)

const hotSpan = 16 * mib

// warmFile returns a cached file of hotSpan bytes, and the original.
func warmFile(b *testing.B, tier1 policies.Size) (*tiercache.File, *os.File) {
	dir := b.TempDir()
	kit.WriteFile(b, filepath.Join(dir, "f"), kit.Data(1, hotSpan))
	_, shard := openReal(b, policies.Origin{URL: "file://" + dir, Revalidate: policies.Never}, func(cfg *policies.Config) {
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

// A pebbleObject is a file as pebble reads remote objects.
type pebbleObject struct{ *os.File }

func (o pebbleObject) ReadAt(_ context.Context, p []byte, off int64) error {
	_, err := o.File.ReadAt(p, off)
	return err
}

// warmSharedCache returns reads of f that all hit in pebble's shared cache, at its default sizes.
func warmSharedCache(b *testing.B, f *os.File) readFunc {
	c, err := sharedcache.Open(pebblefs.Default, pebble.DefaultLogger, b.TempDir(), 32*kib, mib, 8*hotSpan, 2*runtime.NumCPU())
	kit.Check(b, err)
	b.Cleanup(func() { kit.Check(b, c.Close()) })
	ctx := b.Context()
	read := func(p []byte, off int64) (int, error) {
		return len(p), c.ReadAt(ctx, 1, p, off, pebbleObject{f}, hotSpan, sharedcache.ReadFlags{})
	}
	kit.Eventually(b, "the shared cache to fill", func() bool {
		before := c.Metrics().ReadsWithFullHit
		_, err := read(make([]byte, hotSpan), 0)
		kit.Check(b, err)
		return c.Metrics().ReadsWithFullHit > before
	})
	return read
}

// timeReads returns the mean time of a random 4 KiB read, with GOMAXPROCS goroutines reading.
func timeReads(b *testing.B, read readFunc) float64 {
	return timeReadsOn(b, runtime.GOMAXPROCS(0), read)
}

func timeReadsOn(b *testing.B, goroutines int, read readFunc) float64 {
	const reads = 10_000
	var total atomic.Int64
	together(goroutines, func(int) {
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
	return float64(total.Load()) / reads / float64(goroutines)
}

// BenchmarkRead4K compares each way to read cached data with its limit. The two
// take turns, so that a noisy machine disturbs both alike. GOMAXPROCS sets how many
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
		target      float64
	}{
		{"tier1-vs-mapping", hot.ReadAt, copyMapping, 1.15},
		{"tier1-vs-sharedcache", hot.ReadAt, warmSharedCache(b, plain), 0.125},
		{"view-vs-mapping", view, copyMapping, 1},
		{"tier2-vs-pread", warm.ReadAt, plain.ReadAt, 2},
	} {
		b.Run(c.name, func(b *testing.B) {
			var ours, limits, ratios []float64
			for b.Loop() {
				our, limit := timeReads(b, c.read), timeReads(b, c.limit)
				ours, limits, ratios = append(ours, our), append(limits, limit), append(ratios, our/limit)
			}
			p := make([]byte, 4096)
			b.ReportMetric(kit.Median(ours), "ns/op")
			b.ReportMetric(kit.Median(limits), "limit-ns/op")
			kit.AtMost(b, fmt.Sprintf("4 KiB over 16 MiB, %d at once: %s", runtime.GOMAXPROCS(0), c.name), kit.Median(ratios), c.target)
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

// BenchmarkCloseAfterWriting writes 1 GiB at 100 MB/s to versitygw, and sets the
// time of Close against that of uploading the finished file.
func BenchmarkCloseAfterWriting(b *testing.B) {
	s3, chunk := kit.StartS3(b, false), kit.Data(1, mib)
	store, err := s3store.New(b.Context(), s3.Options())
	kit.Check(b, err)
	server := &completionTimer{Store: store}
	_, shard := openReal(b, policies.Origin{Writable: true, Revalidate: policies.Never}, nil, tiercache.WithStore("o", server))
	for b.Loop() {
		path := filepath.Join(b.TempDir(), "finished")
		kit.WriteFile(b, path, bytes.Repeat(chunk, 1024))
		upload := timed(func() { kit.Check(b, shard.Adopt(b.Context(), "adopted", path)) })
		kit.Check(b, shard.Remove(b.Context(), "adopted"))

		w, err := shard.Create(b.Context(), "written")
		kit.Check(b, err)
		for i, began := 0, time.Now(); i < 1024; i++ {
			time.Sleep(time.Duration(i)*mib*time.Second/100e6 - time.Since(began))
			_, err := w.Write(chunk)
			kit.Check(b, err)
		}
		closing := timed(func() { kit.Check(b, w.Close()) })
		kit.Check(b, shard.Remove(b.Context(), "written"))
		b.ReportMetric(upload, "upload-s")
		b.ReportMetric(closing, "close-s")
		b.ReportMetric(server.seconds, "of-it-complete-s")
		b.ReportMetric(closing/upload, "ratio")
	}
}

// A completionTimer keeps how long the server took to join the parts of the last upload.
type completionTimer struct {
	*s3store.Store
	seconds float64
}

func (c *completionTimer) CompleteUpload(ctx context.Context, key, id string, parts []remote.Part) (obj remote.Object, err error) {
	c.seconds = timed(func() { obj, err = c.Store.CompleteUpload(ctx, key, id, parts) })
	return obj, err
}
