package freshness_test

import (
	"fmt"
	"net/http"
	"testing"
	"time"

	"github.com/tiercache/tiercache/internal/engine"
	kit "github.com/tiercache/tiercache/internal/testkit"
)

// overtake plays this schedule, on a node that knows the file beforehand or not:
//  1. A reader's first block is on its way, in a slow reply.
//  2. The origin replaces the file.
//  3. second begins. It may share that reply, as revalidate allows, but the origin no longer has the rest.
func overtake(t *testing.T, known bool, second func(*rig)) {
	t.Helper()
	run(t, "revalidate: 1m", func(r *rig) {
		r.origin.set("a", 1)
		if known {
			_, _, err := r.do(route{"http", "all", "a"}, http.MethodHead, nil)
			kit.Check(r.t, err)
		}
		slow := http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
			r.handler.Store(nil)
			reply := r.origin.apply(req, nil)
			time.Sleep(20 * time.Millisecond)
			relay(w, reply)
		})
		r.handler.Store(&slow)
		go func() { _, _ = r.read(route{"http", "all", "a"}, 0, block) }()
		time.Sleep(15 * time.Millisecond)
		r.origin.set("a", 2)
		second(r)
	})
}

func TestAReaderThatSharesAnOlderRequestIsNotCutOff(t *testing.T) {
	for _, known := range []bool{false, true} {
		for _, front := range []string{"http", "s3"} {
			overtake(t, known, func(r *rig) { r.want(front, r.get(front, "a"), 2) })
		}
		overtake(t, known, func(r *rig) {
			_, _, err := r.do(route{"http", "all", "a"}, http.MethodGet, nil, "Range", fmt.Sprintf("bytes=0-99,%d-", 2*block))
			r.want("two ranges", err, nil)
		})
		overtake(t, known, func(r *rig) {
			target, err := r.Locate("all/a")
			kit.Check(r.t, err)
			defer target.Done()
			f, err := target.OpenValidated(r.t.Context(), engine.OpenOptions{})
			kit.Check(r.t, err)
			defer f.Close()
			_, err = f.ReadAt(make([]byte, fileSize), 0)
			r.want("a read after an open such as the mount's", err, nil)
		})
	}
}

func TestAnAnswerThatAnEvictionOvertookHasItsAge(t *testing.T) {
	overtake(t, false, func(r *rig) {
		time.AfterFunc(5*time.Millisecond, func() { _ = r.shard("all", "").Evict("a") })
		resp, _, err := r.do(route{"http", "all", "a"}, http.MethodGet, nil, "Range", "bytes=0-99")
		kit.Check(r.t, err)
		r.want("the age", resp.Header.Get("Age"), 0)
	})
}
