package cache_test

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tiercache/tiercache/stats"

	"github.com/tiercache/tiercache"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/internal/vfs"
	"github.com/tiercache/tiercache/policies"
)

func (r *rig) indexDir() string { return filepath.Join(r.cfg.Dirs[0], "tiercache-index") }

// snapshot copies the cache's directory as it is, which is what kill -9 would leave.
func (r *rig) snapshot() string {
	synctest.Wait() // so that no file changes meanwhile
	dir := r.TempDir()
	r.check(os.CopyFS(dir, os.DirFS(r.cfg.Dirs[0])))
	return dir
}

// crash restarts the cache without letting it save anything.
func (r *rig) crash() {
	dir := r.snapshot()
	r.stop()
	r.cfg.Dirs = []string{dir}
	r.start()
}

func TestRestartKeepsTiersPinsAndChecksums(t *testing.T) {
	run(t, "{tier1: {capacity: 600KiB}, origins: {o: {revalidate: 1m, stale_if_error: never}}}", func(r *rig) {
		r.lookAt("disk", "memory", "gone")
		r.put("pinned", 100)
		r.check(r.shard.Pin(r.Context(), "pinned"))
		dropBlocks(r.cache, "o", "gone")
		before := [3]int{r.tierOf("disk", 0), r.tierOf("memory", 0), r.tierOf("gone", 0)}
		equal(r, "tiers", before, [3]int{2, 1, 3})

		r.origin.Down.Store(true)
		r.restart()
		equal(r, "tiers after the restart", [3]int{r.tierOf("disk", 0), r.tierOf("memory", 0), r.tierOf("gone", 0)}, before)
		equal(r, "pinned bytes", r.stats().Tier2.PinnedBytes, 100)
		time.Sleep(2 * time.Minute) // past revalidate
		r.touch("disk", "memory", "pinned")
		wantNoEnd(r, r.readError(r.open("gone"), 0, 1))

		r.origin.Down.Store(false)
		r.origin.Rot("gone", 5)
		wantError(r, r.readError(r.open("gone"), 0, 1), tiercache.ErrCorrupt)
		equal(r, "warnings", r.logs.count("differed"), 0)
	})
}

func TestRestartKeepsFrequenciesAndAges(t *testing.T) {
	run(t, "block_size: 32KiB\ntier2: {capacity: 1MiB, ttl: 1h}\nrules: [{match: o/aging, max_age: 50m}]", func(r *rig) {
		hot := names("hot", 10)
		r.touch("idle")
		time.Sleep(40 * time.Minute)
		r.touch("aging")
		for range 4 {
			r.touch(hot...)
			time.Sleep(time.Second)
		}
		r.stop()
		time.Sleep(25 * time.Minute)
		r.start()
		time.Sleep(time.Minute)
		equal(r, "tiers of the idle and the aging file", [2]int{r.tierOf("idle", 0), r.tierOf("aging", 0)}, [2]int{3, 1})
		time.Sleep(25 * time.Minute)
		equal(r, "the aging file's tier", r.tierOf("aging", 0), 3)
		for _, n := range names("cold", 40) {
			r.touch(n)
		}
		equal(r, "hot blocks left", r.count(2, hot), 10)
	})
}

func TestSmallerTier1IsRefilledHottestFirst(t *testing.T) {
	run(t, "", func(r *rig) {
		r.touch(names("f", 6)...)
		for range 4 {
			r.touch("f1", "f3")
			time.Sleep(time.Second)
		}
		r.touch("f5")
		r.cfg.Tier1.Capacity = policies.Amount{Bytes: 600 * kib}
		r.restart()
		equal(r, "blocks in tier1", r.stats().Tier1.Blocks, 2)
		equal(r, "of those, the hottest", r.count(1, []string{"f1", "f3"}), 2)
	})
}

func TestCrashLosesAtMostTwoSecondsOfWarmth(t *testing.T) {
	run(t, "", func(r *rig) {
		f := r.open(name(r, "f", 4*block))
		r.read(f, 0, 10)
		time.Sleep(2 * time.Second)
		synctest.Wait() // for the save that falls due now
		r.read(f, 2*block, 10)
		r.touch("late")
		r.crash()
		equal(r, "tiers", [3]int{r.tierOf("f", 0), r.tierOf("f", 2), r.tierOf("late", 0)}, [3]int{1, 3, 3})
		atMost(r, "disk use", r.diskUse(), block+8*kib)
		r.readFile("f")
	})
}

func TestVerifiedFileIsNotCheckedAgainAfterARestart(t *testing.T) {
	run(t, smallCache+verifyMD5, func(r *rig) {
		r.read(r.open(name(r, "f", 20*block)), 0, 1)
		r.flush()
		r.restart()
		equal(r, "bytes fetched", r.fetched(func() { r.read(r.open("f"), 10*block, 1) }), block)
	})
}

func TestReopeningWithOtherSettingsMisreadsNothing(t *testing.T) {
	for what, c := range map[string]struct {
		change func(*rig)
		most   int64
	}{
		"a smaller capacity": {func(r *rig) { r.cfg.Tier2.Capacity.Bytes = mib }, mib},
		"another block size": {func(r *rig) { r.cfg.BlockSize = 64 * kib }, 4 * kib},
		"another store under the name": {func(r *rig) {
			r.cfg.Origins["o"] = policies.Origin{URL: "https://elsewhere.test", Revalidate: policies.Never}
			r.put("f", 10*block)
		}, 4 * kib},
	} {
		t.Run(what, func(t *testing.T) {
			run(t, "", func(r *rig) {
				r.readFile(name(r, "f", 10*block))
				r.stop()
				c.change(r)
				r.start()
				r.settle()
				atMost(r, "disk use", r.diskUse(), c.most)
				r.readFile("f")
			})
		})
	}
}

func TestDamagedDataFilesGiveRightBytes(t *testing.T) {
	for damage, do := range map[string]func(*rig, string){
		"truncated": func(r *rig, path string) { r.check(os.Truncate(path, block+100)) },
		"zeroed":    func(r *rig, path string) { overwrite(r, path, 0, make([]byte, 4*block)) },
		"deleted":   func(r *rig, path string) { r.check(os.Remove(path)) },
		"all gone":  func(r *rig, path string) { r.check(os.RemoveAll(filepath.Dir(path))) },
	} {
		for _, when := range []string{"in tier1", "in tier2", "stopped"} {
			t.Run(damage+" "+when, func(t *testing.T) {
				yaml := "tier1: {ttl: 1m}"
				if when == "in tier2" {
					yaml = "tier1: {capacity: 0}"
				} else if when == "in tier1" && (damage == "truncated" || damage == "zeroed") {
					yaml = "tier1: {ttl: 1m, backing: copy}" // a mapping would show it
				}
				run(t, yaml, func(r *rig) {
					r.readFile(name(r, "f", 4*block))
					path, view := r.dataFiles()[0], r.view(r.open("f"), 0, 2*block)
					if when == "stopped" && backing == "mapped" {
						view.Release() // or Close would take the file with it
					}
					if when == "stopped" {
						r.stop()
					}
					do(r, path)
					if when == "stopped" {
						r.start()
					}
					r.readFile("f")
					equal(r, "the view is right", bytes.HasPrefix(r.files["f"], view.Bytes()), true)
					view.Release()
					time.Sleep(2 * time.Minute)
					r.readFile("f")
					r.readFile("f") // for the blocks that went with the file
					equal(r, "bytes fetched once it is mended", r.fetched(func() { r.readFile("f") }), 0)
					atMost(r, "disk use", r.diskUse(), 4*block+8*kib)
					equal(r, "a descriptor of a deleted file", strings.Contains(strings.Join(descriptorsIn(r, r.dataDir()), ""), "(deleted)"), false)
				})
			})
		}
	}
}

func TestLostIndexOrDataIsSaidAndLeavesNoOrphans(t *testing.T) {
	garble := func(pattern string) func(*rig) {
		return func(r *rig) {
			paths, _ := filepath.Glob(filepath.Join(r.indexDir(), pattern))
			atLeast(r, "files to damage", len(paths), 1)
			for _, path := range paths {
				info, err := os.Stat(path)
				r.check(err)
				overwrite(r, path, 0, kit.Data(1, int(info.Size())))
			}
		}
	}
	for what, damage := range map[string]func(*rig){
		"index deleted":    func(r *rig) { r.check(os.RemoveAll(r.indexDir())) },
		"index garbled":    garble("*"),
		"manifest garbled": garble("MANIFEST-*"),
		"tables garbled":   garble("*.sst"),
		"data deleted":     func(r *rig) { r.check(os.RemoveAll(r.dataDir())) },
	} {
		t.Run(what, func(t *testing.T) {
			run(t, "", func(r *rig) {
				r.touch(names("f", 3)...)
				r.restart() // which moves the log into a table
				r.stop()
				damage(r)
				report, err := tiercache.Verify(r.Context(), r.cfg, false, r.opts...)
				r.check(err)
				atLeast(r, "problems that verify finds", len(report.Problems), 1)
				r.start()
				equal(r, "local files", len(r.dataFiles()), 0)
				atLeast(r, "warnings", r.logs.count("level=WARN"), 1)
				r.touch(names("f", 3)...)
			})
		})
	}
}

func TestForeignFilesAreNeverCleaned(t *testing.T) {
	run(t, "", func(r *rig) {
		r.touch("f")
		r.stop()
		var foreign []string
		for _, dir := range []string{r.cfg.Dirs[0], r.dataDir(), r.indexDir()} {
			for _, name := range []string{"notes.txt", "12.blk", "sub/0000000000000001.blk"} {
				foreign = append(foreign, filepath.Join(dir, name))
				kit.WriteFile(r, foreign[len(foreign)-1], nil)
			}
		}
		r.check(os.Remove(filepath.Join(r.indexDir(), "tiercache.format")))
		r.start()
		equal(r, "cached bytes", r.stats().Tier2.UsedBytes, 0)
		for _, path := range foreign {
			_, err := os.Stat(path)
			r.check(err)
		}
	})
}

func TestSecondCacheOnADirectoryIsRefused(t *testing.T) {
	run(t, "", func(r *rig) {
		_, err := tiercache.Open(r.cfg, r.opts...)
		wantError(r, err, nil, "in use by another cache", r.cfg.Dirs[0])
		other := r.parse("metadata_dir: "+r.cfg.Dirs[0], r.TempDir())
		_, err = tiercache.Open(other, r.opts...)
		wantError(r, err, nil, "in use by another cache")
		r.touch("f")
	})
}

func TestMetadataDirHoldsTheIndex(t *testing.T) {
	run(t, "metadata_dir: "+t.TempDir(), func(r *rig) {
		r.touch("f")
		r.restart()
		equal(r, "the tier", r.tierOf("f", 0), 1)
		_, err := os.Stat(r.indexDir())
		wantError(r, err, fs.ErrNotExist)
	})
}

func TestNewerFormatsAreRefusedByName(t *testing.T) {
	for kind, dir := range map[string]string{"data directory": ".", "index": "tiercache-index"} {
		run(t, "", func(r *rig) {
			r.touch("f")
			r.stop()
			kit.WriteFile(r, filepath.Join(r.cfg.Dirs[0], dir, "tiercache.format"), []byte("tiercache "+kind+" format 99\n"))
			use := kit.DiskUse(r.cfg.Dirs[0])
			_, err := tiercache.Open(r.cfg, r.opts...)
			wantError(r, err, nil, "the "+kind+" has format 99", "newer release")
			equal(r, "disk use after the refusal", kit.DiskUse(r.cfg.Dirs[0]), use)
		})
	}
}

func TestFailingDiskFailsNoReadAndCachingResumes(t *testing.T) {
	for what, c := range map[string]struct {
		op  vfs.Op
		err error
	}{
		"ENOSPC": {vfs.OpWrite, syscall.ENOSPC}, "EIO on write": {vfs.OpWrite, syscall.EIO}, "EIO on read": {vfs.OpRead, syscall.EIO},
		"no inodes": {vfs.OpOpen, syscall.ENOSPC}, "no descriptors": {vfs.OpOpen, syscall.EMFILE},
		"no punching": {vfs.OpPunch, syscall.EIO}, "no removing": {vfs.OpRemove, syscall.EROFS},
		"a full index disk": {vfs.OpIndex, syscall.ENOSPC},
	} {
		t.Run(what, func(t *testing.T) {
			run(t, "{tier1: {capacity: 0}, tier2: {capacity: 2MiB}}", func(r *rig) {
				r.readFile(name(r, "a", 5*block))
				r.disk.on(c.op, func() error { return c.err })
				for range 2 {
					r.readFile(name(r, "b", 6*block))
					r.readFile("a")
					atMost(r, "disk use", r.diskUse(), 2*mib)
					time.Sleep(time.Minute)
				}
				r.disk.on(c.op, nil)
				time.Sleep(15 * time.Second)
				for range 6 {
					r.readFile("a")
					time.Sleep(time.Second)
				}
				r.restart()
				equal(r, "bytes fetched once it has passed", r.fetched(func() { r.readFile("a") }), 0)
			})
		})
	}
}

func TestSlowDiskHoldsNoReadUp(t *testing.T) {
	for _, op := range []vfs.Op{vfs.OpRead, vfs.OpWrite} {
		run(t, "tier1: {ttl: 1s}", func(r *rig) {
			r.touch("old")
			time.Sleep(time.Minute)
			unblock := make(chan struct{})
			r.disk.on(op, func() error {
				<-unblock
				return nil
			})
			old, fresh := r.open("old"), r.open(name(r, "new", block))
			atMost(r, "seconds for the reads", timed(func() {
				for range 5 {
					r.read(old, 0, 10)
					r.view(fresh, 0, 10).Release()
				}
			}), 1.6)
			close(unblock)
			equal(r, "bytes fetched once it has passed", r.fetched(func() { r.touch("old", "new") }), 0)
		})
	}
}

func TestForeignDataFillsTheDiskUnderALargerCapacity(t *testing.T) {
	run(t, "tier2: {capacity: 1TiB}", func(r *rig) {
		r.share(80 * mib)
		f := r.open(name(r, "f", 40*mib))
		for off := 0; off < 40*mib; off += mib {
			r.read(f, off, mib)
			r.settle()
			atMost(r, "disk use", r.diskUse(), 15*mib)
		}
		r.share(99 * mib)
		r.touch("full")
		equal(r, "cached bytes on a full disk", r.stats().Tier2.UsedBytes, 0)
		r.share(0)
		r.touch("after")
		equal(r, "the tier once there is room", r.tierOf("after", 0), 1)
	})
}

func TestFileSystemThatCannotPunchHoles(t *testing.T) {
	run(t, smallCache+"tier1: {capacity: 0}", func(r *rig) {
		r.stop()
		r.disk.on(vfs.OpPunch, func() error { return errors.ErrUnsupported })
		r.start()
		r.readFile(name(r, "f", 10*block+1))
		r.restart()
		atLeast(r, "local files", len(r.dataFiles()), 3)
		r.stream(r.open("f"), 100*kib)
		equal(r, "disk errors and checksum failures", r.stats().Integrity, stats.Integrity{})
	})
}

func TestManyTinyFilesStayWithinCapacity(t *testing.T) {
	files := 3000
	if kit.Long() {
		files = 100_000
	}
	c, shard := openReal(t, policies.Origin{}, func(cfg *policies.Config) {
		cfg.Tier2.Capacity = policies.Amount{Bytes: policies.Size(files * kib)}
	}, tiercache.WithStore("o", kit.Zeros{Size: 10}))
	for _, n := range names("f", files) {
		_, err := fs.ReadFile(shard.FS(), n)
		kit.Check(t, err)
	}
	kit.Check(t, c.Sync(t.Context()))
	atMost(t, "disk use", kit.DiskUse(filepath.Join(c.Config().Dirs[0], "blocks")), int64(files*kib))
	atLeast(t, "files cached", c.Stats().Tier2.Blocks, int64(files/5))
}

func TestVerifyFindsAndRepairsDamage(t *testing.T) {
	run(t, "", func(r *rig) {
		r.readFile(name(r, "f", 3*block))
		path := r.dataFiles()[0]
		r.stop()
		overwrite(r, path, block+5, []byte("rot"))
		kit.WriteFile(r, filepath.Join(r.dataDir(), "00000000000000aa.blk"), []byte("orphan"))
		for i, repair := range []bool{false, true, false} {
			report, err := tiercache.Verify(r.Context(), r.cfg, repair, r.opts...)
			r.check(err)
			equal(r, fmt.Sprint("problems in ", report), len(report.Problems), []int{2, 2, 0}[i])
		}
		r.start()
		equal(r, "bytes fetched", r.fetched(func() { r.readFile("f") }), block)
	})
}

// The file's extent tree outlasts its blocks, and every rig ends with a Verify.
func TestAFileThatOnceHadManyBlocksIsNoProblem(t *testing.T) {
	run(t, "tier2: {ttl: 1m}", func(r *rig) {
		f := r.open(name(r, "f", 40*block))
		for i := range 20 {
			r.read(f, 2*i*block, 1)
		}
		r.flush()
		for range 3 {
			time.Sleep(40 * time.Second)
			r.read(f, 0, 1)
		}
		equal(r, "blocks", r.stats().Tier2.Blocks, 1)
	})
}

func TestScrubDropsRotSlowly(t *testing.T) {
	run(t, "lifecycle: {scrub: '@every 1h', scrub_rate: 256KiB/s}", func(r *rig) {
		r.readFile(name(r, "f", 20*block))
		overwrite(r, r.dataFiles()[0], 19*block, []byte("rot"))
		time.Sleep(time.Hour + 10*time.Second)
		equal(r, "checksum failures halfway", r.stats().Integrity.ChecksumFailures, 0)
		time.Sleep(15 * time.Second)
		equal(r, "checksum failures", r.stats().Integrity.ChecksumFailures, 1)
		equal(r, "the rotten block's tier", r.tierOf("f", 19), 3)
	})
}
