package cache_test

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"path"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/internal/tool/simulate"
	"github.com/tiercache/tiercache/internal/vfs"
)

// noRuns leaves eviction to the downloads that need room.
const noRuns = "lifecycle: {schedule: '@yearly'}\n"

// touch reads a little of each named file, making those that are new one block long.
func (r *rig) touch(names ...string) {
	r.Helper()
	for _, name := range names {
		if r.files[name] == nil {
			r.put(name, int(r.cfg.BlockSize))
		}
		f := r.open(name)
		r.read(f, 0, 10)
		r.check(f.Close())
		r.settle()
	}
}

// lookAt is touch with a view of the whole file, which takes a place even in a full tier1.
func (r *rig) lookAt(names ...string) {
	r.Helper()
	for _, name := range names {
		if r.files[name] == nil {
			r.put(name, int(r.cfg.BlockSize))
		}
		f := r.open(name)
		r.view(f, 0, len(r.files[name])).Release()
		r.check(f.Close())
		r.settle()
	}
}

func names(prefix string, n int) (all []string) {
	for i := range n {
		all = append(all, fmt.Sprint(prefix, i))
	}
	return all
}

// tierOf returns the tier that has a block, 3 being the origin, without reading it.
func (r *rig) tierOf(name string, block int64) int {
	r.settle()
	return tierOf(r.cache, r.shard.Origin(), path.Join(r.shard.Prefix(), name), block)
}

// count returns how many of the named files have their first block in tier or a faster one.
func (r *rig) count(tier int, names []string) (n int) {
	for _, name := range names {
		if r.tierOf(name, 0) <= tier {
			n++
		}
	}
	return n
}

func (r *rig) reload(yaml string) {
	r.Helper()
	r.cfg = r.parse(yaml, r.cfg.Dirs[0])
	r.check(r.cache.Reload(r.cfg))
}

func (r *rig) runLifecycle() {
	r.Helper()
	r.settle()
	r.check(r.cache.RunLifecycle(r.Context()))
	r.settle()
}

func TestTier1TTLIsResetByEachRead(t *testing.T) {
	run(t, "", func(r *rig) {
		r.touch("idle", "busy", "viewed")
		v, err := r.open("viewed").View(r.Context(), 0, 1)
		r.check(err)
		defer v.Release()
		time.Sleep(9 * time.Minute)
		equal(r, "the idle block's tier before its time", r.tierOf("idle", 0), 1)
		r.touch("busy")
		time.Sleep(2 * time.Minute)
		equal(r, "tiers", [3]int{r.tierOf("idle", 0), r.tierOf("busy", 0), r.tierOf("viewed", 0)}, [3]int{2, 1, 1})
		equal(r, "demotions by ttl", r.stats().Tier1.EvictionsByCause["ttl"], 1)
	})
}

func TestRunEvictsFromHighToLowInOrder(t *testing.T) {
	for tier, yaml := range map[int]string{
		1: "tier1: {capacity: 2560KiB, high: 80%, low: 50%}",
		2: "tier2: {capacity: 2600KiB, high: 80%, low: 50%, eviction: lru}",
	} {
		run(t, yaml, func(r *rig) {
			all := names("f", 9)
			r.touch(all[:8]...)
			time.Sleep(time.Minute)
			equal(r, "blocks kept at the high mark", r.count(tier, all), 8)
			r.touch(all[0], all[8])
			time.Sleep(11 * time.Second)
			equal(r, "blocks kept", r.count(tier, all), 5)
			equal(r, "of those, the most recently read", r.count(tier, append(all[5:], all[0])), 5)
			s := r.stats()
			equal(r, "evictions by high", s.Tier2.EvictionsByCause["high"]+int64(2-tier)*s.Tier1.EvictionsByCause["high"], 4)
		})
	}
}

func TestCompleteFileExpiresBlockByBlock(t *testing.T) {
	run(t, "tier2: {ttl: 1h}", func(r *rig) {
		r.readFile(name(r, "f", 8*block))
		f := r.open("f")
		for range 3 {
			time.Sleep(25 * time.Minute)
			r.read(f, 5*block, 10)
		}
		s := r.stats()
		equal(r, "cached bytes", s.Tier2.UsedBytes, block)
		equal(r, "evictions by ttl", s.Tier2.EvictionsByCause["ttl"], 7)
		atMost(r, "disk use", r.diskUse(), block+8*kib)
		equal(r, "downloads", r.origin.Sent.Load(), 8*block)
	})
}

func TestMaxAgeRemovesAFileHoweverHot(t *testing.T) {
	run(t, "rules: [{match: '**/*.log', max_age: 5m}]", func(r *rig) {
		for range 5 {
			r.touch("a.log", "a.idx")
			time.Sleep(59 * time.Second)
		}
		equal(r, "the tier before its time", r.tierOf("a.log", 0), 1)
		time.Sleep(20 * time.Second)
		equal(r, "tiers", [2]int{r.tierOf("a.log", 0), r.tierOf("a.idx", 0)}, [2]int{3, 1})
		equal(r, "evictions by max_age", r.stats().Tier2.EvictionsByCause["max_age"], 1)
		r.touch("a.log")
		time.Sleep(4 * time.Minute)
		equal(r, "the tier after it came back", r.tierOf("a.log", 0), 1)
	})
}

func TestMirrorKeepsFilesLocal(t *testing.T) {
	for _, yaml := range []string{
		"tier2: {ttl: 1m, mirror: true}\nrules: [{match: o/other, mirror: false}]",
		"tier2: {ttl: 1m}\nrules: [{match: o/f, mirror: true}]",
	} {
		run(t, yaml, func(r *rig) {
			r.open(name(r, "f", 20*block))
			r.open(name(r, "other", block))
			time.Sleep(time.Hour)
			equal(r, "cached bytes", r.stats().Tier2.UsedBytes, 20*block)
			equal(r, "downloaded bytes", r.origin.Sent.Load(), 20*block)

			r.check(os.Remove(r.dataFiles()[0]))
			r.read(r.open("f"), 0, 1) // finds the loss
			time.Sleep(time.Minute)
			equal(r, "cached bytes after a loss", r.stats().Tier2.UsedBytes, 20*block)
		})
	}
}

func TestMirrorSaysOnceThatItDoesNotFit(t *testing.T) {
	run(t, "tier2: {capacity: 3MiB, mirror: true}", func(r *rig) {
		for _, n := range names("f", 3) {
			r.open(name(r, n, 4*block))
		}
		time.Sleep(10 * time.Minute)
		equal(r, "unmirrored bytes", r.stats().Lifecycle.UnmirroredBytes, 4*block)
		equal(r, "downloaded bytes", r.origin.Sent.Load(), 8*block)
		equal(r, "warnings", r.logs.count("does not fit"), 1)
		r.reload("tier2: {capacity: 30MiB, mirror: true}")
		time.Sleep(time.Minute)
		equal(r, "cached bytes once it fits", r.stats().Tier2.UsedBytes, 12*block)
	})
}

func TestDownloadEvictsAtOnceInTheConfiguredOrder(t *testing.T) {
	for order, keepsHot := range map[string]bool{"lru": false, "lfu": true, "s3fifo": true} {
		for tier, yaml := range map[int]string{
			1: "tier1: {capacity: 640KiB, eviction: %s}",
			2: "tier2: {capacity: 660KiB, eviction: %s}",
		} {
			run(t, noRuns+"block_size: 32KiB\n"+fmt.Sprintf(yaml, order), func(r *rig) {
				hot := names("hot", 8)
				for range 4 {
					r.lookAt(hot...)
					time.Sleep(time.Second)
				}
				r.lookAt(names("cold", 60)...)
				equal(r, fmt.Sprint("the hot blocks stay in tier", tier, " under ", order), r.count(tier, hot) == 8, keepsHot)
			})
		}
	}
}

// newestFirst is an embedder's own order.
type newestFirst struct{ slots []int }

func (o *newestFirst) Add(slot int, _ uint64) { o.slots = append(o.slots, slot) }
func (o *newestFirst) Hit(int)                {}

func (o *newestFirst) Remove(slot int) {
	o.slots = slices.DeleteFunc(o.slots, func(s int) bool { return s == slot })
}

func (o *newestFirst) Evict(try func(int) bool) bool {
	for _, slot := range slices.Backward(o.slots) {
		if try(slot) {
			o.Remove(slot)
			return true
		}
	}
	return false
}

func TestNilOrderIsTheConfiguredOne(t *testing.T) {
	run(t, "", func(r *rig) {
		r.touch("f")
		equal(r, "bytes fetched again", r.fetched(func() { r.touch("f") }), 0)
	}, tiercache.WithTier1Order(nil), tiercache.WithTier2Order(nil))
}

func TestEmbeddersOwnOrder(t *testing.T) {
	own := func() tiercache.Order { return new(newestFirst) }
	run(t, noRuns+"tier1: {capacity: 512KiB}\ntier2: {capacity: 1100KiB, eviction: lru}", func(r *rig) {
		all := names("f", 8)
		r.lookAt(all...)
		equal(r, "the oldest blocks in tier2", r.count(2, all[:3]), 3)
		equal(r, "the oldest block's tier", r.tierOf("f0", 0), 1)
	}, tiercache.WithTier1Order(own), tiercache.WithTier2Order(own))
}

func TestRunsNeverOverlap(t *testing.T) {
	run(t, "tier2: {ttl: 1s}\nlifecycle: {schedule: '* * * * * *'}", func(r *rig) {
		var inside, most atomic.Int32
		r.touch(names("f", 5)...)
		r.disk.on(vfs.OpRemove, func() error {
			most.Store(max(most.Load(), inside.Add(1)))
			time.Sleep(5 * time.Second)
			inside.Add(-1)
			return nil
		})
		time.Sleep(3 * time.Second)
		r.check(r.cache.RunLifecycle(r.Context()))
		equal(r, "evictions under way at once", most.Load(), 1)
		equal(r, "cached bytes", r.stats().Tier2.UsedBytes, 0)
	})
}

func TestPinsOutlastEvictionAndTTL(t *testing.T) {
	run(t, "tier2: {capacity: 2MiB, ttl: 1m}\nrules: [{match: '**/*.tip', pin: true}]", func(r *rig) {
		r.put("api", 2*block)
		r.check(r.shard.Pin(r.Context(), "api"))
		r.touch("a.tip")
		r.flush()
		time.Sleep(time.Hour)
		s := r.stats()
		equal(r, "used and pinned bytes", [2]int64{s.Tier2.UsedBytes, s.Tier2.PinnedBytes}, [2]int64{3 * block, 3 * block})
		equal(r, "pinned bytes in tier1", s.Tier1.PinnedBytes, 3*block)

		r.check(r.shard.Unpin("api"))
		time.Sleep(2 * time.Minute)
		equal(r, "cached bytes after Unpin", r.stats().Tier2.UsedBytes, block)

		r.put("huge", 8*block)
		wantError(r, r.shard.Pin(r.Context(), "huge"), nil, "do not fit")
		r.readFile("huge")
		equal(r, "pinned bytes after a failed Pin", r.stats().Tier2.PinnedBytes, block)
	})
}

func TestPinsTakeAtMostHalfOfTier1(t *testing.T) {
	run(t, "tier1: {capacity: 1MiB}\nrules: [{match: 'o/pin*', pin: true}]", func(r *rig) {
		r.lookAt(names("pin", 6)...)
		r.lookAt("other")
		equal(r, "the other file's tier", r.tierOf("other", 0), 1)
		equal(r, "pinned bytes in tier1", r.stats().Tier1.PinnedBytes, 2*block)
	})
}

func TestEvictDropsAFileUnderItsReaders(t *testing.T) {
	run(t, "", func(r *rig) {
		f := r.open(name(r, "f", 2*block))
		r.read(f, 0, 2*block)
		r.settle()
		r.check(r.shard.Evict("f"))
		equal(r, "evictions", r.stats().Tier2.EvictionsByCause["manual"], 2)
		r.read(f, 0, 2*block)
	})
}

func TestScanLeavesTheHotSetCached(t *testing.T) {
	for what, c := range map[string]struct {
		order  string
		intent tiercache.Intent
	}{
		"default policies":  {"lfu", tiercache.Query},
		"a scan under lru":  {"lru", tiercache.Scan},
		"a merge under lru": {"lru", tiercache.Merge},
	} {
		t.Run(what, func(t *testing.T) {
			run(t, "block_size: 32KiB\ntier2: {capacity: 4MiB, eviction: "+c.order+"}", func(r *rig) {
				hot := names("hot", 96)
				r.touch(hot...)
				r.touch(hot...)
				for _, n := range names("scan", 4) {
					f, err := r.shard.OpenFor(r.Context(), name(r, n, 10*mib), c.intent)
					r.check(err)
					atMost(r, "bytes downloaded", r.fetched(func() { r.stream(f, 8*kib) }), 10*mib)
					r.check(f.Close())
					time.Sleep(10 * time.Second)
				}
				atLeast(r, "hot blocks left of 96", r.count(2, hot), 87)
			})
		})
	}
}

func TestScanUsesTheCacheButRaisesNothing(t *testing.T) {
	run(t, "tier1: {ttl: 1m}\ntier2: {ttl: 5m}", func(r *rig) {
		r.touch("f")
		time.Sleep(4 * time.Minute)
		f, err := r.shard.OpenFor(r.Context(), "f", tiercache.Scan)
		r.check(err)
		defer f.Close()
		equal(r, "bytes fetched", r.fetched(func() { r.read(f, 0, block) }), 0)
		equal(r, "the tier after the scan", r.tierOf("f", 0), 2)
		time.Sleep(2 * time.Minute)
		equal(r, "the tier once the ttl has passed", r.tierOf("f", 0), 3)
	})
}

func TestMergeReadsAheadFromItsFirstRead(t *testing.T) {
	run(t, "", func(r *rig) {
		f, err := r.shard.OpenFor(r.Context(), name(r, "f", 40*block), tiercache.Merge)
		r.check(err)
		defer f.Close()
		atLeast(r, "bytes fetched", r.fetched(func() { r.read(f, 0, 10) }), 8*block)
	})
}

func TestQuotaBorrowsFreeSpaceAndGivesItBackFirst(t *testing.T) {
	run(t, noRuns+"block_size: 32KiB\ntier2: {capacity: 660KiB, eviction: lru}\nquotas: [{match: 'o/a/**', share: 25%}]", func(r *rig) {
		a, old := names("a/", 15), names("old", 5)
		r.touch(old...)
		r.touch(a...)
		equal(r, "blocks of the group while there is room", r.count(2, a), 15)
		r.touch(names("b", 10)...)
		equal(r, "blocks of the group", r.count(2, a), 5)
		equal(r, "older blocks of others", r.count(2, old), 5)
		r.touch(names("c", 40)...)
		equal(r, "blocks of the group under pressure", r.count(2, a), 5)
		equal(r, "evictions by quota", r.stats().Tier2.EvictionsByCause["quota"], 10)
	})
}

func TestMergeOf512FilesStaysWithinCapacity(t *testing.T) {
	const readers, size, step = 512, 2 * mib, 64 * kib
	run(t, "tier2: {capacity: 256MiB}", func(r *rig) {
		data := kit.Data(1, size+readers)
		var files []*tiercache.File
		for i, n := range names("f", readers) {
			r.files[n] = data[i:][:size]
			r.origin.PutAs(n, r.files[n], `"1"`)
			files = append(files, r.open(n))
		}
		for off := 0; off < size; off += step {
			together(readers, func(i int) { r.read(files[i], off, step) })
			r.settle()
			atMost(r, "disk use", r.diskUse(), 256*mib)
			time.Sleep(2 * time.Second)
		}
		ratio := float64(r.origin.Sent.Load()) / (readers * size)
		r.Logf("downloaded %.3f of what was read", ratio)
		atMost(r, "bytes downloaded to bytes read", ratio, 1.05)
	})
}

// skewedTrace mixes a popular set, short-lived bursts and loops.
func skewedTrace(n int) string {
	random := rand.New(rand.NewPCG(7, 7))
	zipf := rand.NewZipf(random, 1.1, 8, 999)
	var text strings.Builder
	for i := range n {
		id := zipf.Uint64()
		switch random.IntN(5) {
		case 0:
			id = uint64(1000 + (i/20+random.IntN(10))%500)
		case 1:
			id = uint64(1500 + i/5%300)
		}
		fmt.Fprintln(&text, id)
	}
	return text.String()
}

// drive drives a real cache of so many 32 KiB blocks with a trace.
func drive(t *testing.T, trace *simulate.Trace, order string, blocks int) (s tiercache.Stats) {
	const size = 32 * kib
	yaml := fmt.Sprintf("%sblock_size: 32KiB\ntier2: {capacity: %dKiB, eviction: %s}", noRuns, blocks*32+(blocks/64+6)*4, order)
	run(t, yaml, func(r *rig) {
		f, err := r.shard.OpenFor(r.Context(), name(r, "f", len(trace.IDs)*size), tiercache.Random) // the simulator reads nothing ahead
		r.check(err)
		defer f.Close()
		for _, id := range trace.Requests {
			r.read(f, int(id)*size+100, 100)
			r.check(settle(r.Context(), r.cache))
		}
		s = r.stats()
	})
	return s
}

// TestCacheAgreesWithTheSimulator takes another trace from TIERCACHE_TRACE.
func TestCacheAgreesWithTheSimulator(t *testing.T) {
	text := []byte(skewedTrace(8000))
	if path := os.Getenv("TIERCACHE_TRACE"); path != "" {
		var err error
		text, err = os.ReadFile(path)
		kit.Check(t, err)
	}
	trace, err := simulate.Read(bytes.NewReader(text))
	kit.Check(t, err)
	for _, order := range []string{"lru", "lfu", "s3fifo"} {
		want, err := trace.Run(order, len(trace.IDs)/10)
		kit.Check(t, err)
		s := drive(t, trace, order, want.Blocks)
		got := 1 - float64(s.Tier2.Misses)/float64(want.Requests)
		t.Logf("%s: the cache %.2f%%, the simulator %.2f%%", order, 100*got, 100*want.HitRatio)
		atMost(t, order+": the difference in hit ratio", math.Abs(got-want.HitRatio), 0.03)
		checkCurve(t, trace, order, want.Blocks, s)
	}
}

func checkCurve(t *testing.T, trace *simulate.Trace, order string, blocks int, s tiercache.Stats) {
	equal(t, "points on the curve", len(s.HitRatioCurve), 4)
	for _, p := range s.HitRatioCurve {
		want, err := trace.Run(order, int(p.Scale*float64(blocks)))
		kit.Check(t, err)
		t.Logf("  at %v times the size: estimated %.2f%%, simulated %.2f%%", p.Scale, 100*p.HitRatio, 100*want.HitRatio)
		atMost(t, "the error of the estimate", math.Abs(p.HitRatio-want.HitRatio), 0.05)
	}
}

// TestCurveFromASample has a cache large enough that only a third of its blocks are sampled.
func TestCurveFromASample(t *testing.T) {
	const blocks = 6000
	var text strings.Builder
	zipf := rand.NewZipf(rand.New(rand.NewPCG(1, 1)), 1.01, 100, 40_000)
	for range 60_000 {
		fmt.Fprintln(&text, zipf.Uint64())
	}
	trace, err := simulate.Read(strings.NewReader(text.String()))
	kit.Check(t, err)
	c, shard := openReal(t, policies.Origin{}, func(cfg *policies.Config) {
		cfg.BlockSize, cfg.Tier1.Capacity = 32*kib, policies.Amount{}
		cfg.Tier2.Capacity.Bytes = blocks * 32 * kib
	}, tiercache.WithStore("o", kit.Zeros{Size: 1 << 40}))
	f, err := shard.Open(t.Context(), "f")
	kit.Check(t, err)
	for _, id := range trace.Requests {
		_, err := f.ReadAt(make([]byte, 1), int64(id)*32*kib+100)
		kit.Check(t, errors.Join(err, settle(t.Context(), c)))
	}
	checkCurve(t, trace, "lfu", blocks, c.Stats())
}

func TestRuleForAnUnknownOriginDrawsAWarning(t *testing.T) {
	run(t, `rules: [{match: "o/**"}, {match: "**/x"}, {match: "{o,p}/x"}, {match: "typo/**"}]`, func(r *rig) {
		equal(r, "warnings", r.logs.count("can match no file"), 1)
		equal(r, "warnings that name the rule", r.logs.count("match=typo/**"), 1)
	})
}
