package cache_test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/tiercache/tiercache"
	kit "github.com/tiercache/tiercache/internal/testkit"
)

// Each of these sends warm reads down a different path.
var paths = map[string]string{
	"tier1":      "",
	"tier2":      "tier1: {capacity: 0}",
	"not stored": "tier2: {capacity: 0}",
	"tiny":       "tier1: {capacity: 256KiB}\ntier2: {capacity: 600KiB}\nadmission: {buffer: 256KiB}",
}

func onEveryPath(t *testing.T, test func(*rig)) {
	for name, yaml := range paths {
		t.Run(name, func(t *testing.T) { run(t, yaml, test) })
	}
}

func TestEdgesAreThoseOfOSFile(t *testing.T) {
	onEveryPath(t, func(r *rig) {
		for _, size := range []int{0, 1, block - 1, block, block + 1, 3*block + 5} {
			path := filepath.Join(r.TempDir(), "file")
			kit.WriteFile(r, path, kit.Data(1, size))
			model, err := os.Open(path)
			r.check(err)
			for i, off := range []int{0, 1, size / 2, size - 1, size, size + 1, size + block} {
				for j, n := range []int{0, 1, 2, size - off, size - off + 1, block + 2} {
					if off < 0 || n < 0 {
						continue
					}
					name := fmt.Sprint(size, "-", i, "-", j)
					r.origin.Put(name, kit.Data(1, size))
					r.origin.Put(name+"v", kit.Data(1, size))
					f, vector := r.open(name), r.open(name+"v")
					for range 2 { // cold, then warm
						compareRead(r, model, f, vector, int64(off), n)
						r.settle()
					}
				}
			}
			r.check(model.Close())
		}
	})
}

func compareRead(r *rig, model *os.File, f, vector *tiercache.File, off int64, n int) {
	want, got := make([]byte, n), make([]byte, n)
	wantN, wantErr := model.ReadAt(want, off)
	gotN, gotErr := f.ReadAt(got, off)
	if gotN != wantN || gotErr != wantErr || !bytes.Equal(got, want) { //nolint:errorlint // io.EOF must be bare
		r.Errorf("%d bytes at %d of %d: got %d, %v; want %d, %v", n, off, f.Size(), gotN, gotErr, wantN, wantErr)
	}
	ranges := []tiercache.Range{{Offset: off, Data: make([]byte, n)}}
	gotErr = vector.ReadRanges(r.Context(), ranges)
	if ranges[0].N != wantN || gotErr != wantErr || !bytes.Equal(ranges[0].Data, want) { //nolint:errorlint // as above
		r.Errorf("a vector of %d bytes at %d of %d: got %d, %v; want %d, %v", n, off, f.Size(), ranges[0].N, gotErr, wantN, wantErr)
	}
}

func TestReaderContract(t *testing.T) {
	onEveryPath(t, func(r *rig) {
		r.check(iotest.TestReader(r.open(name(r, "small", 3000)), r.files["small"]))
		f := r.open(name(r, "large", 20*block+7))
		for range 2 {
			_, err := f.Seek(5, io.SeekStart)
			r.check(err)
			var got bytes.Buffer
			_, err = f.WriteTo(&got)
			r.check(err)
			equal(r, "WriteTo gives the rest of the file", bytes.Equal(got.Bytes(), r.files["large"][5:]), true)
			_, err = f.Read(make([]byte, 1))
			wantError(r, err, io.EOF)
		}
	})
}

func name(r *rig, name string, size int) string {
	r.put(name, size)
	return name
}

func TestBadArgumentsNameTheirCause(t *testing.T) {
	run(t, "", func(r *rig) {
		ctx, f := r.Context(), r.open(name(r, "f", 100))
		_, err := r.cache.Shard("nope", "")
		wantError(r, err, fs.ErrNotExist, `unknown origin "nope"`, "configured: o")
		_, err = r.cache.Shard("o", "../up")
		wantError(r, err, fs.ErrInvalid, "climb")
		_, err = r.shard.Open(ctx, "a/../../f")
		wantError(r, err, fs.ErrInvalid, "climb")
		_, err = r.shard.Open(ctx, "/f")
		wantError(r, err, fs.ErrInvalid, "slash")
		wantError(r, r.readError(f, -1, 1), fs.ErrInvalid, "negative offset")
		wantError(r, r.readError(f, math.MaxInt64, 10), io.EOF)
		wantError(r, f.ReadRanges(ctx, []tiercache.Range{{Offset: -1}}), fs.ErrInvalid, "negative offset")
		_, err = f.Seek(-1, io.SeekStart)
		wantError(r, err, fs.ErrInvalid)
		_, err = f.View(ctx, 50, 51)
		wantError(r, err, fs.ErrInvalid, "past the end")
		_, err = f.View(ctx, 1, math.MaxInt64)
		wantError(r, err, fs.ErrInvalid, "past the end")
		_, err = f.View(ctx, 0, -1)
		wantError(r, err, fs.ErrInvalid, "negative length")
		_, err = f.WriteRange(ctx, io.Discard, 101, 0)
		wantError(r, err, fs.ErrInvalid, "past the end")
		wantError(r, f.Prefetch(ctx, 101, 1), fs.ErrInvalid, "past the end")
		equal(r, "downloads", r.origin.Gets.Load(), 0)
	})
}

func TestClosedFileRefusesEverything(t *testing.T) {
	run(t, "", func(r *rig) {
		f := r.open(name(r, "f", 100))
		r.read(f, 0, 100)
		r.settle()
		r.check(f.Close())
		wantError(r, f.Close(), fs.ErrClosed)
		wantError(r, r.readError(f, 0, 1), fs.ErrClosed)
		wantError(r, r.readError(f, 100, 1), fs.ErrClosed)
		_, err := f.View(r.Context(), 0, 1)
		wantError(r, err, fs.ErrClosed)
		_, err = f.WriteTo(io.Discard)
		wantError(r, err, fs.ErrClosed)
		_, err = f.Stat()
		wantError(r, err, fs.ErrClosed)
	})
}

func TestHotReadsDoNotAllocate(t *testing.T) {
	run(t, "", func(r *rig) {
		r.readFile(name(r, "f", 4*block))
		f, p := r.open("f"), make([]byte, 4096)
		for what, read := range map[string]func(){
			"ReadAt":               func() { _, _ = f.ReadAt(p, 1000) },
			"ReadAt across blocks": func() { _, _ = f.ReadAt(p, block-100) },
		} {
			equal(r, "allocations of "+what, testing.AllocsPerRun(100, read), 0)
		}
		equal(r, "tier2 hits", r.stats().Tier2.Hits, 0)
	})
}

func TestViewSpansBlocksOnEveryPath(t *testing.T) {
	onEveryPath(t, func(r *rig) {
		f := r.open(name(r, "f", 4*block+9))
		for range 2 {
			v, err := f.View(r.Context(), 100, 4*block-91)
			r.check(err)
			equal(r, "the bytes are right", bytes.Equal(v.Bytes(), r.files["f"][100:]), true)
			v.Release()
		}
	})
}

func TestViewIsNoCopyAndOutlivesTheCache(t *testing.T) {
	run(t, "", func(r *rig) {
		f := r.open(name(r, "f", 3*block))
		a, err := f.View(r.Context(), 10, 2*block)
		r.check(err)
		b, err := f.View(r.Context(), block, 10)
		r.check(err)
		equal(r, "where the two views have the same byte", &a.Bytes()[block-10], &b.Bytes()[0])
		equal(r, "active bytes", r.stats().Tier1.ActiveBytes, 3*block)

		twin := a
		a.Release()
		twin.Release()
		equal(r, "active bytes after releasing one view twice", r.stats().Tier1.ActiveBytes, block)
		equal(r, "length of a released view", len(a.Bytes()), 0)

		r.check(f.Close())
		r.stop()
		equal(r, "the bytes are right after Close", bytes.Equal(b.Bytes(), r.files["f"][block:][:10]), true)
		b.Release()
	})
}

func TestReadRangesCoalescesAdjacentBlocks(t *testing.T) {
	run(t, "", func(r *rig) {
		f := r.open(name(r, "f", 40*block))
		var ranges []tiercache.Range
		for _, i := range []int64{30, 3, 2, 4, 31, 2, 20} {
			ranges = append(ranges, tiercache.Range{Offset: i*block + i, Data: make([]byte, 1000)})
		}
		r.check(f.ReadRanges(r.Context(), ranges))
		for _, rg := range ranges {
			equal(r, "the bytes are right", bytes.Equal(rg.Data[:rg.N], r.files["f"][rg.Offset:][:1000]), true)
		}
		r.settle()
		equal(r, "requests", r.origin.Gets.Load(), 3)
		equal(r, "bytes", r.origin.Sent.Load(), 6*block)
	})
}

func TestPrefetchCachesItsRange(t *testing.T) {
	run(t, "admission: {buffer: 1MiB}", func(r *rig) {
		f := r.open(name(r, "f", 40*block))
		r.check(f.Prefetch(r.Context(), 10*block, math.MaxInt64))
		equal(r, "cached bytes", r.cache.Stats().Tier2.UsedBytes, 30*block)
		equal(r, "bytes fetched for the read", r.fetched(func() { r.read(f, 10*block, 30*block) }), 0)
		equal(r, "prefetched bytes used", r.stats().Prefetch.UsedBytes, 30*block)
	})
}

func TestPrefetchSaysWhenItCannotStore(t *testing.T) {
	run(t, "tier2: {capacity: 0}", func(r *rig) {
		wantError(r, r.open(name(r, "f", block)).Prefetch(r.Context(), 0, block), nil, "no room")
	})
}

func TestStatsFollowAReadThroughTheTiers(t *testing.T) {
	run(t, "tier1: {capacity: 256KiB}", func(r *rig) {
		r.put("a/f", block)
		a, err := r.cache.Shard("o", "a")
		r.check(err)
		f, err := a.Open(r.Context(), "f")
		r.check(err)
		defer f.Close()
		r.check(r.readError(f, 0, 10)) // a miss
		r.settle()
		r.check(r.readError(f, 0, 20)) // tier1
		r.lookAt("b/f")                // takes its place there
		r.check(r.readError(f, 0, 30)) // tier2

		s := a.Stats()
		equal(r, "tier1", [3]int64{s.Tier1.Hits, s.Tier1.HitBytes, s.Tier1.Misses}, [3]int64{1, 20, 2})
		equal(r, "tier2", [3]int64{s.Tier2.Hits, s.Tier2.HitBytes, s.Tier2.Misses}, [3]int64{1, 30, 1})
		equal(r, "demotions", s.Tier1.Evictions, 1)
		equal(r, "tier3", [3]int64{s.Tier3.Files, s.Tier3.Requests, s.Tier3.DownloadedBytes}, [3]int64{1, 2, block})
		equal(r, "the node's tier2 bytes", r.stats().Tier2.UsedBytes, 2*block)
	})
}

func TestLocateSplitsAtShardDepth(t *testing.T) {
	run(t, "origins: {o: {shard_depth: 2}}", func(r *rig) {
		for path, want := range map[string][2]string{
			"o/a/b/c/d": {"a/b", "c/d"}, "o/a/b/b": {"a/b", "b"}, "o/a/b": {"a", "b"}, "o/a": {"", "a"},
		} {
			at, err := engineOf(r.cache).Locate(path)
			r.check(err)
			equal(r, path, [2]string{at.Shard.Prefix(), at.Name}, want)
			at.Done()
		}
	})
}

func TestKnownFilesAndDropKeepToTheirDirectory(t *testing.T) {
	run(t, "", func(r *rig) {
		for _, key := range []string{"a-b/f", "a/f", "a/g/h", "ab/f"} {
			prefix, rest, _ := strings.Cut(name(r, key, 10), "/")
			shard, err := r.cache.Shard("o", prefix)
			r.check(err)
			r.check(shard.Pin(r.Context(), rest))
		}
		known := func(dir string) string { return strings.Join(engineOf(r.cache).KnownFiles(dir), " ") }
		equal(r, "files in a", known("o/a"), "o/a/f o/a/g/h")
		equal(r, "files in another origin", known("p"), "")
		shard, err := r.cache.Shard("o", "a")
		r.check(err)
		r.check(shard.Drop(r.Context()))
		equal(r, "files in the origin", known("o"), "o/a-b/f o/ab/f")
		equal(r, "all files", known(""), known("o"))
	})
}

func TestContextThatIsDoneKeepsCallsFromTheOrigin(t *testing.T) {
	run(t, "origins: {o: {revalidate: 1m}}", func(r *rig) {
		r.read(r.open(name(r, "f", 9*block)), 0, 10)
		requests := r.stats().Tier3.Requests
		done, cancel := context.WithCancel(r.Context())
		cancel()
		f, err := r.shard.Open(done, "f")
		r.check(err)
		defer f.Close()
		_, err = f.ReadAtContext(done, make([]byte, 10), 0)
		r.check(err)
		_, err = f.ReadAtContext(done, make([]byte, 10), 5*block)
		wantError(r, err, context.Canceled)
		time.Sleep(2 * time.Minute)
		_, err = r.shard.Open(done, "f")
		wantError(r, err, context.Canceled)
		equal(r, "requests", r.stats().Tier3.Requests, requests)
	})
}
