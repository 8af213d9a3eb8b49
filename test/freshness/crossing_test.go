package freshness_test

import (
	"errors"
	"io/fs"
	"maps"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"
)

// These are answers that cross on their way, in orders that the simulation seldom reaches.

// slowly has the origin give the status of plan, or its own reply if that is 0. The reply then takes delay to arrive.
func (r *rig) slowly(plan func(*http.Request) (status int, delay time.Duration)) {
	var h http.HandlerFunc = func(w http.ResponseWriter, req *http.Request) {
		status, delay := plan(req)
		reply := httptest.NewRecorder()
		if status != 0 {
			reply.WriteHeader(status)
		} else {
			r.origin.s3.ServeHTTP(reply, req)
		}
		time.Sleep(delay)
		maps.Copy(w.Header(), reply.Header())
		w.WriteHeader(reply.Code)
		_, _ = reply.Body.WriteTo(w)
	}
	r.handler.Store(&h)
}

func isListing(req *http.Request) bool { return req.URL.Query().Has("list-type") }

func TestAListingDoesNotCancelADenial(t *testing.T) {
	run(t, "revalidate: 10s", func(r *rig) {
		r.origin.set("d/a", 1)
		r.get("http", "d/a")
		time.Sleep(11 * time.Second)
		r.slowly(func(req *http.Request) (int, time.Duration) {
			if isListing(req) {
				return 0, 0
			}
			return http.StatusForbidden, 40 * time.Millisecond
		})
		time.AfterFunc(5*time.Millisecond, func() { r.list("list-type=2") })
		for range 2 {
			_, err := r.read(route{"api", "all", "d/a"}, 0, fileSize)
			r.want("denied", errors.Is(err, fs.ErrPermission), true)
		}
	})
}

func TestARelayedListingDropsANameThatWasOnlyListed(t *testing.T) {
	run(t, "revalidate: 10s", func(r *rig) {
		r.origin.set("d/a", 1)
		r.origin.set("d/b", 1)
		shard := r.shard("all", "")
		_, err := shard.ReadDir(r.t.Context(), "d")
		r.want("listing", err, nil)
		r.origin.set("d/a", absent)
		r.list("list-type=2&prefix=d/")
		_, err = shard.Stat(r.t.Context(), "d/a")
		r.want("missing", errors.Is(err, fs.ErrNotExist), true)
	})
}

func TestADeniedListingDoesNotComeBackInAnOutage(t *testing.T) {
	run(t, "stale_if_error: 1m", func(r *rig) {
		answer := func(status int, delay time.Duration) {
			r.slowly(func(*http.Request) (int, time.Duration) { return status, delay })
		}
		r.origin.set("d/a", 1)
		answer(0, 100*time.Millisecond)
		go r.list("list-type=2")
		time.Sleep(20 * time.Millisecond)
		answer(http.StatusForbidden, 0)
		r.want("denied", r.list("list-type=2"), -1)
		time.Sleep(time.Second)
		answer(http.StatusServiceUnavailable, 0)
		r.want("in the outage", r.list("list-type=2"), -1)
	})
}

func TestASlowWriteDoesNotTakeTheAgeOfALaterListing(t *testing.T) {
	run(t, "revalidate: 2s", func(r *rig) {
		r.want("a first write", r.write(route{"api", "all", "d/b"}, 9), nil)
		var stored atomic.Bool
		r.slowly(func(req *http.Request) (int, time.Duration) {
			switch {
			case isListing(req):
				return 0, 500 * time.Millisecond
			case req.Method == http.MethodPut:
				stored.Store(true)
			case stored.Swap(false):
				return 0, 1500 * time.Millisecond
			}
			return 0, 0
		})
		time.AfterFunc(100*time.Millisecond, func() { r.origin.set("d/a", 2) })
		time.AfterFunc(1300*time.Millisecond, func() { _, _ = r.shard("all", "").ReadDir(r.t.Context(), "d") })
		r.want("the write", r.write(route{"api", "all", "d/a"}, 1), nil)
		time.Sleep(1600 * time.Millisecond)
		r.want("three seconds after the overwrite", r.get("http", "d/a"), 2)
	})
}
