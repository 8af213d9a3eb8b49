package catalog_test

import (
	"context"
	"errors"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/internal/engine/catalog"
	"github.com/tiercache/tiercache/internal/engine/enginetest"
	"github.com/tiercache/tiercache/internal/engine/fetch"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/remote"
)

func TestAListingIsTrustedForItsTime(t *testing.T) {
	run(t, time.Minute, []string{"d/a"}, func(r *rig) {
		r.want("first", r.ls("d"), "a:3")
		r.store.Set("d/b", "b")
		r.want("a new name, at once", r.stat("d/b"), "missing")
		r.want("requests", r.requests(func() { r.want("within list_ttl", r.ls("d"), "a:3") }), [3]int{})
		r.store.Set("d/c", "c")
		time.Sleep(time.Second)
		r.want("a new name, after missing_ttl", r.stat("d/b"), 1)
		r.want("what that has shown", r.ls("d"), "a:3 b:1")
		time.Sleep(time.Minute)
		r.want("after list_ttl", r.ls("d"), "a:3 b:1 c:1")
	})
}

func TestAListingRevalidatesItsFiles(t *testing.T) {
	run(t, time.Second, []string{"cached", "new"}, func(r *rig) {
		r.cat("cached")
		time.Sleep(time.Hour)
		r.ls("")
		time.Sleep(30 * time.Second)
		r.want("requests", r.requests(func() { r.want("files", r.stat("new")+r.cat("new")+r.cat("cached"), "3newcached") }), [3]int{0, 1, 0})
		time.Sleep(30 * time.Second)
		r.want("requests after revalidate", r.requests(func() { r.cat("cached") }), [3]int{1, 0, 0})
	})
}

func TestWhateverLearnsOfAVersionTellsTheOthers(t *testing.T) {
	run(t, time.Hour, []string{"changed", "d/e/gone", "gone", "unread"}, func(r *rig) {
		for _, key := range []string{"changed", "d/e/gone", "gone"} {
			r.cat(key)
			kit.Check(r, r.store.Delete(r.Context(), key))
		}
		r.store.Set("changed", "2")
		r.want("the listing", r.ls(""), "changed:1 unread:6")
		r.restart()
		r.want("opens after it", []string{r.cat("changed"), r.cat("gone"), r.cat("d/e/gone")}, "[2 missing missing]")

		r.store.Set("unread", "2")
		r.want("a read", r.cat("unread"), outcome(remote.ErrChanged))
		r.want("the listing after it", r.ls(""), "changed:1 unread:1")

		r.store.Set("changed", "third")
		time.Sleep(time.Minute)
		r.want("an open", r.cat("changed"), "third")
		r.want("requests", r.requests(func() { r.want("the listing after it", r.ls(""), "changed:5 unread:1") }), [3]int{})
	})
}

func TestOwnWritesAndDeletesShowAtOnce(t *testing.T) {
	run(t, time.Hour, []string{"a/b/f", "top"}, func(r *rig) {
		r.walk("", func(string) {})
		r.want("before", r.stat("x")+r.stat("x/y"), "missingmissing")
		kit.Check(r, r.Write(r.Context(), "x/y/f", []byte("new")))
		r.remove("a/b/f")
		for range 2 {
			r.want("stats", []string{r.stat("x"), r.stat("x/y/f"), r.stat("a"), r.stat("a/b"), r.stat("a/b/f")}, "[directory 3 missing missing missing]")
			r.want("listings", []string{r.ls(""), r.ls("x"), r.ls("a")}, "[top:3 x/ y/ missing]")
			r.restart()
		}
	})
}

func TestAListingUnderWayUndoesNoWriteOrDelete(t *testing.T) {
	run(t, time.Hour, []string{"d/old", "d/other"}, func(r *rig) {
		r.want("the listing", r.held("list", func() string { return r.ls("d") }, func() {
			r.remove("d/old")
			kit.Check(r, r.Write(r.Context(), "d/new", []byte("new")))
		}), "new:3 other:7")
		r.want("an open", r.cat("d/old"), "missing")
	})
}

func TestDirectoriesComeAndGoWithTheirContents(t *testing.T) {
	run(t, time.Second, []string{"both", "both/f", "marked/f", "d/e/f"}, func(r *rig) {
		r.store.Set("marked", "")
		r.store.Set("empty", "")
		for range 2 { // by look-ups, and then from the listing
			r.want("stats", []string{r.stat("both"), r.stat("marked"), r.stat("empty"), r.stat("d")}, "[4 directory 0 directory]")
			r.want("the listing", r.ls(""), "both:4 d/ empty:0 marked/")
		}
		kit.Check(r, r.store.Delete(r.Context(), "d/e/f"))
		time.Sleep(time.Second)
		r.want("emptied", r.stat("d"), "missing")
		r.store.Set("d/g", "g")
		time.Sleep(time.Second)
		r.want("filled again", r.stat("d")+" "+r.ls("d"), "directory g:1")
	})
}

func TestAnyNameMayBeADirectoryWhereNoneCanBeListed(t *testing.T) {
	run(t, time.Second, []string{"d/f"}, func(r *rig) {
		r.store.OnReply(func(_ context.Context, op, _ string) error {
			return map[string]error{"list": errors.ErrUnsupported}[op]
		})
		r.want("on the way to a file", r.stat("d")+" "+r.cat("d/f"), "directory d/f")
		r.want("that one, opened", r.Tree.Presumed("d"), nil)
		r.want("another", r.stat("typo")+" "+outcome(r.Tree.Presumed("typo")), "directory missing")
	})
}

func TestAKnownTreeCostsOneWaitWhileTheOriginIsDown(t *testing.T) {
	for name, fault := range map[string]func(*rig){
		"silent": func(r *rig) { r.answerAfter(time.Hour) },
		"failing": func(r *rig) {
			r.store.OnReply(func(context.Context, string, string) error { return errors.New("503") })
		},
	} {
		t.Run(name, func(t *testing.T) {
			run(t, time.Second, keys("d%03d/e/f", 300), func(r *rig) {
				read := func(key string) { r.want(key, r.stat(key[:4])+r.stat(key)+r.cat(key), "directory8"+key) }
				r.walk("", read)
				time.Sleep(time.Hour)
				fault(r)
				r.restart()
				cost := r.requests(func() { r.atMost("milliseconds", milliseconds(func() { r.walk("", read) }), 1000) })
				r.atMost("requests", cost[0]+cost[2], 250)
				r.want("a name that the listing lacks", r.stat("unknown"), "missing")
				r.want("one in a directory that was never listed is an error", strings.HasPrefix(r.stat("unknown/f"), "error"), true)

				r.answerAfter(latency)
				r.store.Set("d000/e/g", "g")
				time.Sleep(time.Minute)
				r.want("once it is back", r.ls("d000/e"), "f:8 g:1")
			})
		})
	}
}

func TestALargeDirectoryCostsItsPages(t *testing.T) {
	all := keys("d/%05d", 20_000)
	run(t, time.Second, all, func(r *rig) {
		r.want("requests to find that it is one", r.requests(func() { r.stat("d") }), [3]int{1, 0, 1})
		cost := r.requests(func() {
			r.walk("d", func(key string) {
				time.Sleep(10 * time.Millisecond) // so that it takes three times revalidate
				r.want(key, r.stat(key), 7)
			})
		})
		r.atMost("look-ups", cost[0], 200)
		r.atMost("pages", cost[2], 4*20)
	})
}

func TestListingsStayWithinTheirCapacity(t *testing.T) {
	run(t, time.Hour, append(keys("d%02d/f", 50), keys("large/%04d", 2000)...), func(r *rig) {
		const capacity = 10 << 10
		r.Tree.Configure(capacity, map[string]uint32{"o": 1})
		err := r.Tree.Fill(r.Context(), "", func(string, *catalog.Listing, error) {})
		r.want("filling", err, catalog.ErrTooLarge)
		r.ls("d07")
		r.ls("large")
		r.want("requests for the last two", r.requests(func() { r.ls("large"); r.ls("d07") }), [3]int{})
		kit.Check(r, r.Keeper.Sync())
		saved, err := r.Keeper.Index.Listings()
		kit.Check(r, err)
		var size int
		for _, l := range saved {
			size += len(l.Summary) + len(l.Names)
		}
		r.atMost("listings in the index", int64(len(saved)), capacity/512)
		r.atMost("their bytes", int64(size), capacity)
	})
}

func TestListingsOfAnotherStoreAreDropped(t *testing.T) {
	run(t, time.Hour, []string{"f"}, func(r *rig) {
		r.ls("")
		r.restart()
		r.want("requests after a restart", r.requests(func() { r.ls("") }), [3]int{})
		r.Tree.Configure(1<<20, map[string]uint32{"o": 2})
		r.want("requests after a change", r.requests(func() { r.ls("") }), [3]int{0, 0, 1})
	})
}

func TestAnOpenMakesSureOfAFileThatIsCachedInPart(t *testing.T) {
	run(t, time.Hour, nil, func(r *rig) {
		r.store.Set("f", strings.Repeat("1", 2*fetch.SmallFile))
		_, err := r.Read(r.Context(), "f", 0, enginetest.Block)
		kit.Check(r, err)
		r.store.Set("f", "2")
		time.Sleep(time.Second)
		h, err := r.Shard.Open(r.Context(), "f", engine.OpenOptions{})
		kit.Check(r, err)
		defer h.Close()
		r.want("confirming", h.Validate(r.Context()), remote.ErrChanged)
		r.want("the next open", r.cat("f"), 2)
	})
}

// held runs work with the origin's answer to one op made up, and held back until work is over.
func (r *rig) held(op string, ask func() string, work func()) string {
	var taken atomic.Bool
	release, answer := make(chan struct{}), make(chan string)
	r.store.OnReply(func(_ context.Context, asked, _ string) error {
		if asked == op && !taken.Swap(true) {
			<-release
		}
		return nil
	})
	go func() { answer <- ask() }()
	time.Sleep(time.Millisecond)
	work()
	close(release)
	return <-answer
}

func TestALateLookUpUndoesNoListing(t *testing.T) {
	run(t, time.Hour, nil, func(r *rig) {
		r.held("stat", func() string { return r.cat("f") }, func() {
			r.store.Set("f", "new")
			r.ls("")
		})
		r.want("afterwards", r.ls("")+" "+r.cat("f"), "f:3 new")
	})
}

func TestATreeThatThisNodeEmptiesGoes(t *testing.T) {
	run(t, time.Hour, []string{"p/x/f", "p/y/g", "q/f"}, func(r *rig) {
		r.ls("")
		r.walk("p", func(string) {})
		r.remove("p/x/f")
		r.remove("p/y/g")
		r.want("after two deletes", r.ls(""), "q/")
		r.held("list", func() string { return r.ls("q") }, func() { r.remove("q/f") })
		r.want("after one during its listing", r.stat("q"), "missing")
	})
}

func TestAListingWeakensNoRemove(t *testing.T) {
	run(t, time.Hour, []string{"a", "b", "c", "d"}, func(r *rig) {
		shard := r.NewShard(r.Origin, r.Counters)
		r.cat("c")
		r.store.Set("c", "a rival's")
		r.ls("")
		r.requests(func() { r.cat("a"); r.cat("b") })
		r.want("of a file that a run came by", errors.Is(shard.Remove(r.Context(), "c"), remote.ErrChanged), true)

		r.store.Set("e", "e")
		_, err := r.Tree.Refresh(r.Context(), "")
		kit.Check(r, err)
		_, _ = shard.Recover(r.Context())
		time.Sleep(time.Millisecond)
		r.cat("e")
		r.store.Set("e", "a rival's")
		r.want("of one that was listed before a recovery", errors.Is(shard.Remove(r.Context(), "e"), remote.ErrChanged), true)
	})
}
