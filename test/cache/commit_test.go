package cache_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tiercache/tiercache/stats"

	"github.com/tiercache/tiercache"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
)

func (r *rig) commit(names ...string) tiercache.Commit {
	r.Helper()
	r.settle()
	c, err := r.shard.Commit(r.Context(), names)
	r.check(err)
	return c
}

// create writes seeded files of so many blocks, and keeps no local copy.
func (r *rig) create(blocks int, names ...string) {
	for _, name := range names {
		r.files[name] = kit.Data(uint64(len(r.files)), blocks*block)
		create(r, r.shard, name, r.files[name], tiercache.WithoutLocalCopy())
	}
}

// move replaces the cache with one on empty directories, configured further by yaml.
func (r *rig) move(yaml string) {
	r.stop()
	origins := r.cfg.Origins
	r.cfg = r.parse(yaml, r.TempDir())
	r.cfg.Origins = origins
	r.start()
}

func (r *rig) recover() tiercache.Commit {
	r.Helper()
	c, err := r.shard.Recover(r.Context())
	r.check(err)
	r.check(r.shard.WaitWarm(r.Context()))
	return c
}

// heat reads a little of some blocks of a file, in so many separate seconds.
func (r *rig) heat(name string, times int, blocks ...int) {
	f := r.open(name)
	for range times {
		for _, i := range blocks {
			r.read(f, i*block+100, 10)
		}
		time.Sleep(time.Second)
	}
}

func (r *rig) tiers(name string) (all string) {
	for i := range len(r.files[name]) / block {
		all += fmt.Sprint(r.tierOf(name, int64(i)))
	}
	return all
}

func TestShardMovesToAnotherNodeWarm(t *testing.T) {
	const files, blocks, size = 8, 128, 32 * kib
	s3, ctx := kit.StartS3(t, false), t.Context()
	data := kit.Data(1, blocks*size)
	node := func() (*tiercache.Cache, *tiercache.Shard) {
		c, _ := openReal(t, writable(s3.Origin()), func(cfg *policies.Config) {
			cfg.BlockSize, cfg.Tier2.Capacity = size, policies.Amount{Bytes: files * blocks * size / 4}
			cfg.Lifecycle.Schedule = "@yearly"
		})
		s, err := c.Shard("o", "logs/0")
		kit.Check(t, err)
		return c, s
	}
	workload := func(c *tiercache.Cache, s *tiercache.Shard) (hitRate float64) {
		before, p := s.Stats().Tier2.Misses, make([]byte, 100)
		zipf := rand.NewZipf(rand.New(rand.NewPCG(1, 1)), 1.2, 4, files*blocks-1)
		for range 3000 {
			id := int(zipf.Uint64()*37) % (files * blocks)
			f, err := s.Open(ctx, fmt.Sprint("seg", id/blocks))
			kit.Check(t, err)
			_, err = f.ReadAt(p, int64(id%blocks*size+500))
			kit.Check(t, errors.Join(err, f.Close(), settle(ctx, c)))
			equal(t, "the bytes are right", bytes.Equal(p, data[id%blocks*size+500:][:100]), true)
		}
		return 1 - float64(s.Stats().Tier2.Misses-before)/3000
	}

	a, shardA := node()
	for _, name := range names("seg", files) {
		create(t, shardA, name, data)
	}
	workload(a, shardA)
	made, err := shardA.Commit(ctx, names("seg", files), tiercache.WithMetadata([]byte("checkpoint 7")))
	kit.Check(t, err)
	workingSet := shardA.Stats().Tier2.UsedBytes
	onA := workload(a, shardA)

	b, shardB := node()
	got, err := shardB.Recover(ctx)
	kit.Check(t, errors.Join(err, shardB.WaitWarm(ctx)))
	equal(t, "the commit", fmt.Sprint(got), fmt.Sprint(made))
	downloaded := shardB.Stats().Tier3.DownloadedBytes
	onB := workload(b, shardB)
	t.Logf("hit rate %.1f%% on A and %.1f%% on B, which downloaded %.3f of the working set", 100*onA, 100*onB, float64(downloaded)/float64(workingSet))
	atLeast(t, "the hit rate on B", onB, onA-0.02)
	atMost(t, "bytes that B downloaded", downloaded, workingSet*11/10)
}

func TestOneOfTwoWritersWins(t *testing.T) {
	s3 := kit.StartS3(t, false)
	var shards [2]*tiercache.Shard
	for i := range shards {
		_, shards[i] = openReal(t, writable(s3.Origin()), nil)
	}
	for generation := int64(1); generation <= 10; generation++ {
		var winners atomic.Int32
		together(2, func(i int) {
			if _, err := shards[i].Commit(t.Context(), nil); err == nil {
				winners.Add(1)
			} else {
				wantError(t, err, tiercache.ErrCommitConflict)
			}
		})
		equal(t, "winners", winners.Load(), 1)
		for _, s := range shards {
			c, err := s.Recover(t.Context())
			kit.Check(t, err)
			equal(t, "the generation", c.Generation, generation)
		}
	}
}

func TestRecoverPutsEachBlockInItsTierWithFewRequests(t *testing.T) {
	runWritable(t, "", func(r *rig, _ string) {
		idle := names("idle", 50)
		r.create(1, idle...)
		r.create(10, "f")
		r.heat("f", 1, 1, 2, 3)
		time.Sleep(11 * time.Minute)
		r.heat("f", 1, 4, 8)
		r.commit(append(idle, "f")...)
		equal(r, "tiers", r.tiers("f"), "3222133313")

		r.move("")
		equal(r, "files", len(r.recover().Files), 51)
		equal(r, "tiers after the recovery", r.tiers("f"), "3222133313")
		s := r.shard.Stats()
		equal(r, "progress", s.Recovery, stats.Recovery{TotalBytes: 5 * block, DoneBytes: 5 * block})
		equal(r, "requests: the board, the next manifest, two for the newest, and two runs of blocks", s.Tier3.Requests, 6)

		r.restart()
		time.Sleep(time.Hour)
		for _, name := range idle {
			r.open(name)
		}
		equal(r, "requests to open committed files", r.stats().Tier3.Requests, 0)
	})
}

func TestSmallerNodeTakesTheHottestPart(t *testing.T) {
	runWritable(t, "", func(r *rig, _ string) {
		r.create(10, "f")
		r.heat("f", 1, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9)
		r.heat("f", 6, 7)
		r.heat("f", 3, 2, 5)
		r.commit("f")
		r.move("{tier1: {capacity: 300KiB}, tier2: {capacity: 1MiB}}")
		r.recover()
		equal(r, "tiers", r.tiers("f"), "3323323133")

		r.move("block_size: 64KiB")
		r.recover()
		equal(r, "bytes recovered at another block size", r.stats().Tier2.UsedBytes, 10*block)
	})
}

func TestRecoveryLeavesOtherShardsInTier1(t *testing.T) {
	runWritable(t, "", func(r *rig, _ string) {
		r.create(12, "f")
		r.readFile("f")
		r.commit("f")
		r.move("{tier1: {capacity: 1200KiB}, tier2: {capacity: 3MiB, eviction: lru}}")
		ours := r.shard
		r.shardOf = [2]string{"o", ""}
		r.shard, _ = r.cache.Shard("o", "")
		other := names("other", 4)
		r.touch(other...)
		_, err := ours.Recover(r.Context())
		r.check(errors.Join(err, ours.WaitWarm(r.Context())))
		equal(r, "the other shard's blocks in tier1", r.count(1, other), 4)
		equal(r, "blocks recovered", ours.Stats().Tier2.Blocks, 6)

		r.check(ours.Drop(r.Context()))
		equal(r, "blocks of the dropped shard", ours.Stats().Tier2.Blocks, 0)
		_, err = ours.Open(r.Context(), "f")
		wantError(r, err, fs.ErrClosed)
		equal(r, "the other shard's blocks after the drop", r.count(1, other), 4)
		r.touch(other...)
	})
}

func TestWarmingYieldsToReadersAndAdmissionAndCanBeCancelled(t *testing.T) {
	runWritable(t, "", func(r *rig, _ string) {
		r.create(40, "f")
		r.readFile("f")
		r.create(1, "cold")
		r.commit("f", "cold")
		r.move("admission: {download_rate: 1MiB/s}")
		r.fill(86)
		_, err := r.shard.Recover(r.Context())
		r.check(err)
		time.Sleep(time.Minute)
		equal(r, "progress over the low watermark", r.stats().Recovery, stats.Recovery{Running: 1, TotalBytes: 40 * block})

		r.disk.mu.Lock()
		r.disk.usage.Used = 0
		r.disk.mu.Unlock()
		time.Sleep(7 * time.Second)
		atMost(r, "seconds for a reader", timed(func() { r.read(r.open("cold"), 0, block) }), 0.3)
		r.shard.CancelWarm()
		wantError(r, r.shard.WaitWarm(r.Context()), context.Canceled)
		progress := r.stats().Recovery
		equal(r, "stopped partway", progress.Running == 0 && progress.DoneBytes > 0 && progress.DoneBytes < 40*block, true)
	})
}

func TestWorkingSetSavedBetweenCommits(t *testing.T) {
	runWritable(t, "", func(r *rig, dir string) {
		r.create(4, "f")
		r.heat("f", 1, 0)
		r.check(r.shard.SaveWorkingSet(r.Context()))
		r.move("")
		equal(r, "the generation of a shard with no commit", r.recover().Generation, 0)
		equal(r, "tiers", r.tiers("f"), "1333")

		r.commit("f")
		for _, i := range []int{2, 3} {
			r.heat("f", 1, i)
			r.check(r.shard.SaveWorkingSet(r.Context()))
		}
		r.move("")
		equal(r, "the generation", r.recover().Generation, 1)
		equal(r, "tiers", r.tiers("f"), "1311")
		sets, err := os.ReadDir(filepath.Join(dir, ".tiercache/workingsets"))
		r.check(err)
		equal(r, "saved sets", len(sets), 1)
	})
}

func TestCommitOutlivesACrashAndAnUnreachableOrigin(t *testing.T) {
	runWritable(t, "", func(r *rig, dir string) {
		r.create(1, "f")
		r.readFile("f")
		r.commit("f")
		r.crash()
		r.check(os.Rename(filepath.Dir(dir), filepath.Dir(dir)+".away"))
		equal(r, "the generation", r.recover().Generation, 1)
		r.readFile("f")
		r.check(os.Rename(filepath.Dir(dir)+".away", filepath.Dir(dir)))
		equal(r, "the next generation", r.commit().Generation, 2)
	})
}

func manifest(dir string, generation int) string {
	return filepath.Join(dir, ".tiercache/commits", fmt.Sprintf("%020d", generation))
}

func TestBadCommitsAndManifestsNameTheirCause(t *testing.T) {
	runWritable(t, "", func(r *rig, dir string) {
		ctx := r.Context()
		_, err := r.shard.Recover(ctx)
		wantError(r, err, fs.ErrNotExist, "no commit")
		r.create(1, "a", "b")
		r.check(os.Remove(filepath.Join(dir, "b")))
		_, err = r.shard.Commit(ctx, []string{"a", "b"})
		wantError(r, err, fs.ErrNotExist, "b: ")
		_, err = r.shard.Commit(ctx, nil, tiercache.WithMetadata(make([]byte, 65*kib)))
		wantError(r, err, fs.ErrInvalid, "64 KiB")
		equal(r, "the first commit's files", fmt.Sprint(r.commit("a", "a").Files), "[a]")

		good, err := os.ReadFile(manifest(dir, 1))
		r.check(err)
		flipped := bytes.Clone(good)
		flipped[len(flipped)-12]++
		for _, bad := range [][]byte{nil, good[:len(good)-1], flipped, good} { // the last is of another generation
			kit.WriteFile(r, manifest(dir, 2), bad)
			_, err = r.shard.Recover(ctx)
			wantError(r, err, tiercache.ErrCorrupt, "00000000000000000002", "damaged")
		}
		kit.WriteFile(r, manifest(dir, 2), []byte("tiercache commit manifest format 99\n"))
		_, err = r.shard.Recover(ctx)
		wantError(r, err, nil, "commit manifest has format 99", "newer release")
		r.readFile("a")
	})
}

func TestAFileThatWasWrittenAgainAndEvictedCanBeCommittedAfterARestart(t *testing.T) {
	runWritable(t, "", func(r *rig, _ string) {
		create(r, r.shard, "f", []byte("first"))
		r.commit("f")
		r.check(r.shard.Remove(r.Context(), "f"))
		create(r, r.shard, "f", []byte("second"))
		r.check(r.shard.Evict("f"))
		r.restart()
		r.recover()
		r.commit("f")
		wantFile(r, r.shard.FS(), "f", []byte("second"))
	})
}

func (r *rig) atOrigin(dir string) string {
	files, err := r.shard.List(r.Context())
	r.check(err)
	commits, err := os.ReadDir(filepath.Join(dir, ".tiercache/commits"))
	r.check(err)
	return fmt.Sprint(len(commits), files)
}

func TestRetentionDeletesOnlyWhatStaleCommitsAloneName(t *testing.T) {
	runWritable(t, "", func(r *rig, dir string) {
		r.create(1, "old", "shared", "reborn", "middle", "new", "uncommitted")
		r.commit("old", "shared", "reborn")
		r.check(r.shard.Remove(r.Context(), "reborn"))
		r.create(2, "reborn")
		time.Sleep(3 * time.Hour)
		r.commit("shared", "middle")
		time.Sleep(2 * time.Hour)
		r.commit("shared", "new")
		const everything = "3 [middle new old reborn shared uncommitted]"
		equal(r, "with retention off", r.atOrigin(dir), everything)
		generations, files, err := r.shard.StaleCommits(r.Context(), time.Hour)
		equal(r, "the dry run", fmt.Sprint(generations, files, err), "[1] [old] <nil>")

		r.cfg.Tier3 = policies.Tier3{StaleCommitRetention: policies.Duration(time.Hour), DryRun: true}
		r.restart()
		time.Sleep(time.Minute)
		equal(r, "with dry_run", r.atOrigin(dir), everything)
		equal(r, "log lines", r.logs.count("would delete"), 1)

		r.cfg.Tier3.DryRun = false
		r.check(r.cache.Reload(r.cfg))
		time.Sleep(time.Minute)
		equal(r, "after an hour", r.atOrigin(dir), "2 [middle new reborn shared uncommitted]")
		time.Sleep(3 * time.Hour)
		equal(r, "at last", r.atOrigin(dir), "1 [new reborn shared uncommitted]")
	})
}

func TestOnlyTheWriterPrunesAndAStaleWriterStillLoses(t *testing.T) {
	const retention = "tier3: {stale_commit_retention: 1h}"
	runWritable(t, retention, func(r *rig, dir string) {
		r.create(1, "a", "b")
		r.commit("a")
		r.commit("b")
		stale := r.cfg
		r.move("")
		r.recover()
		r.commit("a")
		r.commit("a")
		r.stop()

		successor := r.cfg
		r.cfg = stale
		r.start()
		time.Sleep(2 * time.Hour)
		equal(r, "after the old writer's lifecycle", r.atOrigin(dir), "4 [a b]")
		r.stop()

		r.cfg, r.cfg.Tier3 = successor, stale.Tier3
		r.start()
		time.Sleep(time.Minute)
		equal(r, "after the new writer's", r.atOrigin(dir), "1 [a]")
		r.stop()

		r.cfg = stale // whose next generation, 3, is free again
		r.start()
		_, err := r.shard.Commit(r.Context(), nil)
		wantError(r, err, tiercache.ErrCommitConflict)
	})
}

func TestRetentionSparesWhatAnOverlappingShardMayName(t *testing.T) {
	runWritable(t, "tier3: {stale_commit_retention: 0s}", func(r *rig, dir string) {
		r.create(1, "inner/f", "g")
		inner, err := r.cache.Shard("w", "s/inner")
		r.check(err)
		_, err = inner.Commit(r.Context(), []string{"f"})
		r.check(err)
		r.commit("inner/f", "g")
		r.commit()
		r.runLifecycle()
		equal(r, "at the origin", r.atOrigin(dir), "1 [inner/f]")
	})
}
