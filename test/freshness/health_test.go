package freshness_test

import (
	"context"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func (r *rig) wantFailing(cause string) {
	r.t.Helper()
	synctest.Wait()
	if all := r.Cache.Stats().Origins; len(all) != 1 || !all[0].Failing || !strings.Contains(all[0].LastError, cause) || all[0].Remedy == "" {
		r.t.Errorf("the origins are %+v, want one that fails with %q", all, cause)
	}
}

func TestARelayedFailureHasItsCause(t *testing.T) {
	run(t, "", func(r *rig) {
		r.status.Store(http.StatusInternalServerError)
		r.want("the listing", r.list("list-type=2"), -1)
		r.wantFailing("500")
	})
}

func TestAQuietOriginIsSeenToRecover(t *testing.T) {
	run(t, "", func(r *rig) {
		r.origin.set("a", 1)
		r.status.Store(http.StatusInternalServerError)
		r.want("the listing", r.list("list-type=2"), -1)
		time.Sleep(time.Minute)
		r.wantFailing("500") // nothing has shown otherwise
		r.status.Store(0)
		for range 3 {
			r.want("a", r.get("s3", "a"), 1)
		}
		r.want("failing", r.Cache.Stats().Origins[0].Failing, false)
	})
}

func TestASilentOriginFailsThoughCallersGiveUpFirst(t *testing.T) {
	run(t, "", func(r *rig) {
		silent := http.HandlerFunc(func(_ http.ResponseWriter, req *http.Request) { <-req.Context().Done() })
		r.handler.Store(&silent)
		open := func(patience time.Duration) {
			ctx, cancel := context.WithTimeout(r.t.Context(), patience)
			defer cancel()
			_, _ = r.shard("all", "").Open(ctx, "a")
			synctest.Wait()
		}
		open(100 * time.Millisecond)
		r.want("errors after a caller in a hurry", r.Cache.Stats().Tier3.Errors, 0)
		open(5 * time.Second)
		r.wantFailing("silent for 5s")
	})
}

func TestOffloadCountsRelayedReads(t *testing.T) {
	run(t, "", func(r *rig) {
		r.origin.set("a", 1)
		for _, name := range []string{"a", "a", "a", "a?versionId=null"} {
			r.want(name, r.get("s3", name), 1)
		}
		r.want("the offload", r.Cache.Stats().Tier3.Offload, 0.5)
	})
}
