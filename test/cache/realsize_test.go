package cache_test

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"syscall"
	"testing"
	"time"

	"github.com/edsrzf/mmap-go"

	"github.com/tiercache/tiercache"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
)

// These benchmarks work at sizes beyond the CPU's caches.

const wideSpan = 2048 * mib

// wideFile returns a cached file of size bytes, and its cache.
func wideFile(b testing.TB, size int64, tier1 policies.Size) (*tiercache.Cache, *tiercache.File) {
	c, shard := openReal(b, policies.Origin{Revalidate: policies.Never}, func(cfg *policies.Config) { cfg.Tier1.Capacity = policies.Amount{Bytes: tier1} },
		tiercache.WithStore("o", kit.Zeros{Size: size}), withFS(newDisk().withoutFaults()))
	f, err := shard.Open(b.Context(), "f")
	kit.Check(b, err)
	kit.Check(b, f.Prefetch(b.Context(), 0, size))
	return c, f
}

// pageIn reads the local files of c into the page cache.
func pageIn(b *testing.B, c *tiercache.Cache) {
	kit.Check(b, filepath.WalkDir(filepath.Join(c.Config().Dirs[0], "blocks"), func(path string, d fs.DirEntry, err error) error {
		if err != nil || d.IsDir() {
			return err
		}
		f, err := os.Open(path)
		if err != nil {
			return err
		}
		defer f.Close()
		_, err = io.Copy(io.Discard, f)
		return err
	}))
}

// plainFile returns a local file of size bytes, all in the page cache.
func plainFile(b *testing.B, size int64) *os.File {
	f, err := os.Create(filepath.Join(b.TempDir(), "plain"))
	kit.Check(b, err)
	b.Cleanup(func() { _ = f.Close() })
	_, err = io.CopyBuffer(struct{ io.Writer }{f}, io.LimitReader(kit.Zeros{}, size), make([]byte, 4*mib))
	kit.Check(b, errors.Join(err, f.Sync()))
	return f
}

// spread makes [timeReads] read anywhere in size bytes.
func spread(read readFunc, size int64) readFunc {
	return func(p []byte, _ int64) (int, error) { return read(p, rand.Int64N(size/4096)*4096) }
}

// inTurns returns how ours compares with limit, after so long to warm up.
func inTurns(b *testing.B, warmUp time.Duration, ours, limit func() float64) (ratio float64) {
	for began := time.Now(); time.Since(began) < warmUp; {
		ours()
		limit()
	}
	var costs, limits, ratios []float64
	for range 101 {
		cost, limit := ours(), limit()
		costs, limits, ratios = append(costs, cost), append(limits, limit), append(ratios, cost/limit)
	}
	b.ReportMetric(kit.Median(costs), "ns/op")
	b.ReportMetric(kit.Median(limits), "limit-ns/op")
	return kit.Median(ratios)
}

// BenchmarkWide is [BenchmarkRead4K] over gigabytes.
func BenchmarkWide(b *testing.B) {
	b.Run("tier1", func(b *testing.B) {
		kit.AtMost(b, "4 KiB over 2 GiB of tier1, to a copy from a mapping", compareWide(b, wideSpan, 2*wideSpan), 1.5)
	})
	b.Run("tier2", func(b *testing.B) {
		kit.AtMost(b, "4 KiB over 2 GiB of tier2 in the page cache, to `pread`", compareWide(b, wideSpan, 64*mib), 2.5)
	})
}

// compareWide sets reads of a cached file against a plain file's: through a mapping if tier1 has it all.
func compareWide(b *testing.B, size, tier1 int64) (ratio float64) {
	c, f := wideFile(b, size, policies.Size(tier1))
	plain := plainFile(b, size)
	limit := plain.ReadAt
	if tier1 < size {
		syscall.Sync()
		pageIn(b, c)
	} else {
		mapping, err := mmap.Map(plain, mmap.RDONLY, 0)
		kit.Check(b, err)
		defer func() { kit.Check(b, mapping.Unmap()) }()
		limit = func(p []byte, off int64) (int, error) { return copy(p, mapping[off:]), nil }
	}
	return inTurns(b, 5*time.Second, func() float64 { return timeReads(b, spread(f.ReadAt, size)) }, func() float64 { return timeReads(b, spread(limit, size)) })
}

// BenchmarkPromotion sets a tier1 of a 32nd of the data against none. Each load
// is a million reads, or as many large ones as read 16 GiB, and promotions count.
func BenchmarkPromotion(b *testing.B) {
	const blocks, turns = wideSpan / block, 100
	on, with := wideFile(b, wideSpan, wideSpan/32)
	off, without := wideFile(b, wideSpan, 0)
	syscall.Sync() // or the kernel writes both files out during whichever load runs half a minute later
	pageIn(b, on)  // a kernel that reclaims idle pages may have taken those of the older file
	pageIn(b, off)
	random := rand.New(rand.NewPCG(1, 1))
	zipf, scattered := rand.NewZipf(random, 1.05, 1, blocks-1), random.Perm(blocks)
	shifting := func(every int) func(int) int {
		return func(turn int) int { // nine reads in ten go to half of what tier1 holds
			if random.IntN(10) == 0 {
				return random.IntN(blocks)
			}
			return scattered[(turn/every*blocks/64+random.IntN(blocks/64))%blocks]
		}
	}
	for _, load := range []struct {
		name   string
		target float64
		pick   func(turn int) int
	}{
		{"uniform", 1.15, func(int) int { return random.IntN(blocks) }},
		{"zipf", 1, func(int) int { return scattered[zipf.Uint64()] }},
		{"shifting", 1, shifting(turns / 5)},
		{"shifting-fast", 1.15, shifting(1)},
	} {
		for _, size := range []int{4 * kib, block} {
			b.Run(fmt.Sprintf("%s/%dKiB", load.name, size/kib), func(b *testing.B) {
				p, offsets := make([]byte, size), make([]int64, min(1_000_000, 16<<30/size)/turns)
				var seconds [2]float64
				before := on.Stats().Tier1
				for turn := range turns {
					for i := range offsets {
						offsets[i] = int64(load.pick(turn)*block + random.IntN(block/size)*size)
					}
					for i, f := range []*tiercache.File{with, without} {
						seconds[i] += timed(func() {
							for _, off := range offsets {
								_, err := f.ReadAt(p, off)
								kit.Check(b, err)
							}
						})
					}
				}
				reads, after := float64(turns*len(offsets)), on.Stats().Tier1
				b.ReportMetric(1e9*seconds[0]/reads, "ns/op")
				kit.AtMost(b, fmt.Sprintf("%s reads of %d KiB with a small tier1, to none", load.name, size/kib), seconds[0]/seconds[1], load.target)
				b.ReportMetric(float64(after.Hits-before.Hits)/reads, "tier1-hits")
				b.ReportMetric(float64(after.Evictions-before.Evictions), "demotions")
			})
		}
	}
}

const smallSize = 16 * kib

// smallFiles returns a cache, and a function that opens, reads and closes one of its files.
func smallFiles(b *testing.B, files int) (*tiercache.Cache, func(p []byte, file int) (int, error)) {
	c, shard := openReal(b, policies.Origin{Revalidate: policies.Never}, func(cfg *policies.Config) {
		cfg.Tier1.Capacity = policies.Amount{Bytes: policies.GiB}
	}, tiercache.WithStore("o", kit.Zeros{Size: smallSize}), withFS(newDisk().withoutFaults()))
	ctx, all := b.Context(), make([]string, files)
	for i := range all {
		all[i] = numbered(i)
	}
	return c, func(p []byte, file int) (int, error) {
		f, err := shard.Open(ctx, all[file])
		if err != nil {
			return 0, err
		}
		defer f.Close()
		return f.ReadAt(p, 0)
	}
}

// BenchmarkManyFiles opens, reads and closes one of 40,000 files of 16 KiB.
func BenchmarkManyFiles(b *testing.B) {
	const files = 40_000
	c, ours := smallFiles(b, files)
	dir, paths, whole := b.TempDir(), make([]string, files), make([]byte, smallSize)
	local := func(p []byte, i int) (int, error) {
		f, err := os.Open(paths[i])
		if err != nil {
			return 0, err
		}
		defer f.Close()
		return f.ReadAt(p, 0)
	}
	for i := range files {
		paths[i] = filepath.Join(dir, numbered(i))
		kit.Check(b, os.WriteFile(paths[i], whole, 0o600))
	}
	before := kit.Heap()
	for i := range files {
		_, err := ours(whole, i)
		kit.Check(b, err)
	}
	kit.Check(b, c.Sync(b.Context()))
	kit.AtMost(b, "heap for each of 40,000 small files that have just been read, in bytes", (kit.Heap()-before)/files, 500)
	timeOf := func(read func([]byte, int) (int, error)) func() float64 {
		return func() float64 {
			return timeReadsOn(b, 1, func(p []byte, _ int64) (int, error) { return read(p, rand.IntN(files)) })
		}
	}
	kit.AtMost(b, "open, read and close over 40,000 files, to the same through `os`", inTurns(b, 10*time.Second, timeOf(ours), timeOf(local)), 1)
	b.ReportMetric(float64(c.Stats().Tier1.Blocks)/files, "in-tier1")
}

// BenchmarkTwoOpeners has no other files, since a small heap is collected most often.
func BenchmarkTwoOpeners(b *testing.B) {
	const opens, own = 100_000, 100
	_, read := smallFiles(b, 2*own)
	timeEach := func(goroutines int) func() float64 {
		return func() float64 {
			return 1e9 / opens / float64(goroutines) * timed(func() {
				together(goroutines, func(g int) {
					p := make([]byte, 4096)
					for i := range opens {
						if _, err := read(p, g*own+i%own); err != nil {
							b.Error(err)
						}
					}
				})
			})
		}
	}
	kit.AtLeast(b, "open, read and close on two goroutines, 100 files each, to one's rate", inTurns(b, time.Second, timeEach(1), timeEach(2)), 1.6)
}

// BenchmarkHeldOnce gives the memory that 1 GiB of hot data takes, and the most
// of the page cache that a stream of 4 GiB beside it does.
func BenchmarkHeldOnce(b *testing.B) {
	const hot = 1024 * mib
	runtime.GC()
	before := kit.AnonymousMemory(b)
	c, f := wideFile(b, hot, hot+64*mib)
	for began := time.Now(); time.Since(began) < 10*time.Second; {
		timeReads(b, spread(f.ReadAt, hot))
	}
	blocks := filepath.Join(c.Config().Dirs[0], "blocks")
	b.ReportMetric(0, "ns/op")
	kit.AtMost(b, "memory for 1 GiB of hot data, page cache included, to the data", float64(kit.AnonymousMemory(b)-before+kit.PageCacheUse(b, blocks))/hot, 1.25)

	c, shard := openReal(b, policies.Origin{Revalidate: policies.Never}, func(cfg *policies.Config) { cfg.Tier1.Capacity = policies.Amount{Bytes: 64 * mib} },
		tiercache.WithStore("o", kit.Zeros{Size: 4 * hot}))
	stream, err := shard.Open(b.Context(), "f")
	kit.Check(b, err)
	var most int64
	seconds := timed(func() {
		for off := int64(0); off < 4*hot; off += hot / 8 {
			_, err := stream.WriteRange(b.Context(), io.Discard, off, hot/8)
			kit.Check(b, err)
			most = max(most, kit.PageCacheUse(b, filepath.Join(c.Config().Dirs[0], "blocks")))
		}
	})
	b.ReportMetric(float64(most/mib), "stream-page-cache-MiB")
	b.ReportMetric(4*hot/seconds/1e6, "stream-MB/s")
}
