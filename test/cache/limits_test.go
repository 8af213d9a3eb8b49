package cache_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"net/http"
	"os"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/internal/engine"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/tiers"
)

func TestReadersAgainstATightEvictionLoop(t *testing.T) {
	run(t, "{block_size: 32KiB, tier1: {capacity: 64KiB, high: 0%, low: 0%}, tier2: {capacity: 150KiB, high: 50%, low: 0%}}", func(r *rig) {
		f := r.open(name(r, "f", 12*32*kib))
		var reading atomic.Int32
		reading.Store(16)
		together(17, func(i int) {
			for i == 16 && reading.Load() > 0 {
				r.check(r.cache.RunLifecycle(r.Context()))
			}
			defer reading.Add(-1)
			random := rand.New(rand.NewPCG(1, uint64(i)))
			for range 200 {
				off, n := random.IntN(10*32*kib), 1+random.IntN(60*kib)
				if random.IntN(4) > 0 {
					r.read(f, off, n)
				} else {
					r.view(f, off, n).Release()
				}
			}
		})
		atLeast(r, "evictions", r.stats().Tier2.Evictions, 100)
	})
}

// view checks and returns a view.
func (r *rig) view(f *tiercache.File, off, n int) tiercache.View {
	r.Helper()
	v, err := f.View(r.Context(), int64(off), int64(n))
	if err != nil || !bytes.Equal(v.Bytes(), r.files[f.Name()][off:off+n]) {
		r.Errorf("a view of %d bytes at %d of %s is wrong: %v", n, off, f.Name(), err)
	}
	return v
}

func TestColdReadWhileTheWholeCapacityIsHeld(t *testing.T) {
	for _, by := range []string{"views", "pins"} {
		run(t, smallCache, func(r *rig) {
			held := r.open(name(r, "held", 4*block))
			if by == "views" {
				defer r.view(held, 0, 4*block).Release()
			} else {
				r.check(r.shard.Pin(r.Context(), "held"))
			}
			r.readFile(name(r, "cold", 3*block))
			r.view(r.open("cold"), 5, block).Release()
			atMost(r, "disk use", r.diskUse(), 1100*kib)
			equal(r, "bytes fetched for the held file", r.fetched(func() { r.read(held, 0, 4*block) }), 0)
		})
	}
}

func TestIdleOpenFilesHoldNothing(t *testing.T) {
	run(t, "tier2: {ttl: 1m}", func(r *rig) {
		for _, n := range names("f", 1000) {
			r.read(r.open(name(r, n, 200)), 0, 100)
		}
		equal(r, "active bytes", r.stats().Tier2.ActiveBytes, 0)
		time.Sleep(2 * time.Minute)
		equal(r, "cached bytes", r.stats().Tier2.UsedBytes, 0)
		equal(r, "local files", len(r.dataFiles()), 0)
	})
}

// descriptorsIn returns what the process's descriptors below dir point at.
func descriptorsIn(t testing.TB, dir string) (targets []string) {
	fds, err := os.ReadDir("/proc/self/fd")
	if err != nil {
		t.Skip("this system has no /proc")
	}
	for _, fd := range fds {
		if target, _ := os.Readlink("/proc/self/fd/" + fd.Name()); strings.HasPrefix(target, dir) {
			targets = append(targets, target)
		}
	}
	return targets
}

func TestDescriptorsAreBounded(t *testing.T) {
	run(t, "tier2: {capacity: 1MiB}", func(r *rig) {
		all := names("f", 400)
		for _, n := range all {
			r.put(n, 100)
		}
		together(16, func(i int) {
			for j := i; j < 2*len(all); j += 16 {
				r.read(r.open(all[j%len(all)]), 0, 100)
			}
		})
		open := descriptorsIn(r, r.dataDir())
		atMost(r, "descriptors", len(open), 3)
		equal(r, "a descriptor of a deleted file", strings.Contains(strings.Join(open, ""), "(deleted)"), false)
	}, func(s *engine.Options) { s.MaxDescriptors = 3 })
}

func TestMoreBlocksThanLinuxAllowsMappings(t *testing.T) {
	const blocks = 66_000
	maps, err := os.ReadFile("/proc/self/maps")
	if err != nil || testing.Short() {
		t.Skip("needs /proc, and 2 GiB of memory and of disk")
	}
	c, shard := openReal(t, policies.Origin{}, func(cfg *policies.Config) {
		cfg.BlockSize, cfg.Tier1.Capacity = 32*policies.KiB, policies.Amount{Bytes: 3 * policies.GiB}
	}, tiercache.WithStore("o", kit.Zeros{Size: blocks * 32 * kib}))
	f, err := shard.Open(t.Context(), "f")
	kit.Check(t, err)
	defer f.Close()
	kit.Check(t, f.Prefetch(t.Context(), 0, f.Size()))
	equal(t, "blocks in tier1", c.Stats().Tier1.Blocks, blocks)
	after, err := os.ReadFile("/proc/self/maps")
	kit.Check(t, err)
	atMost(t, "new mappings", bytes.Count(after, []byte("\n"))-bytes.Count(maps, []byte("\n")), 500)
}

func TestViewAcrossTheWindowsOfAHugeFile(t *testing.T) {
	c, shard := openReal(t, policies.Origin{}, nil, tiercache.WithStore("o", kit.Zeros{Size: 1 << 40}))
	f, err := shard.Open(t.Context(), "f")
	kit.Check(t, err)
	defer f.Close()
	for _, off := range []int64{4<<30 - 5, 4 << 30, 1<<40 - 10} {
		v, err := f.View(t.Context(), off, 10)
		kit.Check(t, err)
		equal(t, "the view", string(v.Bytes()), string(make([]byte, 10)))
		v.Release()
	}
	kit.Check(t, c.Sync(t.Context()))
	equal(t, "blocks in tier1", c.Stats().Tier1.Blocks, 3)
}

func TestTier1CanBeLocked(t *testing.T) {
	table, err := tiers.Open(tiers.Options{Dirs: []string{t.TempDir()}, Lock: true})
	if err == nil {
		kit.Check(t, table.Close())
	}
	if err != nil || runtime.GOOS != "linux" {
		t.Skip("memory cannot be locked here: ", err)
	}
	run(t, "tier1: {lock: true, ttl: 1m}", func(r *rig) {
		locked := func() (kB int) {
			status, err := os.ReadFile("/proc/self/smaps_rollup")
			r.check(err)
			_, rest, _ := strings.Cut(string(status), "Locked:")
			_, _ = fmt.Sscan(rest, &kB)
			return kB
		}
		r.read(r.open(name(r, "f", 10*block)), 0, 2*block)
		r.settle()
		equal(r, "locked KiB", locked(), 512)
		time.Sleep(2 * time.Minute)
		equal(r, "locked KiB after demotion", locked(), 0)
	})
}

func TestClosingTheCacheUnderReaders(t *testing.T) {
	onEveryPath(t, func(r *rig) {
		f, started := r.open(name(r, "f", 8*block)), make(chan struct{}, 8*20)
		together(9, func(i int) {
			if i == 8 {
				for range 8 * 20 {
					<-started
				}
				r.check(r.cache.Close())
				return
			}
			random, p := rand.New(rand.NewPCG(2, uint64(i))), make([]byte, 5000)
			for n := 0; ; n++ {
				off := random.IntN(7 * block)
				if _, err := f.ReadAt(p, int64(off)); err != nil {
					wantError(r, err, fs.ErrClosed)
					return
				}
				equal(r, "the bytes are right", bytes.Equal(p, r.files["f"][off:][:5000]), true)
				if n < 20 {
					started <- struct{}{}
				}
			}
		})
		wantError(r, r.cache.Close(), fs.ErrClosed)
		_, err := r.shard.Open(r.Context(), "f")
		wantError(r, err, fs.ErrClosed)
	})
}

func TestOneDownloadSlotAndOneBlock(t *testing.T) {
	run(t, "origins: {o: {connections: 1}}", func(r *rig) {
		f := r.open(name(r, "f", block))
		r.origin.OnGet(objectStore)
		together(40, func(i int) {
			if i%2 == 0 {
				r.check(f.Prefetch(r.Context(), 0, block))
			} else {
				r.read(f, i, 10)
			}
		})
		equal(r, "requests", r.origin.Gets.Load(), 1)
	})
}

func TestFetchFailsAfterItsReaderLeftWhileAnotherJoins(t *testing.T) {
	run(t, "", func(r *rig) {
		f := r.open(name(r, "f", block))
		r.origin.OnGet(stall)
		ctx, cancel := context.WithTimeout(r.Context(), time.Second)
		defer cancel()
		_, err := f.ReadAtContext(ctx, make([]byte, 1), 0)
		wantError(r, err, context.DeadlineExceeded)
		time.Sleep(18 * time.Second) // the fetch is in its last attempt
		r.origin.SetFault(nil)
		r.read(f, 0, block)
		equal(r, "bytes left in the buffer", r.stats().Admission.BufferBytes, 0)
	})
}

func TestShortBurstsStayWithinTheBufferAndReadAheadBacksOff(t *testing.T) {
	run(t, "{block_size: 32KiB, tier2: {capacity: 16MiB}, admission: {buffer: 4MiB}}", func(r *rig) {
		data := kit.Data(1, 8*mib)
		var files []*tiercache.File
		for _, n := range names("f", 500) {
			r.files[n] = data
			r.origin.PutAs(n, data, `"1"`)
			files = append(files, r.open(n))
		}
		r.origin.OnGet(func(w http.ResponseWriter, req *http.Request, serve http.HandlerFunc) {
			atMost(r, "bytes in the buffer", r.cache.Stats().Admission.BufferBytes, 4*mib)
			objectStore(w, req, serve)
		})
		together(500, func(i int) {
			for off := 0; off < 64*kib; off += 16 * kib {
				r.read(files[i], off, 16*kib)
			}
		})
		before := r.stats().Prefetch.Bytes
		atMost(r, "bytes read ahead of the bursts", before, 16*mib)
		together(500, func(i int) {
			random := rand.New(rand.NewPCG(3, uint64(i)))
			for range 4 {
				r.read(files[i], mib+random.IntN(6*mib), 4*kib)
			}
		})
		equal(r, "bytes read ahead of the random reads", r.stats().Prefetch.Bytes-before, 0)
	})
}

// stalled is a writer that waits for a channel to close, and then panics.
type stalled chan struct{}

func (s stalled) Write([]byte) (int, error) {
	<-s
	panic(http.ErrAbortHandler)
}

func TestStalledOrPanickingWriterHoldsNothingForLong(t *testing.T) {
	run(t, "", func(r *rig) {
		f, w := r.open(name(r, "f", 2*mib)), make(stalled)
		copyIt := func() error {
			defer func() { _ = recover() }()
			_, err := f.WriteRange(r.Context(), w, 0, 2*mib)
			return err
		}
		cold := start(copyIt)
		equal(r, "bytes in the buffer", r.stats().Admission.BufferBytes, 0)
		warm := start(copyIt)
		close(w)
		r.check(errors.Join(cold(), warm()))
		equal(r, "active bytes", r.stats().Tier1.ActiveBytes, 0)
	})
}
