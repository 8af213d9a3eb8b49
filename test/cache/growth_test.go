package cache_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"sync"
	"testing"
	"time"

	"github.com/tiercache/tiercache"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote"
)

// populate leaves a stopped cache of so many files of so many blocks. The files
// are adopted while sparse, so they take no disk, and cost only their checksums.
func populate(b *testing.B, files, blocks int, blockSize policies.Size) (policies.Config, tiercache.Option) {
	size := int64(blocks) * int64(blockSize)
	store := tiercache.WithStore("o", &sink{Zeros: kit.Zeros{Size: size}})
	c, shard := openReal(b, policies.Origin{Writable: true, Revalidate: policies.Never}, func(cfg *policies.Config) {
		cfg.BlockSize, cfg.Tier2.Capacity = blockSize, policies.Amount{Bytes: policies.Size(int64(files)*size*5/4) + policies.MiB}
	}, store)
	dir := b.TempDir()
	together(32, func(worker int) {
		for i := worker; i < files; i += 32 {
			path := filepath.Join(dir, fmt.Sprint(i))
			if err := errors.Join(os.WriteFile(path, nil, 0o600), os.Truncate(path, size), shard.Adopt(b.Context(), numbered(i), path)); err != nil {
				b.Error(err)
			}
		}
	})
	equal(b, "cached blocks", c.Stats().Tier2.Blocks, int64(files*blocks))
	kit.Check(b, c.Close())
	return c.Config(), store
}

func numbered(i int) string { return fmt.Sprintf("%08d", i) }

// A sink is zeros that takes uploads without reading them.
type sink struct {
	kit.Zeros
	has sync.Map
}

func (s *sink) Stat(ctx context.Context, key string) (remote.Object, error) {
	if _, ok := s.has.Load(key); !ok {
		return remote.Object{}, fs.ErrNotExist
	}
	obj, err := s.Zeros.Stat(ctx, key)
	obj.Key = key
	return obj, err
}

func (s *sink) Put(ctx context.Context, key string, _ *io.SectionReader) (remote.Object, error) {
	if _, exists := s.has.LoadOrStore(key, true); exists {
		return remote.Object{}, fs.ErrExist
	}
	return s.Stat(ctx, key)
}

func (s *sink) Delete(_ context.Context, key string) error {
	s.has.Delete(key)
	return nil
}

func heapInUse() float64 {
	runtime.GC()
	runtime.GC()
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return float64(m.HeapAlloc)
}

// BenchmarkGrowthInBlocks sets a full cache against one with a tenth of its
// files. The two take turns, so that a noisy machine disturbs both alike. Each
// growth is that of the cost for one block, and the heap is their difference.
func BenchmarkGrowthInBlocks(b *testing.B) {
	const small = 32 * policies.KiB
	for _, size := range []struct {
		files, blocks int
		blockSize     policies.Size
	}{{1000, 1000, small}, {400, 1000, block}, {100_000, 1, small}} {
		b.Run(fmt.Sprintf("%dx%dx%v", size.files, size.blocks, size.blockSize), func(b *testing.B) {
			full, tenth := &grown{B: b, files: size.files, blocks: size.blocks}, &grown{B: b, files: size.files / 10, blocks: size.blocks}
			full.cfg, full.store = populate(b, full.files, size.blocks, size.blockSize)
			tenth.cfg, tenth.store = populate(b, tenth.files, size.blocks, size.blockSize)
			compare := func(what string, turns int, nanoseconds func(*grown) float64) {
				var costs, ratios []float64
				for range turns {
					cost := nanoseconds(full)
					costs, ratios = append(costs, cost), append(ratios, cost/nanoseconds(tenth))
				}
				b.ReportMetric(kit.Median(costs), what+"-ns")
				kit.AtMost(b, fmt.Sprintf("%d files of %d blocks, to a tenth as many: the time of each %s", size.files, size.blocks, what), kit.Median(ratios), 1.5)
			}
			compare("load", 5, (*grown).restart)
			defer full.cache.Close()
			defer tenth.cache.Close()
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(kit.Median(full.firstReads), "first-read-s")
			b.ReportMetric((full.heaps[0]-tenth.heaps[0])/float64((full.files-tenth.files)*size.blocks), "heap-B/block")
			reads := map[*grown]readFunc{full: full.hotSet(), tenth: tenth.hotSet()}
			compare("hit", 101, func(g *grown) float64 { return timeReads(b, reads[g]) })
			kit.Check(b, errors.Join(full.shrinkTo(80), tenth.shrinkTo(80)))
			compare("eviction", 5, (*grown).evict)
		})
	}
}

// A grown is a populated cache.
type grown struct {
	*testing.B
	files, blocks     int
	cfg               policies.Config
	store             tiercache.Option
	cache             *tiercache.Cache
	firstReads, heaps []float64
}

// restart returns the time of the whole start, for one block. The first read is
// of the file that is loaded last.
func (g *grown) restart() float64 {
	if g.cache != nil {
		kit.Check(g, g.cache.Close())
	}
	heap, began := heapInUse(), time.Now()
	var err error
	g.cache, err = tiercache.Open(g.cfg, g.store, tiercache.WithLogger(kit.Quiet))
	kit.Check(g, err)
	f := mustOpen(g.B, g.cache, "", numbered(g.files-1))
	_, err = f.ReadAt(make([]byte, 4096), 0)
	g.firstReads = append(g.firstReads, time.Since(began).Seconds())
	kit.Check(g, errors.Join(err, f.Close(), g.cache.Sync(g.Context())))
	took := time.Since(began)
	equal(g, "requests", g.cache.Stats().Tier3.Requests, 0)
	g.heaps = append(g.heaps, heapInUse()-heap)
	return float64(took) / float64(g.files*g.blocks)
}

// hotSet returns reads of 4,096 blocks that are spread over the cache.
func (g *grown) hotSet() readFunc {
	const hot = hotSpan / 4096
	var open [hot]*tiercache.File
	for i := range open {
		open[i] = mustOpen(g.B, g.cache, "", numbered(i*g.files/hot))
	}
	return func(p []byte, off int64) (int, error) {
		return open[off/4096].ReadAt(p, off/4096*23%int64(g.blocks)*int64(g.cfg.BlockSize))
	}
}

// shrinkTo lowers the capacity to a percentage of what it is.
func (g *grown) shrinkTo(percent policies.Size) error {
	g.cfg.Tier2.Capacity.Bytes = g.cfg.Tier2.Capacity.Bytes * percent / 100
	return g.cache.Reload(g.cfg)
}

// evict returns the time of one eviction, when about a tenth of the blocks go.
func (g *grown) evict() float64 {
	before := g.cache.Stats().Tier2.Evictions
	seconds := timed(func() { kit.Check(g, g.shrinkTo(90)) })
	return 1e9 * seconds / float64(g.cache.Stats().Tier2.Evictions-before)
}

func mustOpen(b *testing.B, c *tiercache.Cache, prefix, name string) *tiercache.File {
	shard, err := c.Shard("o", prefix)
	kit.Check(b, err)
	f, err := shard.Open(b.Context(), name)
	kit.Check(b, err)
	return f
}

// BenchmarkGrowthInShards gives what each shard, with one cached file, adds to the node's work.
func BenchmarkGrowthInShards(b *testing.B) {
	for _, shards := range []int{1000, 10_000} {
		b.Run(fmt.Sprint(shards), func(b *testing.B) {
			c, _ := openReal(b, policies.Origin{Revalidate: policies.Never}, nil, tiercache.WithStore("o", kit.Zeros{Size: 4096}))
			heap := heapInUse()
			each := func(unit string, runs int, work func()) {
				var times []float64
				for range runs {
					times = append(times, timed(work))
				}
				b.ReportMetric(1e9*kit.Median(times)/float64(shards), unit)
			}
			each("fill-ns/shard", 1, func() {
				for i := range shards {
					f := mustOpen(b, c, numbered(i), "f")
					_, err := f.WriteTo(io.Discard)
					kit.Check(b, errors.Join(err, f.Close()))
				}
				kit.Check(b, c.Sync(b.Context()))
			})
			b.ReportMetric(0, "ns/op")
			b.ReportMetric((heapInUse()-heap)/float64(shards), "heap-B/shard")
			each("stats-ns/shard", 11, func() {
				atLeast(b, "files", c.Stats().Tier3.Files, int64(shards))
				for _, s := range c.Shards() {
					s.Stats()
				}
			})
			each("lifecycle-ns/shard", 11, func() { kit.Check(b, c.RunLifecycle(b.Context())) })
			each("drop-ns/shard", 1, func() {
				together(100, func(worker int) {
					for i := worker; i < shards; i += 100 {
						s, err := c.Shard("o", numbered(i))
						if err != nil || s.Drop(b.Context()) != nil {
							b.Error("cannot drop shard", i)
						}
					}
				})
			})
		})
	}
}

// BenchmarkGrowthInReaders shares the same reads among more and more goroutines:
// one of each block of a cold 512 MiB file, and then a million of 16 MiB of it.
func BenchmarkGrowthInReaders(b *testing.B) {
	const blocks, hits = 2048, 1 << 20
	for _, readers := range []int{10, 100, 1000} {
		b.Run(fmt.Sprint(readers), func(b *testing.B) {
			var misses, hot []float64
			for range 5 {
				c, shard := openReal(b, policies.Origin{Revalidate: policies.Never}, nil, tiercache.WithStore("o", kit.Zeros{Size: blocks * block}))
				f, err := shard.OpenFor(b.Context(), "f", tiercache.Random)
				kit.Check(b, err)
				share := func(reads int, offset func(i int) int) float64 {
					return 1e9 / float64(reads) * timed(func() {
						together(readers, func(worker int) {
							p := make([]byte, 4096)
							for i := worker; i < reads; i += readers {
								if _, err := f.ReadAt(p, int64(offset(i))); err != nil {
									b.Error(err)
								}
							}
						})
						kit.Check(b, settle(b.Context(), c))
					})
				}
				misses = append(misses, share(blocks, func(i int) int { return i * block }))
				hot = append(hot, share(hits, func(int) int { return rand.IntN(hotSpan/4096) * 4096 }))
				kit.Check(b, errors.Join(c.Close(), os.RemoveAll(c.Config().Dirs[0])))
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(kit.Median(misses), "miss-ns")
			b.ReportMetric(kit.Median(hot), "hit-ns")
		})
	}
}
