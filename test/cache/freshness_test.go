package cache_test

import (
	"fmt"
	"io"
	"io/fs"
	"maps"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/internal/engine/fetch"
	"github.com/tiercache/tiercache/internal/engine/versions"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
)

// sending has the origin add fields, which are names and values by turns.
func sending(fields ...string) kit.Fault {
	return func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
		for i := 0; i < len(fields); i += 2 {
			w.Header().Set(fields[i], fields[i+1])
		}
		serve(w, r)
	}
}

func TestRevalidationTakesNewMetadataAndKeepsTheBytes(t *testing.T) {
	run(t, "origins: {o: {revalidate: 1m}}", func(r *rig) {
		r.origin.SetFault(sending("X-Amz-Meta-Owner", "old"))
		r.readFile(name(r, "f", 2*block))
		time.Sleep(2 * time.Minute)
		r.origin.Put("f", r.files["f"])
		r.origin.SetFault(sending("X-Amz-Meta-Owner", "new", "Content-Language", "fi"))
		changed := time.Now().Truncate(time.Second)
		for range 2 {
			equal(r, "bytes fetched", r.fetched(func() { r.readFile("f") }), 0)
			obj := r.open("f").Object()
			equal(r, "the metadata", obj.Header.Get("x-amz-meta-owner")+" "+obj.Header.Get("Content-Language"), "new fi")
			equal(r, "the time", obj.ModTime.Unix(), changed.Unix())
			r.restart()
		}
		equal(r, "look-ups", r.origin.Heads.Load(), 2)
	})
}

func TestCacheControlOfAnHTTPOrigin(t *testing.T) {
	for _, c := range []struct {
		says         string
		origin       policies.Origin
		heads, bytes int64 // that three reads of 100 bytes cost
	}{
		{"private, no-store", policies.Origin{}, 3, 300},
		{"No-Cache", policies.Origin{}, 3, 100},
		{`no-cache="Set-Cookie, no-store", max-age=60`, policies.Origin{}, 1, 100},
		{"no-store", policies.Origin{CacheControl: "ignore"}, 3, 100},
		{"no-store", policies.Origin{Revalidate: policies.Never}, 1, 100},
		{"no-cache", policies.Origin{Revalidate: policies.Never, CacheControl: "honor"}, 3, 100},
	} {
		var origin kit.Origin
		origin.Put("f", make([]byte, 100))
		origin.SetFault(sending("Cache-Control", c.says))
		server := httptest.NewServer(&origin)
		c.origin.URL = server.URL
		cache, shard := openReal(t, c.origin, nil)
		for range 3 {
			wantFile(t, shard.FS(), "f", make([]byte, 100))
			kit.Check(t, settle(t.Context(), cache))
		}
		equal(t, c.says, [2]int64{origin.Heads.Load(), origin.Sent.Load()}, [2]int64{c.heads, c.bytes})
		kit.Check(t, cache.Close())
		server.Close()
	}
}

func TestWhatMustBeRevalidatedIsNotServedStale(t *testing.T) {
	run(t, "origins: {o: {cache_control: honor, stale_if_error: never}}", func(r *rig) {
		r.readFile(name(r, "f", block))
		r.origin.SetFault(sending("Cache-Control", "no-store"))
		time.Sleep(2 * time.Minute)
		r.readFile("f")
		equal(r, "bytes that stay once the origin says no-store", r.stats().Tier2.UsedBytes, 0)
		r.origin.Down.Store(true)
		_, err := r.shard.Open(r.Context(), "f")
		wantNoEnd(r, err)
	})
}

func TestARuleRevalidatesAFewNames(t *testing.T) {
	run(t, "origins: {o: {revalidate: never}}\nrules: [{match: '**/_last', revalidate: 0s}]", func(r *rig) {
		_, err := r.shard.Open(r.Context(), "_last")
		wantError(r, err, nil, "404")
		r.put("part", 10)
		for range 3 {
			r.readFile(name(r, "_last", 10+len(r.files["_last"])))
			r.readFile("part")
		}
		equal(r, "look-ups", r.origin.Heads.Load(), 5)
	})
}

// Two look-ups overlap, and either answer may arrive first:
//
//  1. An open asks, and the origin's answer is slow on its way.
//  2. The file is made, replaced or deleted.
//  3. An open that insists asks again.
//  4. One answer arrives, another open comes, and then the other answer arrives.
func TestTheLaterOfTwoLookUpsPrevails(t *testing.T) {
	const none = "none"
	unmarked := func(h http.Header) { h.Del("ETag"); h.Del("Last-Modified") }
	for _, c := range []struct {
		before, after string
		edit          func(http.Header)
	}{{"old", "newer", nil}, {"old", none, nil}, {none, "new", nil}, {"old", "new", unmarked}} {
		for _, order := range [][2]int{{0, 1}, {1, 0}} {
			run(t, "origins: {o: {revalidate: 1m, missing_ttl: 0s}}", func(r *rig) {
				var asked atomic.Int32
				arrive := [2]chan struct{}{make(chan struct{}), make(chan struct{})}
				r.origin.SetFault(func(w http.ResponseWriter, req *http.Request, serve http.HandlerFunc) {
					reply := httptest.NewRecorder()
					serve(reply, req)
					if c.edit != nil {
						c.edit(reply.Header())
					}
					if i := asked.Add(1) - 1; i < 2 {
						<-arrive[i]
					}
					maps.Copy(w.Header(), reply.Header())
					w.WriteHeader(reply.Code)
					_, _ = reply.Body.WriteTo(w)
				})
				get := func(fresh versions.Freshness) <-chan string {
					got := make(chan string, 1)
					go func() {
						content := []byte(none)
						if f, err := (*engine.Shard)(r.shard).Open(r.Context(), "f", engine.OpenOptions{First: fetch.FirstRead{Length: 100}, Freshness: fresh}); err != nil {
							wantError(r, err, fs.ErrNotExist)
						} else {
							content, _ = io.ReadAll(f)
							_ = f.Close()
						}
						got <- string(content)
					}()
					time.Sleep(20 * time.Millisecond) // its request may wait for others to share it
					return got
				}
				set := func(content string) {
					r.origin.Delete("f")
					if content != none {
						r.origin.Put("f", []byte(content))
					}
				}
				set(c.before)
				first := get(versions.Freshness{})
				set(c.after)
				insisted := get(versions.Current)
				close(arrive[order[0]])
				synctest.Wait()
				between := get(versions.Freshness{})
				close(arrive[order[1]])
				what := fmt.Sprint(c.before, " to ", c.after, ", answered in the order ", order)
				equal(r, what, [2]string{<-first, <-insisted}, [2]string{c.before, c.after})
				if got := <-between; order[0] == 1 {
					equal(r, what+", between the answers", got, c.after)
				}
				equal(r, what+", afterwards", <-get(versions.Freshness{}), c.after)
			})
		}
	}
}
