package failover_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tiercache/tiercache"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
)

// follow returns a replica, and its first snapshot.
func (p *peer) follow() (*tiercache.Replica, *tiercache.Snapshot) {
	p.c.Helper()
	r, err := p.Follow(p.c.Context())
	kit.Check(p.c, err)
	return r, p.next(r)
}

func (p *peer) next(r *tiercache.Replica) *tiercache.Snapshot {
	p.c.Helper()
	ctx, cancel := context.WithTimeout(p.c.Context(), time.Minute)
	defer cancel()
	snapshot, err := r.Next(ctx)
	kit.Check(p.c, err)
	kit.Check(p.c, errors.Join(p.WaitWarm(ctx), p.cache.Sync(ctx)))
	return snapshot
}

func (p *peer) generations() (all []int64) {
	p.c.Helper()
	commits, err := p.Commits(p.c.Context())
	kit.Check(p.c, err)
	for _, commit := range commits {
		all = append(all, commit.Generation)
	}
	return all
}

func noCaching(cfg *policies.Config) { cfg.Rules = []policies.Rule{{Match: "**", Cache: new(false)}} }

func TestAReplicaWarmsWhatIsNewAndLetsGoOfWhatHasLeft(t *testing.T) {
	inCluster(t, func(c cluster) {
		p := c.start().acquire()
		b := c.start(func(cfg *policies.Config) { cfg.Rules = []policies.Rule{{Match: "o/s/*.tip", Pin: true}} })
		p.put("stays", "12345")
		p.put("goes.tip", "1")
		p.put("replaced", "old")
		p.commit("1")
		r, first := b.follow()
		c.same("the first step", [][]string{first.Added, first.Removed}, "[[goes.tip replaced stays] []]")
		kit.Check(c, b.Evict("stays"))

		p.remove("goes.tip")
		p.replace("replaced", "newer!!")
		second := b.next(r)
		c.same("the second", [][]string{second.Added, second.Removed}, "[[replaced] [goes.tip]]")
		c.same("bytes warmed", b.Stats().Recovery.DoneBytes, "7")
		c.same("pinned while the first is open", b.Stats().Tier2.PinnedBytes, "1")
		c.reads(first, "replaced", "old")
		kit.Check(c, first.Close())
		c.same("pinned bytes, and blocks", []int64{b.Stats().Tier2.PinnedBytes, b.Stats().Tier2.Blocks}, "[0 1]")
		c.same("role and generation", fmt.Sprint(b.Stats().Commits.Role, " ", b.Stats().Commits.Generation), "replica 2")
	})
}

func TestAReplicaFindsTheNewestCommitAfterPruningOrAnOutage(t *testing.T) {
	inCluster(t, func(c cluster) {
		a, b := c.start(), c.start()
		p := a.acquire()
		time.AfterFunc(time.Second, func() { p.replace("f", "1") })
		r, first := b.follow()
		p.replace("f", "2")
		p.replace("f", "3")
		a.retain()
		c.same("generations", a.generations(), "[1 3]")
		b.down.Store(true)
		time.AfterFunc(10*time.Second, func() { b.down.Store(false) })
		c.reads(b.next(r), "f", "3")
		c.reads(first, "f", "1")

		a.once("before delete "+boardDir, func() { a.down.Store(true) }) // it dies before it has tidied up
		p.replace("f", "4")
		c.reads(b.next(r), "f", "4")
	})
}

func TestALeaseLastsWhileItsReaderLives(t *testing.T) {
	inCluster(t, func(c cluster) {
		a, b := c.start(), c.start(noCaching)
		p := a.acquire()
		p.replace("f", "1")
		_, snapshot := b.follow()
		p.replace("f", "2")
		time.Sleep(25 * time.Minute)
		a.retain()
		c.reads(snapshot, "f", "1")
		c.same("leases, and garbage", []int64{int64(len(c.keys(leasesDir))), a.Stats().Commits.GarbageBytes}, "[1 1]")

		b.down.Store(true)
		time.Sleep(11 * time.Minute)
		a.retain()
		c.same("files, leases and garbage", fmt.Sprint(c.stored(), c.keys(leasesDir), a.Stats().Commits.GarbageBytes), "[2] [] 0")
	})
}

func TestAReaderThatMayNotWriteIsToldThatItHasNoLease(t *testing.T) {
	inCluster(t, func(c cluster) {
		c.start().acquire().replace("f", "1")
		changes := c.clone().changes
		_, snapshot := c.start(func(cfg *policies.Config) { cfg.Origins["o"] = policies.Origin{} }).follow()
		c.reads(snapshot, "f", "1")
		c.same("leased, and changes", fmt.Sprint(snapshot.Leased, c.clone().changes-changes), "false 0")
	})
}

// Whichever comes first, the reader gets a whole snapshot or none.
func TestASnapshotAndRetentionThatOverlap(t *testing.T) {
	for pause, whole := range map[string]bool{"before put " + boardDir + "/deleting-": true, "before delete " + filesDir: false} {
		inCluster(t, func(c cluster) {
			a, b := c.start(), c.start(noCaching)
			p := a.acquire()
			p.replace("f", "1")
			p.replace("f", "2")
			var snapshot *tiercache.Snapshot
			var err error
			a.once(pause, func() { snapshot, err = b.Snapshot(c.Context(), 1) })
			a.retain()
			if !whole {
				c.wantError(err, fs.ErrNotExist)
				return
			}
			kit.Check(c, err)
			c.reads(snapshot, "f", "1")
		})
	}
}

func TestARetainedCommitCanBeRestored(t *testing.T) {
	inCluster(t, func(c cluster) {
		a, b := c.start(), c.start()
		p := a.acquire()
		p.replace("f", "1")
		p.replace("f", "2")
		snapshot, err := b.Snapshot(c.Context(), 1)
		kit.Check(c, err)
		p.put("uncommitted", "x")
		kit.Check(c, errors.Join(p.Restore(c.Context(), snapshot), snapshot.Close()))
		a.retain()
		p.commit("3")
		a.retain()
		c.start().recovers("3 f=1")
		c.same("files and generations", fmt.Sprint(c.stored(), a.generations()), "[1] [3]")
		_, err = a.Snapshot(c.Context(), 1)
		c.wantError(err, fs.ErrNotExist)
		c.wantError(p.Restore(c.Context(), snapshot), fs.ErrClosed)
	})
}

func TestARestoredFileThatHasBeenDeletedIsNotCommitted(t *testing.T) {
	inCluster(t, func(c cluster) {
		a, b := c.start(), c.start()
		p := a.acquire()
		p.replace("f", "1")
		p.replace("f", "2")
		snapshot, err := b.Snapshot(c.Context(), 1)
		kit.Check(c, err)
		c.wipe(leasesDir) // as if its reader had been paused for long
		a.retain()
		kit.Check(c, p.Restore(c.Context(), snapshot))
		c.wantError(p.try("3"), fs.ErrNotExist)
		c.start().recovers("2 f=2")
	})
}

func TestRetentionTakesWhatPrimariesLeftAndSparesWhatMayBeCommitted(t *testing.T) {
	inCluster(t, func(c cluster) {
		a, b := c.start(noCaching), c.start(noCaching)
		old := a.acquire()
		old.replace("kept", "kept")
		old.put("left", "left")
		synctest.Wait()
		p := b.acquire()
		old.put("late", "late")
		for _, name := range []string{"live", "removed", "open"} {
			p.put(name, name)
		}
		f, err := p.Open(c.Context(), "open")
		kit.Check(c, err)
		synctest.Wait()
		p.remove("removed")
		p.remove("open")
		a.retain()
		c.same("files after the old primary's run", c.stored(), "[kept late left live open removed]")
		b.retain()
		c.same("files after the new one's", c.stored(), "[kept live open]")
		kit.Check(c, f.Close())
		b.once("before put "+commitsDir, func() {
			p.remove("live")
			b.retain()
		})
		p.commit("2")
		c.same("files", c.stored(), "[kept live]")
	})
}

func TestRetentionSparesAFileThatIsOpenAndEndsThePinsOfOthers(t *testing.T) {
	inCluster(t, func(c cluster) {
		a := c.start()
		a.put("open", "o")
		a.commit("1", "open")
		f, err := a.Open(c.Context(), "open")
		kit.Check(c, err)
		a.put("pinned", "p")
		kit.Check(c, a.Pin(c.Context(), "pinned"))
		a.commit("2", "pinned")
		a.commit("3")
		kit.Check(c, a.Evict("open"))
		a.retain()
		c.same("files", c.keys("s"), "[s/open]")
		kit.Check(c, f.Close())
		a.retain()
		c.same("files", c.keys("s"), "[]")
		a.put("pinned", "again")
		c.same("pinned bytes", a.Stats().Tier2.PinnedBytes, "0")
	})
}

func TestRetentionWorksOnShardsAndFilesAtOnce(t *testing.T) {
	inCluster(t, func(c cluster) {
		a := c.start(func(cfg *policies.Config) {
			cfg.Rules = []policies.Rule{{Match: "o/archive/**", StaleCommitRetention: policies.Never}}
		})
		for _, prefix := range []string{"s", "t", "u", "v", "archive"} {
			var err error
			a.Shard, err = a.cache.Shard("o", prefix)
			kit.Check(c, err)
			p := a.acquire()
			for i := range 64 {
				p.put(fmt.Sprint(i), "x")
			}
			p.commit("1")
			for _, name := range p.List() {
				p.remove(name)
			}
			p.commit("2")
		}
		a.slow.Store(true)
		c.atMost("trips to delete 256 files", trips(a.retain), 30)
		c.same("files of one shard, and the archive's generations", fmt.Sprint(c.stored(), a.generations()), "[] [1 2]")
	})
}

func TestFilesGoOnceAnOlderCommitIsNoLongerHeld(t *testing.T) {
	inCluster(t, func(c cluster) {
		a, b := c.start(), c.start(noCaching)
		p := a.acquire()
		p.replace("f", "1")
		_, first := b.follow()
		p.commit("2")
		p.replace("f", "3")
		var late *tiercache.Snapshot
		a.once("before delete "+manifest(2), func() { late, _ = b.Snapshot(c.Context(), 2) })
		a.retain()
		kit.Check(c, first.Close())
		a.restart()
		a.retain()
		c.reads(late, "f", "1") // its lease came too late for its manifest
		kit.Check(c, late.Close())
		a.retain()
		c.same("files", c.stored(), "[3]")
	})
}

func TestAReplicaThatNeverWaitsLongStillCatchesUp(t *testing.T) {
	inCluster(t, func(c cluster) {
		a, b := c.start(), c.start()
		p := a.acquire()
		p.replace("f", "1")
		r, _ := b.follow()
		p.replace("f", "2")
		p.replace("f", "3")
		a.retain()
		var found []int64
		for range 3 {
			ctx, cancel := context.WithTimeout(c.Context(), time.Millisecond)
			if snapshot, err := r.Next(ctx); err == nil {
				found = append(found, snapshot.Commit.Generation)
			}
			cancel()
		}
		c.same("generations found", found, "[3]")
	})
}

func TestAReplicaHidesNoConflictFromAWriterOnItsNode(t *testing.T) {
	inCluster(t, func(c cluster) {
		a, b := c.start(), c.start()
		a.commit("1")
		b.recovers("1")
		b.commit("2")
		a.follow()
		c.wantError(a.try("3"), tiercache.ErrCommitConflict)
		a.recovers("2")
		a.commit("3")
	})
}

func TestCollectionSparesWhatIsCommittedDuringItsSearch(t *testing.T) {
	inCluster(t, func(c cluster) {
		a := c.start(keepFor(time.Hour))
		p := a.acquire()
		p.commit("1")
		a.once("before list "+filesDir, func() {
			p.replace("f", "2")
			p.replace("f", "3")
		})
		a.retain()
		c.same("files", c.stored(), "[2 3]")
	})
}

// A listing goes by name, so with several pages it could otherwise pass the new lease's place too early, and the old one's too late.
func TestARenewedLeaseSortsAfterTheLast(t *testing.T) {
	inCluster(t, func(c cluster) {
		a := c.start()
		a.commit("1")
		snapshot, err := a.Snapshot(c.Context(), tiercache.Newest)
		kit.Check(c, err)
		defer snapshot.Close()
		var last string
		for range 20 {
			synctest.Wait()
			leases := c.keys(leasesDir)
			if len(leases) != 1 || leases[0] <= last {
				c.Fatalf("after %q come %q", last, leases)
			}
			last = leases[0]
			time.Sleep(time.Duration(a.cfg.Tier3.Lease) / 2)
		}
	})
}
