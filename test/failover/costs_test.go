package failover_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"runtime"
	"sync"
	"testing"
	"testing/synctest"
	"time"
	"weak"

	"github.com/tiercache/tiercache"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
)

func keepFor(d time.Duration) func(*policies.Config) {
	return func(cfg *policies.Config) { cfg.Tier3.StaleCommitRetention = policies.Duration(d) }
}

func TestCostDoesNotGrowWithHistory(t *testing.T) {
	commits := 1500
	if kit.Long() {
		commits = 10_000
	}
	inCluster(t, func(c cluster) {
		a, b := c.start(keepFor(24*time.Hour)), c.start(keepFor(24*time.Hour))
		a.put("old", "a")
		for range commits {
			a.commit("a", "old")
		}
		c.set(manifest(1), []byte("rot"))
		c.atMost("requests of a first Recover, and a read", b.cost(func() { b.recovers("a old=a") }), 5)
		for range 2 {
			c.atMost("requests of an idle Recover", b.cost(func() { b.recovers("a old=a") }), 3)
			b.restart()
		}
		c.atMost("objects listed", b.listed.Load(), 6)

		b.put("new", "b")
		c.set("s/unseen", []byte("x"))
		c.atMost("requests of the first Commit, with the proof and the look for a backlog", b.cost(func() { b.commit("b", "old", "new", "unseen") }), 6+2+1+1)
		c.atMost("requests of the next", b.cost(func() { b.commit("b", "old", "new") }), 6)
		c.atMost("requests to follow it", a.cost(func() { a.recovers("b new=b old=a") }), 4+1)
		b.remove("unseen")
		b.put("g", "b")
		c.atMost("requests of a Remove", b.cost(func() { b.remove("g") }), 11)
		c.atMost("objects on the board", int64(len(c.keys(boardDir))), 3)
	})
}

func TestIdleRecoverWarmsOnlyForANewWorkingSet(t *testing.T) {
	inCluster(t, func(c cluster) {
		a, replica := c.start(), c.start()
		a.put("f", "data")
		_, err := a.read("f")
		kit.Check(c, err)
		a.commit("1", "f")
		downloads := func() int64 {
			before := replica.Stats().Tier2.Promotions
			_, err := replica.Recover(c.Context())
			kit.Check(c, err)
			kit.Check(c, replica.WaitWarm(c.Context()))
			kit.Check(c, replica.cache.Sync(c.Context()))
			kit.Check(c, replica.Evict("f"))
			return replica.Stats().Tier2.Promotions - before
		}
		got := fmt.Sprint(downloads(), downloads())
		kit.Check(c, a.SaveWorkingSet(c.Context()))
		got += fmt.Sprint(" ", downloads(), downloads())
		if got != "1 0 1 0" {
			c.Errorf("blocks warmed by each Recover: %s", got)
		}
	})
}

func TestRetentionHoldsUpNoCommitAndSparesWhatThatNames(t *testing.T) {
	for _, pause := range []string{"before list " + commitsDir, "after stat s/f"} {
		inCluster(t, func(c cluster) {
			a := c.start()
			a.put("f", "a")
			a.commit("1", "f")
			a.commit("2")
			a.once(pause, func() { a.commit("3", "f") })
			a.retain()
			c.start().recovers("3 f=a")
			c.atMost("manifests", int64(len(c.keys(commitsDir))), 2)
		})
	}
}

func TestRetentionThatIsCutShortHasMadeProgress(t *testing.T) {
	const commits = 200
	history := func(a *peer) {
		for i := range commits {
			a.put(fmt.Sprintf("f%03d", i), "a")
			a.commit("a", fmt.Sprintf("f%03d", i))
		}
	}
	inCluster(t, func(c cluster) {
		a := c.start()
		history(a)
		ctx, cancel := context.WithCancel(c.Context())
		defer cancel()
		a.once("before delete s/f150", cancel)
		_ = a.cache.RunLifecycle(ctx)
		synctest.Wait()
		c.atMost("manifests after a run that was ended", int64(len(c.keys(commitsDir))), commits/2)
	})
	inCluster(t, func(c cluster) {
		a, b := c.start(), c.start()
		history(a)
		a.once("before list "+commitsDir, func() {
			b.recovers("a f199=a")
			b.commit("b")
		})
		a.retain()
		a.recovers("b")
		a.commit("c")
		c.atMost("requests to find what is stale, after losing the shard during a run", a.cost(func() {
			generations, _, err := a.StaleCommits(c.Context(), 0)
			if err != nil || len(generations) != commits+1 {
				c.Errorf("%d commits are stale: %v", len(generations), err)
			}
		}), commits+20) // one to check each file, and none to read its commit again
	})
}

// shortJob makes one commit on a new node, which it then closes. It returns how many requests that took.
func (c cluster) shortJob(plain bool, schedule string) int64 {
	p := c.start(func(cfg *policies.Config) {
		cfg.Lifecycle.Schedule, cfg.Tier3.StaleCommitRetention = schedule, policies.Duration(time.Hour)
	})
	p.slow.Store(true)
	if plain {
		old, err := p.Recover(c.Context())
		if !errors.Is(err, fs.ErrNotExist) {
			kit.Check(c, err)
		}
		name := fmt.Sprint("f", old.Generation)
		p.put(name, "a")
		p.commit("", name)
	} else {
		primary, err := p.Acquire(c.Context())
		kit.Check(c, err)
		w, err := primary.Create(c.Context(), "new")
		kit.Check(c, err)
		kit.Check(c, errors.Join(w.Close(), primary.Rename(c.Context(), "new", "f")))
		_, err = primary.Commit(c.Context())
		kit.Check(c, errors.Join(err, primary.Close()))
	}
	kit.Check(c, p.cache.Close())
	return p.requests.Load()
}

func TestWritersThatNeverSeeALifecycleRunStillPrune(t *testing.T) {
	const jobs, anHour = 60, 12
	for _, plain := range []bool{false, true} {
		cost := map[string]int64{}
		for schedule, want := range map[string][2]int{"@every 10s": {anHour, anHour*4/3 + 2}, "@yearly": {jobs, jobs}} {
			inCluster(t, func(c cluster) {
				for range jobs {
					time.Sleep(time.Hour / anHour)
					cost[schedule] += c.shortJob(plain, schedule)
				}
				if kept := len(c.keys(commitsDir)); kept < want[0] || kept > want[1] {
					c.Errorf("%s: %d commits are kept, want %d to %d", schedule, kept, want[0], want[1])
				}
			})
		}
		if extra := (cost["@every 10s"] - cost["@yearly"]) / jobs; extra >= 2*anHour {
			t.Errorf("retention costs each job %d requests, which is as much as reading every manifest", extra)
		}
	}
}

// behind returns a node whose first commit will find that retention has been missed.
func (c cluster) behind() *peer {
	c.shortJob(true, "@yearly")
	c.shortJob(true, "@yearly")
	time.Sleep(time.Minute)
	p := c.start(func(cfg *policies.Config) { cfg.Lifecycle.Schedule = "@every 10s" })
	p.recovers(" f1=a")
	return p
}

func TestOnlyCloseWaitsForRetentionAndNotForGood(t *testing.T) {
	for want, end := range map[time.Duration]func(*peer) error{
		5 * time.Minute: func(p *peer) error { return p.cache.Close() },
		0:               func(p *peer) error { return p.Drop(p.c.Context()) },
	} {
		inCluster(t, func(c cluster) {
			p := c.behind()
			p.hang.Store(new("delete s/f0"))
			p.commit("")
			began := time.Now()
			kit.Check(c, end(p))
			if waited := time.Since(began); waited < want || waited > want+5*time.Second {
				c.Errorf("it took %v, want %v", waited, want)
			}
		})
	}
}

func TestMissedRetentionIsMadeUpAsItIsConfiguredThen(t *testing.T) {
	for want, change := range map[int]func(*policies.Config){1: func(*policies.Config) {}, 3: keepFor(time.Hour)} {
		inCluster(t, func(c cluster) {
			p := c.behind()
			p.once("before list "+commitsDir, func() {
				change(&p.cfg)
				kit.Check(c, p.cache.Reload(p.cfg))
			})
			p.commit("")
			kit.Check(c, p.cache.Close())
			if kept := len(c.keys(commitsDir)); kept != want {
				c.Errorf("%d commits are kept, want %d", kept, want)
			}
		})
	}
}

func TestAFileThatRetentionTookIsNotTakenForItsSuccessor(t *testing.T) {
	inCluster(t, func(c cluster) {
		a := c.start()
		a.put("f", "a")
		a.commit("1", "f")
		a.commit("2")
		a.retain()
		c.start().put("f", "b")
		_, err := a.Commit(c.Context(), []string{"f"})
		c.wantError(err, tiercache.ErrCommitConflict)
	})
}

func TestDamagedManifestHoldsRetentionBackOnlyUntilItsTime(t *testing.T) {
	inCluster(t, func(c cluster) {
		a := c.start(keepFor(time.Hour))
		a.commit("1")
		a.commit("2")
		c.set(manifest(2), []byte("rot"))
		time.Sleep(time.Hour)
		a.commit("3")
		_, _, err := a.StaleCommits(c.Context(), time.Hour)
		c.wantError(err, tiercache.ErrCorrupt)
		time.Sleep(time.Hour)
		a.retain()
		c.atMost("manifests", int64(len(c.keys(commitsDir))), 1)
	})
}

func TestNoticeOfAFailedDeletionStaysWhileThatMayLand(t *testing.T) {
	inCluster(t, func(c cluster) {
		a := c.start()
		a.commit("1")
		a.put("f", "a")
		ctx, cancel := context.WithCancel(c.Context())
		a.once("before delete s/f", cancel)
		c.wantError(a.Remove(ctx, "f"), context.Canceled)
		c.wantError(a.try("2", "f"), tiercache.ErrCommitConflict)
		a.remove("f")
		time.Sleep(time.Second)
		a.put("f", "a") // which has the same ETag
		c.wantError(a.try("2", "f"), tiercache.ErrCommitConflict)
		time.Sleep(15 * time.Minute)
		a.commit("2", "f")
		a.put("g", "a")
		a.remove("g")
		c.atMost("objects on the board", int64(len(c.keys(boardDir))), 3)
	})
}

func TestClosedShardDeletesNothingMore(t *testing.T) {
	c := cluster{t, newBucket()} // on the real clock, for Close waits on a lock
	a := c.start()
	a.put("f", "a")
	a.put("g", "a")
	a.commit("1", "f", "g")
	a.commit("2")
	var closing sync.WaitGroup
	var atClose int
	a.once("before delete s/f", func() {
		closing.Go(func() {
			_ = a.Close()
			atClose = c.clone().changes
		})
		kit.Eventually(t, "Close to begin", func() bool { return a.Evict("g") != nil })
	})
	a.retain()
	closing.Wait()
	c.atMost("changes after Close returned", int64(c.clone().changes-atClose), 0)
}

func TestDroppedShardLeavesOnlyItsCounts(t *testing.T) {
	inCluster(t, func(c cluster) {
		a := c.start()
		a.put("f", "a")
		a.commit("1", "f")
		a.recovers("1 f=a")
		before, handle := a.cache.Stats(), weak.Make(a.Shard)
		stale := a.Shard
		kit.Check(c, a.Drop(c.Context()))
		c.atMost("shards", int64(len(a.cache.Shards())), 0)
		after := a.cache.Stats()
		if after.Tier3.Requests != before.Tier3.Requests || after.Tier2.Hits != before.Tier2.Hits || after.Tier3.Files != 0 {
			c.Errorf("the node's stats went from %+v to %+v", before, after)
		}

		a.Shard, _ = a.cache.Shard("o", "s")
		c.atMost("requests counted in the new shard", a.Stats().Tier3.Requests, 0)
		a.recovers("1 f=a")
		kit.Check(c, stale.Drop(c.Context()))
		a.commit("2", "f")
		synctest.Wait()
		runtime.GC()
		if handle.Value() != nil {
			c.Error("the dropped shard is still on the heap")
		}
	})
}
