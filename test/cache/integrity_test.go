package cache_test

import (
	"crypto/md5"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"sync/atomic"
	"testing"

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/internal/engine"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/internal/vfs"
)

const smallCache = "tier2: {capacity: 1100KiB}\n"

// flush pushes everything out of a small cache.
func (r *rig) flush() {
	r.Helper()
	for i := range 3 {
		filler := name(r, fmt.Sprint("filler", len(r.files), "-", i), 8*block)
		for range 4 {
			r.readFile(filler)
		}
	}
}

func TestRefetchedBlockMustMatchItsChecksums(t *testing.T) {
	run(t, smallCache, func(r *rig) {
		r.readFile(name(r, "f", 3*block))
		r.flush()
		r.origin.Rot("f", block+100_000)
		f := r.open("f")
		wantError(r, r.readError(f, block, 10), tiercache.ErrCorrupt)
		wantError(r, r.readError(f, 0, 3*block), tiercache.ErrCorrupt)
		r.read(f, 0, block)
		r.read(f, 2*block, block)
		atLeast(r, "mismatches", r.stats().Integrity.OriginMismatches, 2)

		r.origin.Rot("f", block+100_000) // mended
		r.read(f, 0, 3*block)
	})
}

func TestPassedThroughBytesMustMatchTheirChecksums(t *testing.T) {
	run(t, smallCache+"admission: {buffer: 256KiB}", func(r *rig) {
		f := r.open(name(r, "f", block+5))
		r.check(f.Prefetch(r.Context(), 0, f.Size()))
		other := r.open(name(r, "other", 9*block))
		r.check(other.Prefetch(r.Context(), 0, 8*block))
		r.flush()
		unblock := make(chan struct{})
		defer close(unblock)
		r.disk.on(vfs.OpWrite, func() error {
			<-unblock
			return nil
		})
		r.read(other, 8*block, 1) // fills the buffer

		r.origin.Rot("f", 40_000)
		wantError(r, r.readError(f, 39_000, 10), tiercache.ErrCorrupt)
		r.read(f, 70_001, block+5-70_001)
		atLeast(r, "bypassed bytes", r.cache.Stats().Admission.BypassedBytes, block+5-70_001)
	})
}

func TestDamageInTransitIsFetchedAgain(t *testing.T) {
	run(t, smallCache, func(r *rig) {
		r.readFile(name(r, "f", block))
		r.flush()
		var done atomic.Bool
		r.origin.OnGet(func(w http.ResponseWriter, req *http.Request, serve http.HandlerFunc) {
			serve(kit.Filter(w, func(p []byte) (int, error) {
				if !done.Swap(true) {
					p[0]++
				}
				return w.Write(p)
			}), req)
		})
		r.read(r.open("f"), 0, 10)
		equal(r, "mismatches", r.stats().Integrity.OriginMismatches, 1)
	})
}

func TestRememberedChecksumsAreBounded(t *testing.T) {
	run(t, smallCache, func(r *rig) {
		for i := range 100 {
			r.readFile(name(r, fmt.Sprint(i), block))
		}
		r.check(r.cache.Sync(r.Context()))
		atMost(r, "files known", r.stats().Tier3.Files, 15)
	}, func(s *engine.Options) { s.MaxRemembered = 10_000 })
}

const verifyMD5 = "origins: {o: {verify: md5}}\n"

func TestMD5ChecksTheWholeFileFirstAndOnlyBlocksLater(t *testing.T) {
	run(t, smallCache+verifyMD5, func(r *rig) {
		f := r.open(name(r, "f", 40*block+1))
		equal(r, "bytes fetched by the open", r.origin.Sent.Load(), 0)
		equal(r, "bytes fetched by the first reads", r.fetched(func() {
			together(8, func(int) { r.read(r.open("f"), 40*block, 1) })
		}), 40*block+1)
		r.flush()
		equal(r, "bytes fetched by a later miss", r.fetched(func() { r.read(f, 20*block, 10) }), block)
		r.origin.Rot("f", 30*block+5)
		wantError(r, r.readError(f, 30*block, 1), tiercache.ErrCorrupt)
	})
}

func TestMD5MismatchGivesNoByte(t *testing.T) {
	data := kit.Data(1, 4*block)
	for what, put := range map[string]func(*rig) string{
		"by ETag": func(r *rig) string {
			r.origin.Put("f", data)
			r.origin.Rot("f", len(data)-1)
			return "f"
		},
		"by name": func(r *rig) string {
			key := fmt.Sprintf("blocks/%x+%d", md5.Sum(data), len(data))
			r.origin.Put(key, kit.Data(2, len(data))) // the ETag agrees with the wrong bytes
			return key
		},
	} {
		t.Run(what, func(t *testing.T) {
			run(t, verifyMD5, func(r *rig) {
				key := put(r)
				f := r.open(key)
				wantError(r, r.readError(f, 0, 1), tiercache.ErrCorrupt, "MD5")
				r.settle()
				wantError(r, r.readError(f, 0, 1), tiercache.ErrCorrupt)
				_, err := f.View(r.Context(), 0, 1)
				wantError(r, err, tiercache.ErrCorrupt)
				_, err = f.WriteTo(io.Discard)
				wantError(r, err, tiercache.ErrCorrupt)
				r.check(f.Close())
				equal(r, "cached bytes", r.stats().Tier2.UsedBytes, 0)

				r.files[key] = data
				r.origin.Put(key, data)
				r.readFile(key)
			})
		})
	}
}

func TestFileWithNoMD5IsServedAndCounted(t *testing.T) {
	run(t, verifyMD5, func(r *rig) {
		r.origin.PutAs("f", r.put("f", 4*block), `"d41d8cd98f00b204e9800998ecf8427e-2"`)
		equal(r, "bytes fetched", r.fetched(func() { r.read(r.open("f"), 0, 1) }), block)
		equal(r, "unverified files", r.stats().Integrity.Unverified, 1)
		equal(r, "warnings", r.logs.count("served unchecked"), 1)
	})
}

func overwrite(t testing.TB, path string, off int64, data []byte) {
	t.Helper()
	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	kit.Check(t, err)
	_, err = f.WriteAt(data, off)
	kit.Check(t, errors.Join(err, f.Close()))
}

func TestFlippedByteOnDiskIsRefetchedOnce(t *testing.T) {
	run(t, "tier1: {capacity: 0}", func(r *rig) {
		r.readFile(name(r, "f", 3*block))
		overwrite(r, r.dataFiles()[0], block+70_001, []byte{^r.files["f"][block+70_001]})
		f := r.open("f")
		equal(r, "bytes fetched", r.fetched(func() { r.read(f, block+69_999, 7) }), block)
		equal(r, "bytes fetched after that", r.fetched(func() { r.read(f, 0, 3*block) }), 0)
		equal(r, "checksum failures", r.stats().Integrity.ChecksumFailures, 1)
	})
}

// After a chunk's first read, only the pages that a read needs are read and checked.
func TestSmallReadsOfTier2NoticeRotOnEveryPage(t *testing.T) {
	run(t, "tier1: {capacity: 0}", func(r *rig) {
		const page, size = 4096, 2*32*kib + 5000
		f := r.open(name(r, "f", size))
		for rotten := 100; rotten < size; rotten += page {
			r.readFile("f")
			for off := 0; off < size; off += 3000 {
				r.read(f, off, min(5000, size-off))
			}
			equal(r, "checksum failures", r.stats().Integrity.ChecksumFailures, int64(rotten/page))

			local, err := os.OpenFile(r.dataFiles()[0], os.O_WRONLY, 0)
			r.check(err)
			_, err = local.WriteAt([]byte{^r.files["f"][rotten]}, int64(rotten))
			r.check(errors.Join(err, local.Close()))
			r.read(f, rotten-50, 100)
			equal(r, "checksum failures", r.stats().Integrity.ChecksumFailures, int64(rotten/page+1))
		}
	})
}
