package cache_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tiercache/tiercache"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/internal/vfs"
)

// objectStore answers after 20 ms and sends 100 MB/s a connection.
var objectStore = kit.Throttle(20*time.Millisecond, 100e6)

func TestHerdDownloadsAFileOnce(t *testing.T) {
	run(t, "origins: {o: {revalidate: 1m}}", func(r *rig) {
		data := r.put("f", 8*mib)
		r.origin.SetFault(objectStore)
		together(64, func(i int) {
			switch f := r.open("f"); i % 3 {
			case 0:
				r.stream(f, 128*kib)
			case 1:
				r.read(f, 0, len(data))
			default:
				var got bytes.Buffer
				_, err := f.WriteTo(&got)
				equal(r, "WriteTo is right", err == nil && bytes.Equal(got.Bytes(), data), true)
			}
		})
		r.settle()
		equal(r, "look-ups", r.origin.Heads.Load(), 1)
		equal(r, "bytes downloaded", r.origin.Sent.Load(), 8*mib)
	})
}

func TestAdjacentMissesAreOneRequest(t *testing.T) {
	run(t, "", func(r *rig) {
		f := r.open(name(r, "f", 30*block))
		r.read(f, 15*block, 1)
		r.read(f, 10, 20*block)
		r.settle()
		equal(r, "requests: the one block, and the runs on either side", r.origin.Gets.Load(), 3)
		equal(r, "bytes", r.origin.Sent.Load(), 21*block)
	})
}

func TestReaderWakesAsSoonAsItsBytesAreIn(t *testing.T) {
	run(t, "", func(r *rig) {
		f, rest := r.open(name(r, "f", block)), make(chan struct{})
		r.origin.OnGet(func(w http.ResponseWriter, req *http.Request, serve http.HandlerFunc) {
			serve(kit.After(w, 10*kib, func() { <-rest }), req)
		})
		began := time.Now()
		r.read(f, 4*kib, 4*kib)
		equal(r, "time waited", time.Since(began), 0)
		close(rest)
	})
}

func TestOneReadersCancellationFailsNoOther(t *testing.T) {
	run(t, "", func(r *rig) {
		f, release := r.open(name(r, "f", block)), r.hold()
		ctx, cancel := context.WithCancel(r.Context())
		first := start(func() error {
			_, err := f.ReadAtContext(ctx, make([]byte, 10), 0)
			return err
		})
		second := start(func() error { return r.readError(f, 100, 10) })
		cancel()
		wantError(r, first(), context.Canceled)
		release()
		r.check(second())
		equal(r, "requests", r.origin.Gets.Load(), 1)
		equal(r, "misses", r.stats().Tier2.Misses, 1)
	})
}

func TestSlowRequestsAreHedged(t *testing.T) {
	for what, slow := range map[string]kit.Fault{
		"before the reply": stall,
		"in mid-body": func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
			serve(kit.After(w, 100, func() { <-r.Context().Done() }), r)
		},
	} {
		t.Run(what, func(t *testing.T) {
			run(t, "", func(r *rig) {
				var requests atomic.Int64
				r.origin.OnGet(func(w http.ResponseWriter, req *http.Request, serve http.HandlerFunc) {
					if requests.Add(1)%20 == 0 {
						slow(w, req, serve)
					} else {
						objectStore(w, req, serve)
					}
				})
				for i := range 100 {
					f, began := r.open(name(r, fmt.Sprint(i), 1000)), time.Now()
					r.read(f, 0, 1000)
					atMost(r, "latency", time.Since(began), 600*time.Millisecond)
				}
				equal(r, "hedges", r.stats().Tier3.Hedges, 5)
			})
		})
	}
}

func TestHedgesStayWithinTheirBudget(t *testing.T) {
	run(t, "", func(r *rig) {
		for i := range 50 {
			r.readFile(name(r, fmt.Sprint("fast", i), 10))
		}
		for i := range 100 {
			r.put(fmt.Sprint(i), 10)
		}
		r.origin.OnGet(kit.Throttle(time.Second, 100e6))
		together(100, func(i int) { r.read(r.open(fmt.Sprint(i)), 0, 10) })
		equal(r, "hedges", r.stats().Tier3.Hedges, 5)
		time.Sleep(time.Second) // for the losers' handlers
	})
}

func TestStreamGrowsToParallelRequests(t *testing.T) {
	const size = 192 * mib
	for what, read := range map[string]func(*rig){
		"ReadAt":    func(r *rig) { r.stream(r.open("f"), 64*kib) },
		"unaligned": func(r *rig) { r.stream(r.open("f"), 50_000) },
		"WriteTo":   func(r *rig) { _, _ = r.open("f").WriteTo(io.Discard) },
		"one request after another": func(r *rig) {
			for off := int64(0); off < size; off += mib {
				f := r.open("f")
				_, err := f.WriteRange(r.Context(), io.Discard, off, mib)
				r.check(errors.Join(err, f.Close()))
			}
		},
		"slightly out of order": func(r *rig) {
			f := r.open("f")
			for i := range size / (128 * kib) {
				r.read(f, (i^1)*128*kib, 128*kib)
			}
		},
	} {
		t.Run(what, func(t *testing.T) {
			run(t, "tier1: {capacity: 8MiB}", func(r *rig) {
				r.put("f", size)
				r.origin.OnGet(objectStore)
				began := time.Now()
				equal(r, "bytes downloaded", r.fetched(func() { read(r) }), size)
				// One connection would give 100 MB/s, and a block at a time 11.
				atLeast(r, "MB/s on the fake clock", size/1e6/time.Since(began).Seconds(), 350)
				atMost(r, "requests", r.origin.Gets.Load(), 130)
			})
		})
	}
}

func TestRandomReadsFetchOnlyTheirBlocks(t *testing.T) {
	run(t, "", func(r *rig) {
		f, random := r.open(name(r, "f", 256*block)), rand.New(rand.NewPCG(1, 1))
		touched := map[int]bool{}
		for range 200 {
			off := random.IntN(256*block/4096) * 4096
			touched[off/block] = true
			r.read(f, off, 4096)
		}
		r.settle()
		equal(r, "blocks downloaded", int(r.origin.Sent.Load()/block), len(touched))
	})
}

func TestReadAheadShrinksWhenItIsEvictedUnread(t *testing.T) {
	run(t, "tier2: {capacity: 32MiB}", func(r *rig) {
		f, off := r.open(name(r, "f", 64*mib)), 0
		next := func() { r.read(f, off, block); off += block }
		for range 32 {
			next()
			r.settle() // what still waits for the disk narrows the window
		}
		window := func() int { return int(r.stats().Tier3.DownloadedBytes) - off }
		wide := window()
		time.Sleep(time.Minute)
		r.read(r.open(name(r, "other", 32*mib)), 0, 32*mib)
		equal(r, "wasted bytes", r.stats().Prefetch.WastedBytes, int64(wide))

		off += wide // the reader goes on where the read-ahead had got to
		narrow := r.fetched(next) - block
		atLeast(r, "the window before", wide, 3*mib)
		atLeast(r, "the window after", narrow, block)
		atMost(r, "the window after", narrow, wide*2/3+3*block)
	})
}

func TestFullWriteQueuePassesReadsThrough(t *testing.T) {
	run(t, "admission: {buffer: 2MiB}", func(r *rig) {
		f, unblock := r.open(name(r, "f", 40*block)), make(chan struct{})
		r.disk.on(vfs.OpWrite, func() error {
			<-unblock
			return nil
		})
		r.stream(f, 100*kib)
		s := r.cache.Stats()
		equal(r, "bytes in the buffer", s.Admission.BufferBytes, 2*mib)
		equal(r, "bytes passed through", s.Admission.BypassedBytes, 8*mib)
		equal(r, "queued blocks serve readers", r.origin.Sent.Load(), 10*mib)
		r.read(f, 0, 2*mib)
		equal(r, "queued blocks serve readers", r.origin.Sent.Load(), 10*mib)

		close(unblock)
		s = r.stats()
		equal(r, "cached bytes", s.Tier2.UsedBytes, 2*mib)
		equal(r, "bytes in the buffer", s.Admission.BufferBytes, 0)
	})
}

func TestPrefetchLeavesAFifthOfTheBufferToReaders(t *testing.T) {
	run(t, "admission: {buffer: 2560KiB}", func(r *rig) {
		release := r.hold()
		var waits []func() error
		for i := range 8 {
			f := r.open(name(r, fmt.Sprint(i), 4*block))
			waits = append(waits, start(func() error { return f.Prefetch(r.Context(), 0, 4*block) }))
		}
		equal(r, "bytes in the buffer", r.cache.Stats().Admission.BufferBytes, 8*block)
		release()
		for _, wait := range waits {
			r.check(wait())
		}
	})
}

func TestStreamThatIsNotStoredIsDownloadedOnce(t *testing.T) {
	run(t, "tier2: {capacity: 0}", func(r *rig) {
		f := r.open(name(r, "f", 16*mib))
		equal(r, "bytes downloaded", r.fetched(func() { r.stream(f, 4*kib) }), 16*mib)
		s := r.stats()
		equal(r, "bypassed bytes", s.Admission.BypassedBytes, 16*mib)
		equal(r, "bytes left in the buffer", s.Admission.BufferBytes, 0)
	})
}

func TestLongStreamEntersTier1OnlyWhenReadAgain(t *testing.T) {
	const size = 96 * mib
	run(t, "tier1: {capacity: 128MiB}", func(r *rig) {
		f := r.open("f")
		pass := func() int64 {
			_, err := f.WriteRange(r.Context(), io.Discard, 0, size)
			r.check(err)
			time.Sleep(time.Minute) // for the lifecycle's promotions
			return r.stats().Tier1.UsedBytes
		}
		first := pass()
		atLeast(r, "tier1 after one pass", first, 64*mib)
		atMost(r, "tier1 after one pass", first, 80*mib)
		equal(r, "tier1 after two", pass(), size)
	}, tiercache.WithStore("o", kit.Zeros{Size: size}))
}
