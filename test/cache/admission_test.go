package cache_test

import (
	"fmt"
	"io/fs"
	"path/filepath"
	"strings"
	"testing"
	"time"

	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/internal/vfs"
	"github.com/tiercache/tiercache/remote"
)

const diskSize = 100 * mib

// fill makes the disk so many percent full, whatever the cache does, and lets the cache notice.
func (r *rig) fill(percent float64) {
	used := int64(percent * mib)
	r.setUsage(vfs.Usage{Used: used, Free: diskSize - used})
}

func (r *rig) setUsage(u vfs.Usage) {
	r.disk.mu.Lock()
	r.disk.usage = u
	r.disk.mu.Unlock()
	time.Sleep(time.Second)
	r.settle()
}

// share puts the cache on a disk that holds its real files and so many bytes of someone else's.
func (r *rig) share(foreign int64) {
	r.disk.mu.Lock()
	r.disk.dir, r.disk.usage = r.dataDir(), vfs.Usage{Used: foreign, Free: diskSize - foreign}
	r.disk.mu.Unlock()
	time.Sleep(time.Second)
	r.settle()
}

func TestWatermarksHaveHysteresisAndAreLoggedOnce(t *testing.T) {
	run(t, "", func(r *rig) {
		for _, step := range []struct {
			percent float64
			state   string
		}{
			{84.9, "normal"}, {85.1, "low"}, {84.9, "low"}, {85.1, "low"}, {90.1, "high"}, {89.9, "high"},
			{95.1, "flood"}, {90.5, "flood"}, {89.9, "high"}, {88, "low"}, {83, "normal"},
		} {
			r.fill(step.percent)
			equal(r, fmt.Sprint("the state at ", step.percent), r.stats().Admission.State, step.state)
		}
		equal(r, "log lines", r.logs.count("\n"), 6)
		equal(r, "remedies", r.logs.count("remedy="), 5)
		equal(r, "lines with the numbers of the flood", r.logs.count("state=flood was=high used=95.1%"), 1)
	})
}

func TestWatermarksInFreeBytesAndInodes(t *testing.T) {
	run(t, "admission: {watermarks: {low: 30MiB, high: 20MiB, flood: 10MiB}}", func(r *rig) {
		r.fill(75)
		equal(r, "the state with 25 MiB free", r.stats().Admission.State, "low")
		r.setUsage(vfs.Usage{Free: diskSize, Inodes: 1000, FreeInodes: 10})
		equal(r, "the state with 1% of the inodes free", r.stats().Admission.State, "flood")
		r.setUsage(vfs.Usage{Free: diskSize})
		equal(r, "the state where inodes are not counted", r.stats().Admission.State, "normal")
	})
}

func TestOverLowStopsPrefetch(t *testing.T) {
	run(t, "rules: [{match: '**', prefetch: {tail: 1MiB}}]", func(r *rig) {
		r.fill(86)
		f := r.open(name(r, "f", 40*block))
		wantError(r, f.Prefetch(r.Context(), 0, block), nil, "low watermark")
		equal(r, "bytes fetched", r.fetched(func() {
			for off := 0; off < 8*block; off += 64 * kib {
				r.read(f, off, 64*kib)
			}
		}), 8*block)
		equal(r, "cached bytes", r.stats().Tier2.UsedBytes, 8*block)
	})
}

// timed returns how long work takes on the fake clock, in seconds.
func timed(work func()) float64 {
	began := time.Now()
	work()
	return time.Since(began).Seconds()
}

func TestOverLowThrottlesWhatEvictionDoesNotMakeRoomFor(t *testing.T) {
	run(t, noRuns+"tier2: {capacity: 4200KiB}\nadmission: {throttle_rate: 1MiB/s}", func(r *rig) {
		r.fill(86)
		growing := timed(func() { r.touch(names("a", 16)...) })
		atLeast(r, "seconds to grow by 4 MiB", growing, 3.8)
		atLeast(r, "seconds throttled", r.stats().Admission.ThrottledSeconds, 3.8)
		atMost(r, "seconds to replace 4 MiB", timed(func() { r.touch(names("b", 16)...) }), 0.3)
	})
}

func TestOverHighEvictsTowardLow(t *testing.T) {
	run(t, noRuns, func(r *rig) {
		r.touch(names("f", 40)...) // 10% of the disk
		r.share(79 * mib)
		r.runLifecycle()
		equal(r, "evictions under high", r.stats().Tier2.Evictions, 0)
		r.share(81 * mib)
		s := r.stats()
		equal(r, "evictions for the disk", s.Tier2.EvictionsByCause["disk"], 25)
		equal(r, "the state", s.Admission.State, "low")
	})
}

func TestOverHighStoresOnlyAgainstEvictedBytes(t *testing.T) {
	run(t, noRuns, func(r *rig) {
		r.touch(names("old", 3)...)
		r.fill(91) // evicts all three, to no avail
		fresh := names("new", 5)
		r.touch(fresh...)
		equal(r, "blocks stored", r.count(2, fresh), 3)
		equal(r, "bypassed bytes", r.stats().Admission.BypassedBytes, 2*block)
	})
}

func TestRunningOutOfInodesEvictsFiles(t *testing.T) {
	run(t, noRuns, func(r *rig) {
		all := names("f", 20)
		r.touch(all...)
		r.setUsage(vfs.Usage{Free: diskSize, Inodes: 100, FreeInodes: 9})
		equal(r, "files left", r.count(2, all), 14)
	})
}

func TestFloodPassesThroughOrBlocksAndLiftsByItself(t *testing.T) {
	for _, whenFull := range []string{"bypass", "block"} {
		run(t, "admission: {when_full: "+whenFull+"}\nrules: [{match: o/pinned, pin: true}]", func(r *rig) {
			r.touch("pinned")
			r.fill(96)
			r.touch("pinned")
			f := r.open(name(r, "f", block))
			if whenFull == "block" {
				wantError(r, r.readError(f, 0, 10), tiercache.ErrReadBlocked)
			} else {
				equal(r, "bytes fetched", r.fetched(func() { r.read(f, 0, 10) }), 10)
			}
			equal(r, "the tier in the flood", r.tierOf("f", 0), 3)
			r.fill(50)
			r.read(f, 0, 10)
			equal(r, "the tier after it", r.tierOf("f", 0), 1)
		})
	}
}

func TestEmbeddersDiskProbe(t *testing.T) {
	run(t, "", func(r *rig) { equal(r, "the state", r.stats().Admission.State, "high") },
		tiercache.WithDiskProbe(func(string) (tiercache.DiskUsage, error) {
			return tiercache.DiskUsage{UsedBytes: 920, FreeBytes: 80}, nil
		}))
}

func TestDownloadRateServesReadersBeforePrefetch(t *testing.T) {
	run(t, "admission: {download_rate: 1MiB/s}", func(r *rig) {
		warm, f := r.open(name(r, "warm", 8*mib)), r.open(name(r, "f", 2*mib))
		total := timed(func() {
			wait := start(func() error { return warm.Prefetch(r.Context(), 0, 8*mib) })
			atMost(r, "seconds for the reader's 2 MiB", timed(func() { r.read(f, 0, 2*mib) }), 2.1)
			r.check(wait())
		})
		atLeast(r, "seconds for all 10 MiB", total, 9.9)
		atMost(r, "seconds for all 10 MiB", total, 10.2)
	})
}

func TestReadersTakeADownloadSlotBeforePrefetch(t *testing.T) {
	run(t, "origins: {o: {connections: 1}}", func(r *rig) {
		r.origin.OnGet(kit.Throttle(time.Second, 1e12))
		var waits []func() error
		for _, n := range names("warm", 5) {
			f := r.open(name(r, n, 10))
			waits = append(waits, start(func() error { return f.Prefetch(r.Context(), 0, 10) }))
		}
		atMost(r, "seconds for the reader", timed(func() { r.read(r.open(name(r, "f", 10)), 0, 10) }), 2.1)
		for _, wait := range waits {
			r.check(wait())
		}
	})
}

type noTemporaries struct{}

func (noTemporaries) ShouldCache(_ string, file remote.Object) bool {
	return !strings.HasSuffix(file.Key, ".tmp")
}

func TestExcludedFilesPassThrough(t *testing.T) {
	run(t, "rules: [{match: o/tmp/keep}, {match: 'o/tmp/**', cache: false}]", func(r *rig) {
		for _, n := range []string{"tmp/a", "b.tmp"} {
			f := r.open(name(r, n, 8*block))
			equal(r, "bytes fetched for two small reads", r.fetched(func() {
				r.read(f, 5*block, 10)
				r.read(f, 5*block, 10)
			}), 20)
			gets := r.origin.Gets.Load()
			atMost(r, "bytes fetched for a stream", r.fetched(func() { r.stream(f, 16*kib) }), 9*block)
			atMost(r, "requests for a stream", r.origin.Gets.Load()-gets, 20)
			wantError(r, f.Prefetch(r.Context(), 0, 1), nil, "excluded")
		}
		equal(r, "cached bytes", r.stats().Tier2.UsedBytes, 0)
		r.touch("tmp/keep")
		equal(r, "the tier of a file that an earlier rule matches", r.tierOf("tmp/keep", 0), 1)
	}, tiercache.WithDecider(noTemporaries{}))
}

func TestFrozenCacheServesButAdmitsNothing(t *testing.T) {
	run(t, "", func(r *rig) {
		r.touch("old")
		r.reload("admission: {frozen: true}")
		equal(r, "bytes fetched", r.fetched(func() { r.touch("old", "new") }), 10)
		equal(r, "the state", r.stats().Admission.State, "frozen")
		r.reload("")
		r.touch("new")
		equal(r, "the tier after the thaw", r.tierOf("new", 0), 1)
	})
}

func TestHeadAndTailArePrefetchedAtOpen(t *testing.T) {
	run(t, "rules: [{match: '**/*.parquet', prefetch: {head: 4KiB, tail: 512KiB}}]", func(r *rig) {
		r.put("a.parquet", 10*block)
		equal(r, "bytes fetched by Stat", r.fetched(func() {
			_, err := r.shard.Stat(r.Context(), "a.parquet")
			r.check(err)
		}), 0)
		equal(r, "bytes fetched by Open", r.fetched(func() { r.open("a.parquet") }), 3*block)
		equal(r, "tiers", [3]int{r.tierOf("a.parquet", 0), r.tierOf("a.parquet", 8), r.tierOf("a.parquet", 9)}, [3]int{1, 1, 1})
		equal(r, "bytes fetched for a short file", r.fetched(func() { r.open(name(r, "b.parquet", 100)) }), 100)
	})
}

type stride struct{}

func (stride) Predict(_ string, _ remote.Object, missed tiercache.Extent) []tiercache.Extent {
	return []tiercache.Extent{{Offset: missed.Offset + 5*block, Length: 1}, {Offset: -1, Length: 5}, {Offset: 1 << 60, Length: 1 << 62}}
}

func TestPredictorIsFollowed(t *testing.T) {
	run(t, "", func(r *rig) {
		f := r.open(name(r, "f", 10*block))
		equal(r, "bytes fetched", r.fetched(func() { r.read(f, block, 10) }), 2*block)
		equal(r, "the predicted block's tier", r.tierOf("f", 6), 1)
	}, tiercache.WithPredictor(stride{}))
}

func TestReloadShrinksTheCacheAtOnce(t *testing.T) {
	run(t, "rules: [{match: 'o/pin*', pin: true}]", func(r *rig) {
		r.touch(names("pin", 10)...)
		r.touch(names("f", 10)...)
		r.reload("{tier1: {capacity: 512KiB}, tier2: {capacity: 2MiB}, rules: [{match: 'o/pin*', pin: true}]}")
		s := r.cache.Stats()
		atMost(r, "tier1 bytes", s.Tier1.UsedBytes, 512*kib)
		atMost(r, "disk use", r.diskUse(), 2*mib)
		equal(r, "pinned bytes, which go last", s.Tier2.PinnedBytes, 7*block)
	})
}

func TestReloadAppliesOrdersRulesAndScheduleToWhatIsCached(t *testing.T) {
	run(t, noRuns, func(r *rig) {
		r.touch("a", "b", "c")
		r.reload(noRuns + "tier2: {eviction: s3fifo}\nquotas: [{match: o/a, share: 10%}]")
		r.reload("tier2: {eviction: s3fifo, ttl: 1m}\nquotas: [{match: o/a, share: 10%}]\nrules: [{match: o/b, pin: true}]")
		equal(r, "blocks kept", r.count(1, []string{"a", "b", "c"}), 3)
		time.Sleep(2 * time.Minute)
		equal(r, "tiers", [3]int{r.tierOf("a", 0), r.tierOf("b", 0), r.tierOf("c", 0)}, [3]int{3, 1, 3})
	})
}

func TestReloadAddsAnOrigin(t *testing.T) {
	run(t, "", func(r *rig) {
		dir := r.TempDir()
		kit.WriteFile(r, filepath.Join(dir, "f"), []byte("hello"))
		r.reload("origins: {new: {url: 'file://" + dir + "'}}")
		s, err := r.cache.Shard("new", "")
		r.check(err)
		got, err := fs.ReadFile(s.FS(), "f")
		r.check(err)
		equal(r, "content", string(got), "hello")
	})
}

func TestBadReloadChangesNothing(t *testing.T) {
	run(t, "", func(r *rig) {
		for says, change := range map[string]func(*policies.Config){
			"block_size needs a restart": func(c *policies.Config) { c.BlockSize = policies.MiB },
			"tier2.low":                  func(c *policies.Config) { c.Tier2.Low = 99 },
			"ca_file": func(c *policies.Config) {
				c.Origins["web"] = policies.Origin{URL: "https://127.0.0.1", CAFile: "nowhere"}
			},
		} {
			cfg := r.cache.Config()
			cfg.Tier2.Capacity.Bytes = policies.MiB
			change(&cfg)
			wantError(r, r.cache.Reload(cfg), nil, says)
			equal(r, "the capacity", r.stats().Tier2.CapacityBytes, 10<<30)
		}
	})
}
