package cache_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tiercache/tiercache"
	kit "github.com/tiercache/tiercache/internal/testkit"
)

// hold makes GET requests wait until the returned function is called.
func (r *rig) hold() (release func()) {
	gate := make(chan struct{})
	r.origin.OnGet(func(w http.ResponseWriter, req *http.Request, serve http.HandlerFunc) {
		select {
		case <-gate:
			serve(w, req)
		case <-req.Context().Done():
		}
	})
	return func() { close(gate) }
}

// start runs work until it blocks, and returns a function that waits for its result.
func start(work func() error) (wait func() error) {
	done := make(chan error, 1)
	go func() { done <- work() }()
	synctest.Wait()
	return func() error { return <-done }
}

func stall(_ http.ResponseWriter, r *http.Request, _ http.HandlerFunc) { <-r.Context().Done() }

func TestOverwriteNeverMixesVersions(t *testing.T) {
	for _, newSize := range []int{4 * block, 6 * block, block} {
		for _, validator := range []string{"etag", "etag but no If-Match", "time only"} {
			for _, cached := range []string{"partly", "fully", "while a reader waits"} {
				t.Run(fmt.Sprint(newSize, " ", validator, " ", cached), func(t *testing.T) {
					run(t, "", func(r *rig) { testOverwrite(r, newSize, validator, cached) })
				})
			}
		}
	}
}

func testOverwrite(r *rig, newSize int, validator, cached string) {
	put := func(seed uint64, size int) {
		r.files["f"] = kit.Data(seed, size)
		r.origin.Put("f", r.files["f"])
		if validator == "time only" {
			r.origin.PutAs("f", r.files["f"], "")
		}
	}
	gate := make(chan struct{})
	r.origin.OnGet(func(w http.ResponseWriter, req *http.Request, serve http.HandlerFunc) {
		if validator == "etag but no If-Match" {
			req.Header.Del("If-Match")
		}
		if !strings.HasPrefix(req.Header.Get("Range"), "bytes=0-") && cached == "while a reader waits" {
			<-gate
		}
		serve(w, req)
	})
	put(1, 4*block)
	time.Sleep(time.Second)
	old, f := r.files["f"], r.open("f")
	r.read(f, 0, 100)
	if cached == "fully" {
		r.read(f, 0, 4*block)
	}
	time.Sleep(2 * time.Second)
	got := make([]byte, 4*block)
	read := func() error {
		_, err := f.ReadAt(got, 0)
		return err
	}
	if cached == "while a reader waits" {
		read = start(read)
	}
	put(2, newSize)
	close(gate)

	if err := read(); cached == "fully" {
		equal(r, "the handle still reads the old version", err == nil && bytes.Equal(got, old), true)
		time.Sleep(time.Minute) // nothing has told the cache, so it takes revalidate
	} else {
		wantError(r, err, tiercache.ErrChanged)
	}
	r.readFile("f")
	r.check(f.Close())
	equal(r, "cached bytes once the old version is closed", r.stats().Tier2.UsedBytes, int64(newSize))
}

func shiftRange(by int) kit.Fault {
	return func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
		var from, to int
		if n, _ := fmt.Sscanf(r.Header.Get("Range"), "bytes=%d-%d", &from, &to); n == 2 {
			r.Header.Set("Range", fmt.Sprintf("bytes=%d-%d", max(from+by, 0), to+by))
		}
		serve(w, r)
	}
}

// recorded is a Fault that lets change rewrite the whole reply.
func recorded(change func(rec *httptest.ResponseRecorder)) kit.Fault {
	return func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
		rec := httptest.NewRecorder()
		serve(rec, r)
		if rec.Code == http.StatusPartialContent {
			change(rec)
		}
		maps.Copy(w.Header(), rec.Header())
		w.WriteHeader(rec.Code)
		_, _ = w.Write(rec.Body.Bytes())
	}
}

func TestWrongRepliesGiveRightBytes(t *testing.T) {
	for what, fault := range map[string]kit.Fault{
		"200 and the whole body": func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
			r.Header.Del("Range")
			serve(w, r)
		},
		"200 and only the range": recorded(func(rec *httptest.ResponseRecorder) {
			rec.Code = http.StatusOK
			rec.Header().Del("Content-Range")
		}),
		"206 with no Content-Range": recorded(func(rec *httptest.ResponseRecorder) { rec.Header().Del("Content-Range") }),
		"a later range":             shiftRange(7),
		"an earlier range":          shiftRange(-7),
		"a short body that ends cleanly": recorded(func(rec *httptest.ResponseRecorder) {
			rec.Header().Del("Content-Length")
			rec.Body.Truncate((rec.Body.Len() + 1) / 2)
		}),
		"a length that contradicts the range": recorded(func(rec *httptest.ResponseRecorder) {
			rec.Body.Next(1)
			rec.Header().Set("Content-Length", fmt.Sprint(rec.Body.Len()))
		}),
		"a body that breaks off": func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
			serve(kit.After(w, 50_000, kit.BreakOff), r)
		},
		"a redirect": func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
			if r.URL.RawQuery == "" {
				http.Redirect(w, r, r.URL.Path+"?moved", http.StatusTemporaryRedirect)
			} else {
				serve(w, r)
			}
		},
	} {
		t.Run(what, func(t *testing.T) {
			onEveryPath(t, func(r *rig) {
				f := r.open(name(r, "f", 5*block+3))
				r.origin.OnGet(fault)
				r.read(f, 2*block+10, block)
				r.read(f, 0, 10)
				r.read(f, 5*block, 3)
				r.settle()
				r.origin.SetFault(nil)
				r.read(f, 0, 5*block+3) // so nothing wrong was stored
			})
		})
	}
}

func TestBrokenBodyResumesFromItsOffset(t *testing.T) {
	run(t, "", func(r *rig) {
		r.origin.OnGet(func(w http.ResponseWriter, req *http.Request, serve http.HandlerFunc) {
			time.Sleep(time.Second) // in all, far longer than retry_for
			serve(kit.After(w, 10_000, kit.BreakOff), req)
		})
		r.readFile(name(r, "f", 2*block))
		equal(r, "downloaded bytes", r.stats().Tier3.DownloadedBytes, 2*block)
	})
}

func TestBurstsOfErrorsAreRiddenOut(t *testing.T) {
	for what, fail := range map[string]kit.Fault{
		"500": func(w http.ResponseWriter, _ *http.Request, _ http.HandlerFunc) { w.WriteHeader(500) },
		"503": func(w http.ResponseWriter, _ *http.Request, _ http.HandlerFunc) { w.WriteHeader(503) },
		"EOF": func(http.ResponseWriter, *http.Request, http.HandlerFunc) { kit.BreakOff() },
	} {
		t.Run(what, func(t *testing.T) {
			run(t, "", func(r *rig) {
				var requests atomic.Int64
				r.origin.SetFault(func(w http.ResponseWriter, req *http.Request, serve http.HandlerFunc) {
					if requests.Add(1)%15 != 0 {
						fail(w, req, serve)
					} else {
						serve(w, req)
					}
				})
				for i := range 10 {
					r.readFile(name(r, fmt.Sprint(i), 1000))
				}
				atLeast(r, "retries", r.stats().Tier3.Retries, 200)
			})
		})
	}
}

func TestLastingFailureIsATimelyErrorAndPasses(t *testing.T) {
	for what, c := range map[string]struct {
		fault  kit.Fault
		within time.Duration
		kind   error
		says   string
	}{
		"503":   {func(w http.ResponseWriter, _ *http.Request, _ http.HandlerFunc) { w.WriteHeader(503) }, 17 * time.Second, nil, "503"},
		"403":   {func(w http.ResponseWriter, _ *http.Request, _ http.HandlerFunc) { w.WriteHeader(403) }, 0, fs.ErrPermission, "403"},
		"EOF":   {func(http.ResponseWriter, *http.Request, http.HandlerFunc) { kit.BreakOff() }, 17 * time.Second, nil, "closed"},
		"stall": {stall, 21 * time.Second, os.ErrDeadlineExceeded, "silent"},
	} {
		t.Run(what, func(t *testing.T) {
			onEveryPath(t, func(r *rig) {
				f := r.open(name(r, "f", 3*block))
				r.origin.SetFault(c.fault)
				began := time.Now()
				err := r.readError(f, 0, 3*block)
				wantError(r, err, c.kind, c.says)
				wantNoEnd(r, err)
				atMost(r, "time to fail", time.Since(began), c.within)
				r.settle()
				r.origin.SetFault(nil)
				r.read(f, 0, 3*block)
			})
		})
	}
}

// wantNoEnd checks that err cannot be taken for the end or the absence of a file.
func wantNoEnd(t testing.TB, err error) {
	t.Helper()
	if err == nil || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, fs.ErrNotExist) {
		t.Errorf("got error %v", err)
	}
}

func TestStalledBodyIsResumed(t *testing.T) {
	run(t, "origins: {o: {timeout: 3s}}", func(r *rig) {
		r.origin.OnGet(func(w http.ResponseWriter, req *http.Request, serve http.HandlerFunc) {
			serve(kit.After(w, block/2, func() { <-req.Context().Done() }), req)
		})
		began := time.Now()
		r.readFile(name(r, "f", block))
		equal(r, "time taken", time.Since(began).Truncate(time.Second), 3*time.Second)
	})
}

func TestCachedDataIsServedWhileTheOriginIsDown(t *testing.T) {
	for what, takeDown := range map[string]func(*kit.Origin){
		"refusing": func(o *kit.Origin) { o.Down.Store(true) },
		"stalling": func(o *kit.Origin) { o.SetFault(stall) },
	} {
		t.Run(what, func(t *testing.T) {
			run(t, "origins: {o: {stale_if_error: 1h}}", func(r *rig) {
				r.read(r.open(name(r, "f", 2*block)), 0, 10)
				r.settle()
				takeDown(r.origin)
				for range 3 {
					time.Sleep(2 * time.Minute)
					began := time.Now()
					f := r.open("f")
					r.read(f, 0, block)
					atMost(r, "time to serve cached data", time.Since(began), time.Second)
					wantNoEnd(r, r.readError(f, block, 10))
				}
				_, err := r.shard.Open(r.Context(), "other")
				wantNoEnd(r, err)
			})
		})
	}
}

func TestUnreachableOriginFailsPromptly(t *testing.T) {
	run(t, "", func(r *rig) {
		r.origin.Down.Store(true)
		began := time.Now()
		_, err := r.shard.Open(r.Context(), "f")
		wantError(r, err, nil, "unreachable", "refused")
		atMost(r, "time to fail", time.Since(began), 2*time.Second)
	})
}

func TestRevalidation(t *testing.T) {
	for setting, wantHeads := range map[string]int64{"never": 1, "1m": 2, "0s": 4} {
		t.Run(setting, func(t *testing.T) {
			run(t, "origins: {o: {revalidate: "+setting+"}}", func(r *rig) {
				r.put("f", 100)
				for range 4 {
					r.readFile("f")
					time.Sleep(25 * time.Second)
				}
				equal(r, "look-ups", r.origin.Heads.Load(), wantHeads)
				equal(r, "downloads", r.origin.Gets.Load(), 1)
			})
		})
	}
}

func TestFileDeletedAtTheOriginGoesAfterRevalidate(t *testing.T) {
	run(t, "", func(r *rig) {
		r.readFile(name(r, "f", 100))
		r.origin.Delete("f")
		time.Sleep(time.Minute)
		_, err := r.shard.Open(r.Context(), "f")
		wantError(r, err, fs.ErrNotExist)
		equal(r, "cached bytes", r.stats().Tier2.UsedBytes, 0)
	})
}

func TestMissingNameCostsOneRequest(t *testing.T) {
	run(t, "origins: {o: {revalidate: 1m}}", func(r *rig) {
		together(100, func(int) {
			_, err := r.shard.Open(r.Context(), "f")
			wantError(r, err, fs.ErrNotExist)
		})
		equal(r, "requests", r.origin.Heads.Load()+r.origin.Gets.Load(), 1)
		r.put("f", 10)
		time.Sleep(time.Second)
		r.readFile("f")
	})
}

func TestEveryKeyIsItsOwnFile(t *testing.T) {
	run(t, "tier1: {capacity: 0}", func(r *rig) {
		keys := []string{"a b", "a+b", "a%20b", "a%", "a?b", "a#b", "é", "e\u0301", "Twin", "twin", "a", "a/b", strings.Repeat("k", 1024)}
		for _, key := range keys {
			r.put(key, 1000)
		}
		for range 2 {
			for _, key := range keys {
				r.readFile(key)
			}
		}
		equal(r, "downloads", r.origin.Gets.Load(), int64(len(keys)))
	})
}

func TestTwoWritesInOneSecondAreToldApart(t *testing.T) {
	run(t, "", func(r *rig) {
		r.origin.PutAs("f", kit.Data(1, 2*block), "")
		first := start(func() error { return r.readError(r.open("f"), 0, 1) })
		r.origin.PutAs("f", r.put("f", 2*block), "")
		r.check(first())
		r.readFile("f")
	})
}

func TestBriefRestartOfTheOriginIsRiddenOut(t *testing.T) {
	run(t, "", func(r *rig) {
		f := r.open(name(r, "f", 10))
		r.origin.OnGet(func(http.ResponseWriter, *http.Request, http.HandlerFunc) {
			time.Sleep(2 * time.Second)
			r.origin.SetFault(nil)
			r.origin.Down.Store(true)
			time.AfterFunc(300*time.Millisecond, func() { r.origin.Down.Store(false) })
			kit.BreakOff()
		})
		r.read(f, 0, 10)
	})
}

func TestUnreadableBlockFailsNoReaderOfAnother(t *testing.T) {
	run(t, "", func(r *rig) {
		f := r.open(name(r, "f", 9*block))
		r.origin.OnGet(func(w http.ResponseWriter, req *http.Request, serve http.HandlerFunc) {
			if strings.HasPrefix(req.Header.Get("Range"), "bytes=0-") {
				w.WriteHeader(500)
			} else {
				serve(w, req)
			}
		})
		whole := start(func() error { return r.readError(f, 0, 8*block) })
		view := start(func() error {
			v, err := f.View(r.Context(), 4*block, 10)
			v.Release()
			return err
		})
		r.read(f, 6*block, 10)
		r.check(view())
		wantError(r, whole(), nil, "500")
	})
}
