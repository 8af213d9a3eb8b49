package freshness_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	kit "github.com/tiercache/tiercache/internal/testkit"
)

// A rig is one node on a fake clock, in front of an origin that answers after 10 ms.
type rig struct {
	*node
	origin   *origin
	requests atomic.Int64
	// status, unless it is 0, is the origin's answer to everything.
	status atomic.Int64
	// handler, unless it is nil, answers in the origin's place.
	handler atomic.Pointer[http.HandlerFunc]
}

func run(t *testing.T, settings string, test func(*rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		r := &rig{origin: newOrigin(t, 0)}
		r.node = newNode(t, http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
			r.requests.Add(1)
			time.Sleep(10 * time.Millisecond)
			if h := r.handler.Load(); h != nil {
				(*h)(w, req)
				return
			}
			if status := int(r.status.Load()); status != 0 {
				w.WriteHeader(status)
				return
			}
			r.origin.s3.ServeHTTP(w, req)
		}), settings)
		test(r)
		time.Sleep(time.Minute)
	})
}

func (r *rig) want(what string, got, want any) {
	r.t.Helper()
	if fmt.Sprint(got) != fmt.Sprint(want) {
		r.t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

// get returns the value that a front gives for key, or else "missing" or the error.
func (r *rig) get(front, key string, header ...string) string {
	_, data, err := r.do(route{front, "all", key}, http.MethodGet, nil, header...)
	synctest.Wait()
	v, whole := valueOf(data)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return "missing"
	case err != nil:
		return err.Error()
	case !whole:
		return "mixed"
	}
	return fmt.Sprint(v)
}

// list returns how many objects an S3 listing shows, or -1.
func (r *rig) list(query string) int {
	_, data, err := r.do(route{"s3", "all", "?" + query}, http.MethodGet, nil)
	if err != nil {
		return -1
	}
	return strings.Count(string(data), "<Contents>")
}

func (r *rig) cost(work func()) int64 {
	before := r.requests.Load()
	work()
	return r.requests.Load() - before
}

func TestARelayedListingConfirmsAndDropsNames(t *testing.T) {
	run(t, "revalidate: 1m", func(r *rig) {
		all := []string{"d/a", "d/b", "d/c", "d/sub/e", "d/went/f", "d/z", "other"}
		getAll := func() (got []string) {
			for _, key := range all {
				got = append(got, r.get("s3", key))
			}
			return got
		}
		for _, key := range all {
			r.origin.set(key, 1)
		}
		getAll()
		time.Sleep(time.Hour)
		r.want("objects", r.list("list-type=2"), len(all))
		r.want("requests after a listing of them all", r.cost(func() { getAll() }), 0)

		r.origin.set("d/b", absent)
		r.origin.set("d/c", 2)
		r.origin.set("d/went/f", absent)
		r.origin.set("d/z", absent)
		r.want("a first page", r.list("prefix=d/&max-keys=2"), 2)
		r.want("after that", getAll(), "[1 missing 2 1 1 1 1]")
		r.list("prefix=d/&delimiter=/&marker=d/c")
		r.want("requests for the two names that the rest lacks", r.cost(func() { r.want("after the rest", getAll(), "[1 missing 2 1 missing missing 1]") }) <= 4, true)
	})
}

func TestAWarmTableIsReadWhileTheOriginIsDown(t *testing.T) {
	run(t, "stale_if_error: 1h", func(r *rig) {
		r.origin.set("d/log", 1)
		query := func() string {
			return fmt.Sprint(r.get("s3", "d/checkpoint"), " ", r.list("prefix=d/"), " ", r.get("s3", "d/log"))
		}
		r.want("at first", query(), "missing 1 1")
		r.status.Store(http.StatusServiceUnavailable)
		r.want("in an outage", query(), "missing 1 1")

		r.status.Store(http.StatusForbidden)
		time.Sleep(time.Minute)
		r.want("a listing that is denied", r.list("prefix=d/"), -1)
		r.status.Store(http.StatusServiceUnavailable)
		r.want("an outage after that", r.list("prefix=d/"), -1)

		r.status.Store(0)
		r.list("prefix=d/")
		kit.Check(r.t, r.write(route{"s3", "part", "more"}, 2))
		r.status.Store(http.StatusServiceUnavailable)
		r.want("an outage after a write", r.list("prefix=d/"), -1)
	})
}

func TestAReplyDoesNotBreakOffForAnEarlierChange(t *testing.T) {
	for _, front := range []string{"http", "s3"} {
		run(t, "revalidate: 1m", func(r *rig) {
			r.origin.set("f", 1)
			r.get(front, "f", "Range", "bytes=0-7")
			r.origin.set("f", 2)
			r.want(front, r.get(front, "f"), 2)
		})
	}
	run(t, "revalidate: 1m", func(r *rig) {
		r.origin.set("f", 1)
		r.get("http", "f", "Range", "bytes=0-7")
		r.origin.set("f", 2)
		_, body, err := r.do(route{"http", "all", "f"}, http.MethodGet, nil, "Range", "bytes=0-7,80000-80007")
		r.want("several ranges", []any{strings.Count(string(body), string(value(2).bytes()[:8])), err}, []any{2, nil})
	})
}

func TestRangesThatNameTheirVersionCostNoConfirmation(t *testing.T) {
	run(t, "", func(r *rig) {
		r.origin.set("f", 1)
		resp, _, err := r.do(route{"s3", "all", "f"}, http.MethodGet, nil)
		kit.Check(r.t, err)
		etag := resp.Header.Get("ETag")
		r.want("with If-Match", r.cost(func() { r.get("s3", "f", "Range", "bytes=8-15", "If-Match", etag) }), 0)
		r.want("without", r.cost(func() { r.get("s3", "f", "Range", "bytes=8-15") }), 1)
		r.want("with no range", r.cost(func() { r.get("s3", "f", "If-Match", etag) }), 1)
	})
}

func TestRepliesSayTheirAge(t *testing.T) {
	run(t, "revalidate: 1m", func(r *rig) {
		r.origin.set("f", 1)
		ages := func() (ages []string) {
			for _, front := range []string{"http", "s3"} {
				resp, _, err := r.do(route{front, "all", "f"}, http.MethodGet, nil)
				kit.Check(r.t, err)
				ages = append(ages, resp.Header.Get("Age"))
			}
			return ages
		}
		r.want("when new", ages(), "[0 ]")
		time.Sleep(30 * time.Second)
		r.want("later", ages(), "[30 30]")
	})
}

func TestTheAdviceNamesAPrefixThatNeverChanges(t *testing.T) {
	run(t, "", func(r *rig) {
		r.origin.set("still/f", 1)
		for i := range value(120) {
			r.origin.set("busy/f", 1+i/100)
			r.get("http", "still/f")
			r.get("http", "busy/f")
		}
		resp, err := r.clients["http"].Get("http://127.0.0.1/stats/health")
		kit.Check(r.t, err)
		defer resp.Body.Close()
		var health struct{ Advice []string }
		kit.Check(r.t, json.NewDecoder(resp.Body).Decode(&health))
		if len(health.Advice) != 1 || !strings.Contains(health.Advice[0], `{match: "all/still/**", revalidate: 1m}`) {
			r.t.Errorf("the advice is %q", health.Advice)
		}
	})
}
