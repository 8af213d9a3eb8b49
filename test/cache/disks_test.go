package cache_test

import (
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tiercache/tiercache"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/internal/vfs"
	"github.com/tiercache/tiercache/policies"
)

// runOnDisks is run with three directories, and the index apart.
func runOnDisks(t *testing.T, test func(*rig)) {
	run(t, "block_size: 32KiB\ntier1: {capacity: 0}\nmetadata_dir: "+t.TempDir(), func(r *rig) {
		r.stop()
		r.cfg.Dirs = append(r.cfg.Dirs, r.TempDir(), r.TempDir())
		r.start()
		test(r)
	})
}

// onDisks returns how many blocks each disk has.
func (r *rig) onDisks() (blocks []int) {
	for _, d := range r.stats().Admission.Disks {
		blocks = append(blocks, int(d.CachedBytes/(32*kib)))
	}
	return blocks
}

func (r *rig) states() (states string) {
	for _, d := range r.stats().Admission.Disks {
		states += d.State + " "
	}
	return states
}

// within runs fault before every operation in dir.
func (d *disk) within(dir string, fault func(vfs.Op) error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.fault = func(op vfs.Op, name string) error {
		if strings.HasPrefix(name, dir) {
			return fault(op)
		}
		return nil
	}
}

func TestFilesSpreadByFreeSpaceAndEachDiskHasItsWatermarks(t *testing.T) {
	runOnDisks(t, func(r *rig) {
		fill := func(percents ...int64) {
			r.disk.mu.Lock()
			r.disk.byDir = map[string]vfs.Usage{}
			for i, percent := range percents {
				r.disk.byDir[r.cfg.Dirs[i]] = vfs.Usage{Used: percent << 30, Free: (100 - percent) << 30}
			}
			r.disk.mu.Unlock()
			time.Sleep(time.Second)
		}
		fill(5, 65, 87)
		r.touch(names("a", 300)...)
		before := r.onDisks()
		equal(r, fmt.Sprint(before, " is about three to one to none"), before[0] > 2*before[1] && before[1] > 30 && before[2] == 0, true)

		fill(96, 65, 87)
		equal(r, "states", r.states()+r.stats().Admission.State, "flood normal low normal")
		r.touch(names("b", 10)...)
		equal(r, "blocks on each", fmt.Sprint(r.onDisks()), fmt.Sprint([]int{0, before[1] + 10, 0}))
	})
}

func TestAddingOrRemovingADirectoryKeepsTheOthers(t *testing.T) {
	runOnDisks(t, func(r *rig) {
		all := names("f", 60)
		r.touch(all...)
		before, dirs := r.onDisks(), r.cfg.Dirs
		r.stop()
		blocked := filepath.Join(r.TempDir(), "file")
		kit.WriteFile(r, blocked, nil)
		r.cfg.Dirs = []string{dirs[2], r.TempDir(), dirs[0], filepath.Join(blocked, "dir")}
		r.start()
		equal(r, "blocks on each", fmt.Sprint(r.onDisks()), fmt.Sprint([]int{before[2], 0, before[0], 0}))
		equal(r, "states", r.states(), "normal normal normal failed ")
		equal(r, "bytes fetched", r.fetched(func() { r.touch(all...) }), before[1]*32*kib)

		r.check(os.Remove(blocked))
		time.Sleep(6 * time.Second)
		equal(r, "states once the last can be made", r.states(), "normal normal normal normal ")
	})
}

func TestReorderingDirectoriesFindsTheIndex(t *testing.T) {
	run(t, "", func(r *rig) {
		r.touch("f")
		r.stop()
		r.cfg.Dirs = []string{r.TempDir(), r.cfg.Dirs[0]}
		r.start()
		equal(r, "bytes fetched", r.fetched(func() { r.touch("f") }), 0)
	})
}

func TestFailedDiskComesBackAndASlowOneIsNotCondemned(t *testing.T) {
	runOnDisks(t, func(r *rig) {
		all := names("f", 60)
		r.touch(all...)
		before, unblock := r.onDisks(), make(chan struct{})
		r.disk.within(r.cfg.Dirs[1], func(op vfs.Op) error {
			if op == vfs.OpPeek {
				return syscall.EAGAIN
			}
			<-unblock
			return nil
		})
		for _, n := range all {
			r.read(r.open(n), 0, 10)
		}
		time.Sleep(time.Minute)
		equal(r, "states", r.states(), "normal slow normal ")
		close(unblock)
		equal(r, "states and blocks after it", fmt.Sprint(r.states(), r.onDisks()), fmt.Sprint("normal normal normal ", before))

		var broken atomic.Bool
		broken.Store(true)
		r.disk.within(r.cfg.Dirs[1], func(vfs.Op) error { return map[bool]error{true: syscall.EIO}[broken.Load()] })
		r.touch(all...)
		r.touch(all...)
		time.Sleep(time.Minute)
		equal(r, "states", r.states(), "normal failed normal ")
		equal(r, "bytes fetched while it is out", r.fetched(func() { r.touch(all...) }), 0)
		broken.Store(false)
		time.Sleep(6 * time.Second)
		r.touch(names("new", 60)...)
		atLeast(r, "blocks on it once it is back", r.onDisks()[1], 1)
		equal(r, "log lines of its failure", r.logs.count("has failed"), 1)
	})
}

// TestOneOfThreeRealFileSystemsFails shuts an ext4 down under load, after which it answers EIO.
func TestOneOfThreeRealFileSystemsFails(t *testing.T) {
	dirs := []string{kit.SmallDisk(t, 64*mib), kit.SmallExt4(t, 64*mib), kit.SmallDisk(t, 64*mib)}
	origin, data, all := t.TempDir(), kit.Data(1, block+90), names("f", 90)
	for i, n := range all {
		kit.WriteFile(t, filepath.Join(origin, n), data[i:][:block])
	}
	c, shard := openReal(t, policies.Origin{URL: "file://" + origin}, func(cfg *policies.Config) {
		cfg.Dirs, cfg.MetadataDir, cfg.Tier1.Capacity = dirs, t.TempDir(), policies.Amount{}
	}, withFS(new(vfs.FS)), tiercache.WithLogger(kit.Quiet))
	readAll := func() {
		for i, n := range all {
			wantFile(t, shard.FS(), n, data[i:][:block])
		}
	}
	readAll()
	kit.Check(t, c.Sync(t.Context()))
	before := c.Stats().Admission.Disks
	together(5, func(i int) {
		readAll()
		if i == 0 {
			equal(t, "the shutdown's error", kit.ShutDown(dirs[1]), nil)
		}
		readAll()
	})
	kit.Check(t, c.Sync(t.Context()))
	s := c.Stats()
	equal(t, "the disk's state", s.Admission.Disks[1].State, "failed")
	equal(t, "evictions", s.Tier2.Evictions, s.Tier2.EvictionsByCause["damaged"])
	atMost(t, "evictions", s.Tier2.Evictions*block, before[1].CachedBytes)
	for _, i := range []int{0, 2} {
		atLeast(t, "bytes on another disk", s.Admission.Disks[i].CachedBytes, before[i].CachedBytes)
	}
	readAll()
	kit.Check(t, c.Sync(t.Context()))
	downloaded := c.Stats().Tier3.DownloadedBytes
	readAll()
	equal(t, "bytes downloaded once the others have its share", c.Stats().Tier3.DownloadedBytes, downloaded)
}

func TestAHungDiskDoesNotHoldUpClose(t *testing.T) {
	run(t, "", func(r *rig) {
		answers := make(chan struct{})
		r.disk.on(vfs.OpWrite, func() error { <-answers; return nil })
		r.read(r.open(name(r, "f", block)), 0, block)
		began := time.Now()
		wantError(r, r.cache.Close(), os.ErrDeadlineExceeded, "disk")
		atMost(r, "the wait", time.Since(began), 16*time.Second) // a disk is slow after the first
		close(answers)
		time.Sleep(time.Minute)
		r.start()
		r.readFile("f")
	})
}

func TestACloseThatGivesUpStillEndsTheReads(t *testing.T) {
	run(t, "{tier2: {ttl: 1m}, origins: {o: {timeout: never}}}", func(r *rig) {
		r.touch("old")
		f, answers, read := r.open(name(r, "f", block)), make(chan struct{}), make(chan error, 1)
		r.disk.on(vfs.OpRemove, func() error { <-answers; return nil })
		time.Sleep(5 * time.Minute) // a lifecycle run hangs in removing it, and a shutdown first waits for that
		r.origin.SetFault(func(_ http.ResponseWriter, req *http.Request, _ http.HandlerFunc) { <-req.Context().Done() })
		go func() {
			_, err := f.ReadAt(make([]byte, 1), 0)
			read <- err
		}()
		synctest.Wait()
		wantError(r, r.cache.Close(), os.ErrDeadlineExceeded, "disk")
		synctest.Wait()
		if len(read) == 0 {
			r.Error("a read still waits for the origin")
		} else {
			wantError(r, <-read, fs.ErrClosed)
		}
		close(answers)
		time.Sleep(time.Minute)
		r.start()
	})
}
