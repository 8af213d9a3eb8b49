package cache_test

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/internal/engine"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/internal/vfs"
	"github.com/tiercache/tiercache/policies"
)

func TestPromotionTakesTheMostReadBlocks(t *testing.T) {
	run(t, "tier1: {capacity: 0}", func(r *rig) {
		r.readFile(name(r, "f", 6*block))
		f := r.open("f")
		for i, reads := range []int{1, 5, 0, 2, 7, 1} {
			for range reads {
				r.read(f, i*block, 10)
				time.Sleep(time.Second) // a burst counts once
			}
		}
		r.reload("tier1: {capacity: 600KiB}")
		equal(r, "tiers", r.tiers("f"), "212212")
	})
}

func TestOnlyABlockReadFarMoreOftenEntersAFullTier1(t *testing.T) {
	for how, read := range map[string]func(*rig, *tiercache.File, int){
		"reads": func(r *rig, f *tiercache.File, off int) { r.read(f, off, 4*kib) },
		"views": func(r *rig, f *tiercache.File, off int) { r.view(f, off, 4*kib).Release() },
	} {
		run(t, noRuns+"tier1: {capacity: 1MiB}", func(r *rig) {
			r.readFile(name(r, "f", 32*block))
			f, random := r.open("f"), rand.New(rand.NewPCG(kit.Seed(t), 0))
			for range 10_000 {
				read(r, f, random.IntN(32)*block)
				time.Sleep(time.Millisecond)
			}
			equal(r, "demotions under uniform "+how, r.stats().Tier1.Evictions, 0)
			hot := bytes.IndexByte([]byte(r.tiers("f")), '2')
			for range 200 {
				read(r, f, hot*block)
				time.Sleep(time.Millisecond)
			}
			equal(r, "the tier of the block that gets all "+how, r.tierOf("f", int64(hot)), 1)
			equal(r, "demotions", r.stats().Tier1.Evictions, 1)
		})
	}
}

func TestReadOfATruncatedMappedFileFetchesAgain(t *testing.T) {
	run(t, "tier1: {backing: mapped}", func(r *rig) {
		r.readFile(name(r, "f", 8*block))
		f := r.open("f")
		equal(r, "tiers", r.tiers("f"), "11111111")
		r.check(os.Truncate(r.dataFiles()[0], 2*block))
		atLeast(r, "bytes fetched", r.fetched(func() { r.read(f, 5*block, 10) }), block)
		equal(r, "checksum failures", r.stats().Integrity.ChecksumFailures, 1)
		r.stream(f, 100*kib)
	})
}

func TestAStoreDoesNotTurnATruncationIntoZeros(t *testing.T) {
	run(t, "tier1: {backing: mapped}", func(r *rig) {
		f := r.open(name(r, "f", 8*block))
		r.read(f, 0, 10)
		r.check(os.Truncate(r.dataFiles()[0], 0))
		r.read(f, 7*block, 10)
		r.settle()
		r.read(f, 0, 10)
	})
}

func TestMappedBlocksAreCheckedOnTheWayIn(t *testing.T) {
	run(t, "tier1: {backing: mapped, capacity: 0}", func(r *rig) {
		r.readFile(name(r, "f", 8*block))
		r.scribble(3*block + 100*kib)
		r.reload("tier1: {backing: mapped}")
		equal(r, "bytes fetched", r.fetched(func() { r.stream(r.open("f"), 4*kib) }), block)
	})
}

// scribble changes a byte of the only local file.
func (r *rig) scribble(off int64) {
	f, err := os.OpenFile(r.dataFiles()[0], os.O_RDWR, 0)
	r.check(err)
	p := make([]byte, 1)
	_, readErr := f.ReadAt(p, off)
	_, err = f.WriteAt([]byte{^p[0]}, off)
	r.check(errors.Join(readErr, err, f.Close()))
}

const large = 24 * block

func TestViewLargerThanTier1MapsTheLocalFile(t *testing.T) {
	run(t, "tier1: {capacity: 1MiB, backing: mapped}\ntier2: {capacity: 8MiB}", func(r *rig) {
		f := r.open(name(r, "f", large))
		r.view(f, 0, large).Release()
		r.scribble(10 * block)
		var v tiercache.View
		equal(r, "bytes fetched for a view over one rotten block", r.fetched(func() { v = r.view(f, 5, large-5) }), block)
		twin := r.view(f, block, large-block)
		equal(r, "active bytes", r.stats().Tier1.ActiveBytes, large)
		twin.Release()
		second := r.open(name(r, "second", large))
		equal(r, "bytes fetched for a view that has no room beside it", r.fetched(func() { r.view(second, 0, large).Release() }), large)

		r.readFile(name(r, "other", 2*large))
		r.check(f.Close())
		r.damaged = true // Close takes a file that is still mapped from under the index
		r.restart()
		r.readFile("other")
		equal(r, "the bytes are right after evictions and a restart", bytes.Equal(v.Bytes(), r.files["f"][5:]), true)
		v.Release()
	})
}

func TestViewThatFitsNowhereIsBoundedOrRefused(t *testing.T) {
	run(t, "tier1: {backing: mapped}\ntier2: {capacity: 1MiB}\nadmission: {buffer: 8MiB}", func(r *rig) {
		f := r.open(name(r, "f", 2*large))
		r.view(f, 0, large).Release()
		_, err := f.View(r.Context(), 0, 2*large)
		wantError(r, err, errors.ErrUnsupported, "larger than tier2", "view it in parts")
	})
}

func TestSmallFilesShareTheirMappings(t *testing.T) {
	const files = 17_000
	c, shard := openReal(t, policies.Origin{}, nil, tiercache.WithStore("o", kit.Zeros{Size: 100}), func(s *engine.Options) { s.MaxMappings = 8 })
	together(4, func(worker int) {
		for i := worker; i < files; i += 4 {
			f, err := shard.Open(t.Context(), numbered(i))
			if err == nil {
				err = errors.Join(f.Prefetch(t.Context(), 0, 100), f.Close())
			}
			if err != nil {
				t.Error(err)
				return
			}
		}
	})
	kit.Check(t, c.Sync(t.Context()))
	equal(t, "files in tier1", c.Stats().Tier1.Blocks, files)
}

func TestTier1GivesWayInACgroup(t *testing.T) {
	root := t.TempDir()
	group := filepath.Join(root, "sys/fs/cgroup/engine")
	kit.WriteFile(t, filepath.Join(root, "proc/self/cgroup"), []byte("0::/engine\n"))
	kit.WriteFile(t, filepath.Join(group, "memory.high"), fmt.Append(nil, 8*mib))
	take := func(n int) { kit.WriteFile(t, filepath.Join(group, "memory.stat"), fmt.Append(nil, "anon ", n)) }
	take(6 * mib)
	run(t, "", func(r *rig) {
		r.readFile(name(r, "f", 8*block))
		equal(r, "bytes in tier1", r.stats().Tier1.UsedBytes, mib)
		take(9 * mib)
		time.Sleep(2 * time.Minute)
		equal(r, "bytes in tier1 once the group is over its limit", r.stats().Tier1.UsedBytes, 0)
		equal(r, "bytes fetched", r.fetched(func() { r.readFile("f") }), 0)
	}, func(s *engine.Options) { s.Root = root })
}

func TestDataIsHeldOnce(t *testing.T) {
	kit.NeedEvictablePages(t)
	run(t, "tier1: {backing: copy, capacity: 8MiB}\n"+noRuns, func(r *rig) {
		r.readFile(name(r, "hot", 8*mib))
		time.Sleep(3 * time.Second)
		atMost(r, "page cache of what is in tier1", kit.PageCacheUse(r, r.dataDir()), mib)

		r.stream(r.open(name(r, "stream", 96*mib)), 128*kib)
		time.Sleep(3 * time.Second)
		atMost(r, "page cache after a stream", kit.PageCacheUse(r, r.dataDir()), 32*mib)
	})
}

func TestABlockThatDisplacedAnotherKeepsItsPagesForAMinute(t *testing.T) {
	kit.NeedEvictablePages(t)
	run(t, "tier1: {backing: copy, capacity: 1MiB, high: 100%}\n"+noRuns, func(r *rig) {
		r.readFile(name(r, "old", mib))
		time.Sleep(3 * time.Second)
		f := r.open(name(r, "new", block))
		r.check(f.Prefetch(r.Context(), 0, block))
		v, err := f.View(r.Context(), 0, block)
		r.check(err)
		defer v.Release()
		equal(r, "demotions", r.stats().Tier1.Evictions, 1)

		// The block that it displaced is being read back in meanwhile, so only its own file counts.
		own := r.TempDir()
		r.check(os.Link(slices.Max(r.dataFiles()), filepath.Join(own, "link")))
		time.Sleep(30 * time.Second)
		equal(r, "page cache after half a minute", kit.PageCacheUse(r, own), block)
		time.Sleep(32 * time.Second)
		equal(r, "page cache after a minute", kit.PageCacheUse(r, own), 0)
	})
}

func TestPagesThatWereDueWhileTheDiskWasSlowLeaveAfterwards(t *testing.T) {
	kit.NeedEvictablePages(t)
	run(t, "tier1: {backing: copy}\n"+noRuns, func(r *rig) {
		r.readFile(name(r, "hot", mib))
		r.check(r.cache.Sync(r.Context()))
		own, unblock := r.TempDir(), make(chan struct{})
		r.check(os.Link(r.dataFiles()[0], filepath.Join(own, "link")))
		r.disk.within(filepath.Join(r.cfg.Dirs[0], "blocks"), func(op vfs.Op) error {
			if op == vfs.OpWrite {
				<-unblock
			}
			return nil
		})
		r.read(r.open(name(r, "stuck", block)), 0, 10)
		time.Sleep(10 * time.Second)
		atLeast(r, "page cache while the disk is slow", kit.PageCacheUse(r, own), mib)
		close(unblock)
		time.Sleep(2 * time.Second)
		atMost(r, "page cache afterwards", kit.PageCacheUse(r, own), 4*kib)
	})
}
