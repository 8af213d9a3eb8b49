package cache_test

import (
	"context"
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

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/internal/engine/inside"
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
	run(t, "", func(r *rig) {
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
		{`no-cache="Set-Cookie, no-store"`, policies.Origin{}, 1, 100},
		{"no-store", policies.Origin{CacheControl: "ignore"}, 1, 100},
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
	run(t, "origins: {o: {cache_control: honor}}", func(r *rig) {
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

// The schedule is:
//
//  1. An open asks, and the origin's answer is slow on its way.
//  2. The file is made, replaced or deleted.
//  3. An open that insists asks again, and hears of that.
//  4. The first answer arrives.
func TestALateAnswerDoesNotUndoANewerOne(t *testing.T) {
	const none = "none"
	for _, change := range [][2]string{{"old", "newer"}, {"old", none}, {none, "new"}} {
		run(t, "", func(r *rig) {
			set := func(content string) {
				if r.origin.Delete("f"); content != none {
					r.origin.Put("f", []byte(content))
				}
			}
			get := func(ctx context.Context) string {
				f, err := r.shard.OpenAt(ctx, "f", tiercache.Query, tiercache.Extent{Length: 100})
				if err != nil {
					wantError(r, err, fs.ErrNotExist)
					return none
				}
				defer f.Close()
				content, _ := io.ReadAll(f)
				return string(content)
			}
			var asked atomic.Bool
			arrive, first := make(chan struct{}), make(chan string)
			r.origin.SetFault(func(w http.ResponseWriter, req *http.Request, serve http.HandlerFunc) {
				reply := httptest.NewRecorder()
				if serve(reply, req); !asked.Swap(true) {
					<-arrive
				}
				maps.Copy(w.Header(), reply.Header())
				w.WriteHeader(reply.Code)
				_, _ = reply.Body.WriteTo(w)
			})
			set(change[0])
			go func() { first <- get(r.Context()) }()
			synctest.Wait()
			set(change[1])
			insisted := get(inside.WithMaxAge(r.Context(), 0))
			close(arrive)
			equal(r, fmt.Sprint("the opens around ", change), [3]string{insisted, <-first, get(r.Context())}, [3]string{change[1], change[1], change[1]})
		})
	}
}
