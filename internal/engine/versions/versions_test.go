package versions_test

import (
	"context"
	"errors"
	"io/fs"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/internal/engine/versions"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote"
)

var errBusy = errors.New("503")

func TestByDefaultAnOpenSeesEveryFinishedWrite(t *testing.T) {
	run(t, policies.Origin{}, func(r *rig) {
		r.want("at first", r.cat("f")+" "+r.cat("g"), "old missing")
		r.store.Set("f", "new")
		r.store.Set("g", "made")
		r.want("after two writes", r.cat("f")+" "+r.cat("g"), "new made")
		r.want("a confirmation's time", timed(func() { r.cat("f") }), latency)
		r.store.Unset("f")
		r.want("after a delete", r.cat("f"), "missing")
		c := &r.Counters.Confirmations
		r.want("confirmations, changes and their time", []any{c.Count.Load(), c.Changes.Load(), time.Duration(c.Nanos.Load())}, []any{3, 2, 3 * latency})
	})
}

func TestAHerdSharesRequestsThatWereSentAfterEachBegan(t *testing.T) {
	run(t, policies.Origin{}, func(r *rig) {
		r.cat("f")
		version := func() int64 {
			v, _, err := r.Origin.Version(r.Context(), versions.Request{Key: "f", Counters: r.Counters})
			kit.Check(r, err)
			return v.Size
		}
		var herd sync.WaitGroup
		requests := r.lookups(func() {
			herd.Go(func() { version() })
			time.Sleep(latency / 2)
			r.store.Set("f", "newer")
			for range 100 {
				herd.Go(func() { r.want("the size", version(), len("newer")) })
			}
			herd.Wait()
		})
		r.want("requests", requests, 2)
	})
}

func TestRevalidateIsAHardBound(t *testing.T) {
	for name, fault := range map[string]func(*rig){
		"slow":    func(r *rig) { r.answer(3*time.Second, nil) },
		"failing": func(r *rig) { r.answer(latency, errBusy) },
		"down":    func(r *rig) { r.answer(0, remote.ErrUnreachable) },
	} {
		run(t, policies.Origin{Revalidate: minute}, func(r *rig) {
			r.cat("f")
			r.store.Set("f", "new")
			r.want("within it", r.cat("f"), "old")
			time.Sleep(time.Minute)
			fault(r)
			for range 3 {
				r.want("after it, with an origin that is "+name, r.cat("f") == "old", false)
			}
		})
	}
}

func TestAFileInUseIsConfirmedBeforeItsTimeRunsOut(t *testing.T) {
	run(t, policies.Origin{Revalidate: minute}, func(r *rig) {
		r.cat("f")
		requests := r.lookups(func() {
			for range 600 {
				time.Sleep(time.Second)
				r.want("a reader's wait", timed(func() { r.cat("f") }), "0s")
			}
		})
		r.want("requests in ten minutes", requests, 12)
	})
}

func TestStaleIfErrorCoversAnAgeAndNoMore(t *testing.T) {
	run(t, policies.Origin{StaleIfError: hour}, func(r *rig) {
		r.want("at first", r.cat("f")+" "+r.cat("g"), "old missing")
		r.answer(time.Hour, nil)
		time.Sleep(30 * time.Minute)
		waited := timed(func() { r.want("within it", r.cat("f")+" "+r.cat("g")+" "+r.cat("f"), "old missing old") })
		r.want("the wait that those share", waited, time.Second)
		r.want("a name that was never asked for", r.cat("h"), "error")
		r.want("for a caller that wants it younger", r.catAs("f", versions.Freshness{MaxAge: minute}), "error")
		time.Sleep(30 * time.Minute)
		r.want("beyond it", r.cat("f")+" "+r.cat("g"), "error error")
	})
}

func TestOneFailedRequestIsRetriedAndNotAnsweredStale(t *testing.T) {
	run(t, policies.Origin{StaleIfError: hour}, func(r *rig) {
		r.cat("f")
		r.store.Set("f", "new")
		var failed atomic.Bool
		r.store.OnReply(func(context.Context, string, string) error {
			if failed.Swap(true) {
				return nil
			}
			return errBusy
		})
		r.want("after one 503", r.cat("f"), "new")
	})
}

func TestADenialStandsUntilTheOriginAllowsAgain(t *testing.T) {
	run(t, policies.Origin{Revalidate: hour, StaleIfError: policies.Never}, func(r *rig) {
		r.cat("f")
		r.answer(latency, fs.ErrPermission)
		r.want("for one who insists", r.catAs("f", versions.Current), "denied")
		r.want("for the next", r.cat("f"), "denied")
		r.answer(latency, errBusy)
		r.want("in an outage", r.cat("f"), "error")
		r.answer(latency, nil)
		_, err := r.Tree.Refresh(r.Context(), "")
		kit.Check(r, err)
		r.want("look-ups after a listing", r.lookups(func() { r.want("once allowed", r.cat("f"), "old") }), 1)
		r.want("downloads", r.store.Gets.Load(), 1)
	})
}

func TestAReaderThatNamesItsVersionIsTrustedForAMinute(t *testing.T) {
	run(t, policies.Origin{}, func(r *rig) {
		named := versions.Freshness{Names: func(remote.Object) bool { return true }}
		r.cat("f")
		r.store.Unset("f")
		r.want("at once", r.catAs("f", named), "old")
		time.Sleep(time.Minute)
		r.want("a minute later", r.catAs("f", named), "missing")
	})
}

func TestALateAnswerServesOnlyThoseWhoWaitedForIt(t *testing.T) {
	for name, learn := range map[string]func(*rig){
		"a look-up":       func(r *rig) { r.catAs("f", versions.Current) },
		"a listing":       func(r *rig) { _, _ = r.Tree.Refresh(r.Context(), "") },
		"a relayed write": func(r *rig) { r.Origin.Changed("f", true) },
		"an eviction":     func(r *rig) { kit.Check(r, r.Shard.Evict("f")) },
	} {
		run(t, policies.Origin{Revalidate: policies.Never}, func(r *rig) {
			r.late("stat", func() {
				f, err := r.Shard.Lookup(r.Context(), "f", engine.OpenOptions{})
				kit.Check(r, err)
				r.want("the late one's size", f.Size(), len("old"))
				_ = f.Close()
			}, func() {
				r.store.Set("f", "newer")
				learn(r)
			})
			v, _, err := r.Origin.Version(r.Context(), versions.Request{Key: "f", Counters: r.Counters})
			r.want("after "+name, []any{v.Size, err}, []any{len("newer"), nil})
		})
	}
}

func TestAWritesLateReplyDoesNotHideWhatCameAfterIt(t *testing.T) {
	for name, learn := range map[string]func(*rig){
		"a look-up":       func(r *rig) { r.cat("g") },
		"a listing":       func(r *rig) { _, _ = r.Tree.Refresh(r.Context(), "") },
		"a relayed write": func(r *rig) { r.Origin.Changed("g", true) },
	} {
		run(t, policies.Origin{Revalidate: policies.Never}, func(r *rig) {
			kit.Check(r, r.Write(r.Context(), "earlier", nil)) // the first write also tries the origin's conditions
			r.late("put", func() { kit.Check(r, r.Write(r.Context(), "g", []byte("first"))) }, func() {
				r.store.Set("g", "second")
				learn(r)
			})
			r.want("after "+name, r.cat("g"), "second")
		})
	}
}

func TestAWriteWithNoClearOutcomeEndsTrustForAWhile(t *testing.T) {
	run(t, policies.Origin{Revalidate: policies.Never}, func(r *rig) {
		r.Origin.Changed("f", false)
		r.cat("f")
		r.store.Set("f", "landed")
		r.want("once it lands", r.cat("f"), "landed")
		_, err := r.Shard.Commit(r.Context(), []string{"f"}, nil)
		r.want("a commit of it fails", err != nil, true)
		time.Sleep(time.Hour)
		r.want("look-ups an hour later", r.lookups(func() { r.cat("f"); r.cat("f") }), 1)
	})
}

func TestACommitsFilesCostNoRequestAndOutlastAnEviction(t *testing.T) {
	run(t, policies.Origin{}, func(r *rig) {
		guard := func() error {
			release, err := r.Origin.Guard("f")
			if err == nil {
				release()
			}
			return err
		}
		_, err := r.Shard.Commit(r.Context(), []string{"f"}, nil)
		kit.Check(r, err)
		r.want("look-ups", r.lookups(func() { r.cat("f") }), 0)
		kit.Check(r, r.Shard.Evict("f"))
		r.want("a front's change", guard(), versions.ErrCommitted)
		r.want("look-ups after the eviction", r.lookups(func() { r.cat("f"); r.cat("f") }), 1)
		_, err = r.Shard.Commit(r.Context(), nil, nil)
		kit.Check(r, err)
		r.want("a change once it has left", guard(), nil)
		r.want("look-ups then", r.lookups(func() { r.cat("f") }), 1)
	})
}

func TestEvictForgetsThatAFileWasMissing(t *testing.T) {
	run(t, policies.Origin{MissingTTL: hour}, func(r *rig) {
		r.cat("g")
		r.store.Set("g", "made")
		r.want("before", r.cat("g"), "missing")
		kit.Check(r, r.Shard.Evict("g"))
		r.want("after", r.cat("g"), "made")
	})
}

func TestOverlappingPinsEndAsTheirCallersWereTold(t *testing.T) {
	status := func(r *rig) []any {
		s, err := r.Shard.Inspect(r.Context(), "f")
		kit.Check(r, err)
		return []any{s.Pinned, s.Blocks[0].Tier < 3}
	}
	run(t, policies.Origin{}, func(r *rig) {
		impatient, cancel := context.WithTimeout(r.Context(), latency*3/2)
		defer cancel()
		var first sync.WaitGroup
		first.Go(func() { r.want("the first", errors.Is(r.Shard.Pin(impatient, "f"), context.DeadlineExceeded), true) })
		time.Sleep(latency / 2)
		r.want("the second", r.Shard.Pin(r.Context(), "f"), nil)
		first.Wait()
		r.want("pinned and cached", status(r), []any{true, true})
	})
	for _, meanwhile := range []func(*rig){
		func(r *rig) { kit.Check(r, r.Shard.Evict("f")) },
		func(r *rig) { r.store.Set("f", "new"); r.Origin.Changed("f", true) },
	} {
		run(t, policies.Origin{}, func(r *rig) {
			r.late("get", func() { r.want("the pin", r.Shard.Pin(r.Context(), "f"), nil) }, func() { meanwhile(r) })
			r.want("pinned and cached", status(r), []any{true, true})
		})
	}
}
