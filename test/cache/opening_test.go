package cache_test

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tiercache/tiercache"
	kit "github.com/tiercache/tiercache/internal/testkit"
)

func (r *rig) openAt(name string, off, n int) *tiercache.File {
	r.Helper()
	f, err := r.shard.OpenAt(r.Context(), name, tiercache.Query, tiercache.Extent{Offset: int64(off), Length: int64(n)})
	r.check(err)
	r.Cleanup(func() { _ = f.Close() })
	return f
}

func (r *rig) requests() string {
	r.settle()
	return fmt.Sprintf("%d HEAD, %d GET", r.origin.Heads.Swap(0), r.origin.Gets.Swap(0))
}

func TestAColdReadIsOneRequest(t *testing.T) {
	run(t, "", func(r *rig) {
		for i, c := range []struct{ size, off, n int }{
			{1, 0, 1 << 40}, {64 * kib, 0, 1 << 40}, {block, 0, block}, {10 * block, 3*block - 1, 2}, {10*block + 5, 10 * block, block},
			{10*block + 5, -1, 8}, {10 * block, -1, 8}, {10*block + 5, -1, 2 * block}, {100, -1, 4 * kib},
		} {
			name := fmt.Sprint(i)
			r.put(name, c.size)
			f, off := r.openAt(name, c.off, c.n), c.off
			r.settle()
			if off < 0 {
				off = max(c.size-c.n, 0)
			}
			before := r.stats()
			r.read(f, off, min(c.n, c.size-off))
			equal(r, fmt.Sprint(c), r.requests(), "0 HEAD, 1 GET")
			after := r.stats()
			equal(r, "hits", after.Tier1.Hits+after.Tier2.Hits, before.Tier1.Hits+before.Tier2.Hits)
			r.readFile(name)
			r.requests()
		}
	})
}

func TestOpenAtWhereThereIsNothing(t *testing.T) {
	run(t, "", func(r *rig) {
		_, err := r.shard.OpenAt(r.Context(), "missing", tiercache.Query, tiercache.Extent{Length: 1})
		wantError(r, err, fs.ErrNotExist)
		equal(r, "requests", r.requests(), "0 HEAD, 1 GET")
		equal(r, "the size of an empty file", r.openAt(name(r, "empty", 0), 0, 1).Size(), 0)
		equal(r, "the size of a short one", r.openAt(name(r, "short", 10), mib, 1).Size(), 10)
	})
}

func TestAConfirmationCostsOneRequestAndNoBytes(t *testing.T) {
	run(t, "origins: {o: {revalidate: 1s}}", func(r *rig) {
		r.readFile(name(r, "f", 10*kib))
		r.requests()
		for _, changed := range []int{0, 11 * kib} {
			time.Sleep(time.Minute)
			if changed > 0 {
				r.put("f", changed)
			}
			equal(r, "bytes", r.fetched(func() { r.read(r.openAt("f", 0, mib), 0, len(r.files["f"])) }), changed)
			equal(r, "requests", r.requests(), fmt.Sprintf("1 HEAD, %d GET", min(changed, 1)))
		}
	})
}

func TestAHerdSharesTheFirstRequest(t *testing.T) {
	run(t, "", func(r *rig) {
		data := r.put("f", 5*mib)
		r.origin.SetFault(objectStore)
		equal(r, "bytes", r.fetched(func() {
			together(32, func(int) { r.read(r.openAt("f", 0, len(data)), 0, len(data)) })
		}), len(data))
	})
}

func TestAFirstReplyThatGoesWrongFailsNoRead(t *testing.T) {
	for what, fault := range map[string]kit.Fault{
		"broken off": func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
			serve(kit.After(w, 100, kit.BreakOff), r)
		},
		"refused": func(w http.ResponseWriter, _ *http.Request, _ http.HandlerFunc) { w.WriteHeader(http.StatusBadRequest) },
		"busy":    func(w http.ResponseWriter, _ *http.Request, _ http.HandlerFunc) { w.WriteHeader(http.StatusBadGateway) },
		"silent":  func(_ http.ResponseWriter, r *http.Request, _ http.HandlerFunc) { <-r.Context().Done() },
		"shifted": func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
			r.Header.Set("Range", "bytes=300000-600000")
			serve(w, r)
		},
		"whole": func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
			r.Header.Del("Range")
			serve(w, r)
		},
	} {
		t.Run(what, func(t *testing.T) {
			run(t, "", func(r *rig) {
				r.put("f", 4*block)
				r.origin.OnGet(func(w http.ResponseWriter, req *http.Request, serve http.HandlerFunc) {
					r.origin.SetFault(nil)
					fault(w, req, serve)
				})
				r.read(r.openAt("f", block+1, kib), block+1, kib)
				r.readFile("f")
			})
		})
	}
}

func TestASlowFirstReplyGivesWayToALookUp(t *testing.T) {
	run(t, "origins: {o: {revalidate: 1s}}", func(r *rig) {
		r.readFile(name(r, "f", kib))
		time.Sleep(time.Minute)
		r.put("f", 2*kib)
		r.origin.OnGet(kit.Throttle(1500*time.Millisecond, 1e9))
		equal(r, "the size", r.openAt("f", 0, mib).Size(), 2*kib)
		time.Sleep(time.Minute) // the origin finishes
	})
}

func TestAFileThatIsNotKeptIsStillFetchedOnce(t *testing.T) {
	run(t, "origins: {o: {cache_control: honor}}", func(r *rig) {
		r.origin.SetFault(func(w http.ResponseWriter, req *http.Request, serve http.HandlerFunc) {
			w.Header().Set("Cache-Control", "no-store")
			serve(w, req)
		})
		r.read(r.openAt(name(r, "f", 100*kib), 0, mib), 0, 100*kib)
		equal(r, "requests", r.requests(), "0 HEAD, 1 GET")
	})
}

// A HEAD and a GET would never agree on its size.
func TestAFileThatIsMadeForEachRequestOpensEveryTime(t *testing.T) {
	run(t, "origins: {o: {revalidate: 0s}}", func(r *rig) {
		var made atomic.Int32
		r.origin.SetFault(func(w http.ResponseWriter, req *http.Request, _ http.HandlerFunc) {
			if req.Method != http.MethodGet {
				w.WriteHeader(http.StatusMethodNotAllowed)
				return
			}
			http.ServeContent(w, req, "", time.Time{}, strings.NewReader(strings.Repeat("x", int(made.Add(1)))))
		})
		for _, want := range []string{"x", "xx", "xxx"} {
			f := r.openAt("f", 0, mib)
			got, err := io.ReadAll(f)
			r.check(errors.Join(err, f.Close()))
			equal(r, "the content", string(got), want)
		}
	})
}
