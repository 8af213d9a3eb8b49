package cache_test

import (
	"bytes"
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
)

// These tests are of origins whose replies cannot be had, or joined, at will.

func ignoreRanges(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
	r.Header.Del("Range")
	serve(w, r)
}

// ways has each way to read all of a file, which each checks.
var ways = map[string]func(*rig, *tiercache.File){
	"one read":    func(r *rig, f *tiercache.File) { r.read(f, 0, int(f.Size())) },
	"small reads": func(r *rig, f *tiercache.File) { r.stream(f, 10*kib) },
	"a view":      func(r *rig, f *tiercache.File) { r.view(f, 0, int(f.Size())).Release() },
	"a copy": func(r *rig, f *tiercache.File) {
		var got bytes.Buffer
		_, err := f.WriteTo(&got)
		r.check(err)
		equal(r, "the copy is right", bytes.Equal(got.Bytes(), r.files[f.Name()]), true)
	},
}

func inEveryWay(t *testing.T, yaml string, test func(r *rig, readAll func(*tiercache.File))) {
	for how, read := range ways {
		for _, cache := range []string{"", "tier2: {capacity: 0}", "tier2: {capacity: 2MiB}", "rules: [{match: '**', cache: false}]", "admission: {buffer: 8MiB, frozen: true}"} {
			t.Run(how+" "+cache, func(t *testing.T) {
				run(t, yaml+"\n"+cache, func(r *rig) { test(r, func(f *tiercache.File) { read(r, f) }) })
			})
		}
	}
}

const someBlocks = 30*block + 7

func TestAServerThatIgnoresRangeCostsOnePass(t *testing.T) {
	inEveryWay(t, "origins: {o: {max_request: 1MiB}}", func(r *rig, readAll func(*tiercache.File)) {
		r.origin.SetFault(ignoreRanges)
		r.read(r.open(name(r, "first", 2*block)), block, block) // shows what kind of server it is
		f := r.open(name(r, "f", someBlocks))
		before := r.stats().Tier3.DownloadedBytes
		equal(r, "bytes sent", r.fetched(func() { readAll(f) }), someBlocks)
		equal(r, "bytes counted", r.stats().Tier3.DownloadedBytes-before, someBlocks)
	})
}

func TestWhatAPassComesByIsCached(t *testing.T) {
	run(t, "", func(r *rig) {
		r.origin.SetFault(ignoreRanges)
		f := r.open(name(r, "f", someBlocks))
		r.read(f, someBlocks-10, 10)
		equal(r, "bytes fetched for the rest", r.fetched(func() { r.read(f, 0, someBlocks) }), 0)

		r.origin.SetFault(nil)
		g := r.open(name(r, "g", someBlocks))
		equal(r, "bytes fetched once ranges work", r.fetched(func() { r.read(g, 20*block, 10) }), block)
	})
}

func TestReadersShareAPassThatBreaks(t *testing.T) {
	for _, yaml := range []string{"origins: {o: {connections: 1}}", smallCache, "tier2: {capacity: 0}\nadmission: {buffer: 512KiB}"} {
		run(t, yaml, func(r *rig) {
			var replies atomic.Int64
			r.origin.OnGet(func(w http.ResponseWriter, req *http.Request, serve http.HandlerFunc) {
				if replies.Add(1)%3 == 0 {
					w = kit.After(w, 5*block/2, kit.BreakOff)
				}
				ignoreRanges(w, req, serve)
			})
			f, seed := r.open(name(r, "f", 12*block)), kit.Seed(t)
			together(6, func(i int) {
				random := rand.New(rand.NewPCG(seed, uint64(i)))
				for range 10 {
					r.read(f, random.IntN(10*block), 1+random.IntN(2*block))
				}
			})
		})
	}
}

// unmarked has the origin give what content returns for each GET, with no mark of a version.
func (r *rig) unmarked(size int, content func() []byte) {
	r.origin.SetFault(func(w http.ResponseWriter, req *http.Request, _ http.HandlerFunc) {
		data := make([]byte, size)
		if req.Method == http.MethodGet {
			data = content()
		}
		http.ServeContent(w, req, "f.bin", time.Time{}, bytes.NewReader(data))
	})
}

func TestAFileWithNoMarkComesFromOneReply(t *testing.T) {
	inEveryWay(t, "", func(r *rig, readAll func(*tiercache.File)) {
		first := r.put("f", someBlocks)
		r.unmarked(someBlocks, func() []byte {
			if r.origin.Gets.Load() > 1 {
				return make([]byte, someBlocks)
			}
			return first
		})
		readAll(r.open("f"))
		equal(r, "requests", r.origin.Gets.Load(), 1)
	})
}

func TestALaterReplyMustBeginAsTheFirstDid(t *testing.T) {
	for _, changes := range []bool{false, true} {
		run(t, "", func(r *rig) {
			var data atomic.Pointer[[]byte]
			data.Store(new(r.put("f", someBlocks)))
			r.unmarked(someBlocks, func() []byte { return *data.Load() })
			f := r.open("f")
			r.read(f, 0, 10)
			time.Sleep(30 * time.Second) // the reply is given up
			if changes {
				data.Store(new(r.put("f", someBlocks)))
				wantError(r, r.readError(f, 20*block, 10), tiercache.ErrChanged)
				f = r.open("f")
			}
			r.read(f, 0, someBlocks)
		})
	}
}

func TestRevalidateNeverVouchesForRanges(t *testing.T) {
	for _, yaml := range []string{"origins: {o: {revalidate: never}}", "rules: [{match: o/f, revalidate: never}]"} {
		run(t, yaml, func(r *rig) {
			data := r.put("f", someBlocks)
			r.unmarked(someBlocks, func() []byte { return data })
			r.read(r.open("f"), 20*block, 10)
			equal(r, "bytes downloaded", r.stats().Tier3.DownloadedBytes, block)
		})
	}
}

// capRanges has the origin refuse a GET of more than limit bytes, and counts those.
func (r *rig) capRanges(limit int, status int) (refused *atomic.Int64) {
	refused = new(atomic.Int64)
	r.origin.OnGet(func(w http.ResponseWriter, req *http.Request, serve http.HandlerFunc) {
		var first, last int
		if _, err := fmt.Sscanf(req.Header.Get("Range"), "bytes=%d-%d", &first, &last); err != nil || last-first >= limit {
			refused.Add(1)
			w.WriteHeader(status)
			return
		}
		serve(w, req)
	})
	return refused
}

func TestNoRequestExceedsMaxRequest(t *testing.T) {
	inEveryWay(t, "origins: {o: {max_request: 100KiB}}", func(r *rig, readAll func(*tiercache.File)) {
		refused, f := r.capRanges(100*kib, http.StatusBadRequest), r.open(name(r, "f", someBlocks))
		readAll(f)
		r.check(r.shard.Survey(r.Context(), "f"))
		equal(r, "requests that were too large", refused.Load(), 0)
	})
}

func TestRequestsShrinkWhenLargeOnesAreRefused(t *testing.T) {
	for _, status := range []int{400, 413, 416} {
		run(t, "", func(r *rig) {
			refused := r.capRanges(200*kib, status)
			r.readFile(name(r, "f", someBlocks))
			refused.Store(0)
			_, err := r.open(name(r, "g", someBlocks)).WriteTo(io.Discard)
			r.check(err)
			equal(r, "refusals once the size is known", refused.Load(), 0)
		})
	}
}

func TestARefusalOfEverySizeShrinksNothing(t *testing.T) {
	run(t, "", func(r *rig) {
		r.capRanges(0, http.StatusBadRequest)
		f := r.open(name(r, "f", someBlocks))
		wantError(r, r.readError(f, 0, someBlocks), nil, "400")
		r.origin.SetFault(nil)
		before := r.origin.Gets.Load()
		r.read(f, 0, someBlocks)
		equal(r, "requests", r.origin.Gets.Load()-before, 1)
	})
}

func TestRetryAfterIsWaitedOutOrReported(t *testing.T) {
	for pause, works := range map[int]bool{5: true, 60: false} {
		run(t, "", func(r *rig) {
			f, began := r.open(name(r, "f", 100)), time.Now()
			r.origin.SetFault(func(w http.ResponseWriter, req *http.Request, serve http.HandlerFunc) {
				if time.Since(began) >= time.Duration(pause)*time.Second {
					serve(w, req)
					return
				}
				w.Header().Set("Retry-After", fmt.Sprint(pause))
				w.WriteHeader(http.StatusTooManyRequests)
			})
			together(4, func(int) { equal(r, "the read works", r.readError(f, 0, 1) == nil, works) })
			atMost(r, "requests", r.origin.Gets.Load(), map[bool]int64{true: 2, false: 4}[works])
			atMost(r, "the wait", time.Since(began), 6*time.Second)
		})
	}
}

// generated has every reply made of another byte.
func (r *rig) generated(size int) {
	var n atomic.Int32
	r.unmarked(size, func() []byte { return bytes.Repeat([]byte{byte(n.Add(1))}, size) })
}

func TestTheReplyInUseOutlastsIdleOnes(t *testing.T) {
	run(t, "", func(r *rig) {
		r.generated(4 * block)
		for i := range 70 {
			r.check(r.readError(r.open(fmt.Sprint(i)), 5000, 10))
		}
		time.Sleep(time.Second)
		f := r.open("f")
		r.check(r.readError(f, 5000, 10))
		r.settle()
		r.check(r.readError(f, 2*block, 10))
	})
}

func TestTheLastBlockOfAReplyCanBeReadInPieces(t *testing.T) {
	run(t, "rules: [{match: '**', cache: false}]", func(r *rig) {
		r.generated(1000)
		f := r.open("f")
		r.check(errors.Join(r.readError(f, 0, 100), r.readError(f, 100, 100)))
	})
}

func TestNoFallbackJoinsTheRepliesOfAnUnmarkedFile(t *testing.T) {
	spare := new(kit.Origin)
	spare.Put("f", make([]byte, 4*block))
	run(t, "origins: {o: {fallback: spare}, spare: {url: 'http://spare.test'}}", func(r *rig) {
		r.stop()
		r.opts = append(r.opts, tiercache.WithStore("spare", spare.Pipe(r)))
		r.start()
		r.unmarked(4*block, func() []byte { panic(http.ErrAbortHandler) })
		wantNoEnd(r.T, r.readError(r.open("f"), 0, 4*block))
		equal(r, "requests to the fallback", spare.Gets.Load(), 0)
	})
}

func TestAServerThatSendsRangesOnlySometimesIsNotHammered(t *testing.T) {
	run(t, "", func(r *rig) {
		r.origin.SetFault(ignoreRanges)
		r.read(r.open(name(r, "first", 2*block)), block, block)
		f := r.open(name(r, "f", 40*block))
		var gets atomic.Int64
		r.origin.OnGet(func(w http.ResponseWriter, req *http.Request, serve http.HandlerFunc) {
			if gets.Add(1) == 1 {
				serve(kit.After(w, 1000, func() { time.Sleep(2 * time.Second) }), req)
				return
			}
			time.Sleep(5 * time.Millisecond)
			ignoreRanges(w, req, serve)
		})
		together(2, func(i int) {
			time.Sleep(time.Duration(i) * 100 * time.Millisecond)
			r.read(f, (30-20*i)*block+5000, 10)
		})
		atMost(r, "requests", gets.Load(), 5)
	})
}
