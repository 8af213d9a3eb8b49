package failover_test

import (
	"io/fs"
	"testing"

	"github.com/tiercache/tiercache"
	kit "github.com/tiercache/tiercache/internal/testkit"
)

// pauses are the points of a commit of generation 2, with the new file f, at which a rival may act.
var pauses = []string{
	"before list " + boardDir, "after stat s/f", "before put " + manifest(2), "after put " + manifest(2),
	"before put " + boardDir + "/commit-", "after put " + boardDir + "/commit-",
}

func TestCommitIsWholeOrAConflictWhereverItsFileIsReplaced(t *testing.T) {
	for _, pause := range pauses {
		inCluster(t, func(c cluster) {
			a, b := c.start(), c.start()
			a.commit("1")
			a.put("f", "a")
			b.recovers("1")
			var removal error
			a.once(pause, func() {
				if removal = b.Remove(c.Context(), "f"); removal == nil {
					b.put("f", "b")
				}
			})
			err := a.try("2", "f")
			if err == nil {
				c.wantError(removal, tiercache.ErrCommitConflict)
				c.start().recovers("2 f=a")
				return
			}
			c.wantError(err, tiercache.ErrCommitConflict)
			c.start().recovers("1")
			b.commit("2 of b", "f")
			c.wantError(a.Remove(c.Context(), "f"), tiercache.ErrChanged)
			c.start().recovers("2 of b f=b")
		})
	}
}

func TestCommitNamesWhatWasWrittenThoughAnotherVersionWasReadSince(t *testing.T) {
	inCluster(t, func(c cluster) {
		a := c.start()
		a.put("f", "a")
		c.set("s/f", []byte("another's"))
		kit.Check(c, a.Evict("f"))
		_, err := a.read("f")
		kit.Check(c, err)
		c.wantError(a.try("1", "f"), tiercache.ErrCommitConflict)
	})
}

func TestFileCannotBeAddedWhileItIsBeingDeleted(t *testing.T) {
	for _, deletion := range []func(a *peer){(*peer).retain, func(a *peer) { a.remove("old") }} {
		inCluster(t, func(c cluster) {
			a, b := c.start(), c.start()
			a.put("old", "a")
			a.commit("1", "old")
			a.commit("2")
			var err error
			a.once("before delete s/old", func() {
				b.recovers("2")
				b.commit("3")
				err = b.try("4", "old")
			})
			deletion(a)
			c.wantError(err, tiercache.ErrCommitConflict)
			b.put("old", "b")
			b.commit("4", "old")
		})
	}
}

func TestDeposedWriterRemovesItsOwnFilesButNoneThatIsCommitted(t *testing.T) {
	inCluster(t, func(c cluster) {
		a, b := c.start(), c.start()
		a.put("old", "a")
		a.commit("1", "old")
		a.commit("2")
		a.put("adopted", "a")
		a.put("own", "a")
		b.recovers("2")
		b.commit("3", "adopted", "old")
		a.retain()
		a.remove("own")
		for range 2 {
			c.wantError(a.Remove(c.Context(), "adopted"), tiercache.ErrCommitConflict)
			a.recovers("3 adopted=a old=a")
		}
		c.wantError(c.start().Remove(c.Context(), "old"), tiercache.ErrCommitConflict)
		c.start().recovers("3 adopted=a old=a")
		c.atMost("files", int64(len(c.keys("s"))), 2)
	})
}

func TestAnswerIsTrueThoughTheGenerationHasBeenPruned(t *testing.T) {
	for pause, stands := range map[string]bool{"before put " + manifest(2): false, "after put " + manifest(2): true} {
		inCluster(t, func(c cluster) {
			a, b := c.start(), c.start()
			a.commit("1")
			a.once(pause, func() {
				_, err := b.Recover(c.Context())
				kit.Check(c, err)
				b.commit("b")
				b.commit("b")
				b.retain()
			})
			if err := a.try("a"); stands {
				kit.Check(c, err)
			} else {
				c.wantError(err, tiercache.ErrCommitConflict)
			}
			c.wantError(a.try("again"), tiercache.ErrCommitConflict)
			c.start().recovers("b")
			c.atMost("manifests", int64(len(c.keys(commitsDir))), 1)
		})
	}
}

// A request that timed out brings a pruned manifest back, with the same ETag.
func TestRevivedParentIsNotBuiltOn(t *testing.T) {
	inCluster(t, func(c cluster) {
		a, b := c.start(), c.start()
		a.commit("1")
		first := c.clone().objects[manifest(1)].data
		a.once("before put "+manifest(2), func() {
			b.recovers("1")
			b.commit("2")
			b.commit("3")
			b.retain()
			c.set(manifest(1), first)
		})
		c.wantError(a.try("a"), tiercache.ErrCommitConflict)
	})
}

func TestDoubtOutlivesARestartAndIsSettledForGood(t *testing.T) {
	for pause, want := range map[string]string{"before put " + manifest(2): "1", "after put " + manifest(2): "2"} {
		inCluster(t, func(c cluster) {
			a := c.start()
			a.commit("1")
			a.once(pause, func() { a.down.Store(true) })
			c.wantDoubt(a.try("2"))
			for range 2 {
				_, err := a.Recover(c.Context())
				c.wantDoubt(err)
				a.restart()
			}
			a.down.Store(false)
			a.recovers(want)
			a.restart()
			a.down.Store(true)
			a.recovers(want)
		})
	}
}

func TestManifestThatLandsAfterItsWriterGaveUpNeverStands(t *testing.T) {
	inCluster(t, func(c cluster) {
		a := c.start()
		a.commit("1")
		var late []byte
		a.once("after put "+manifest(2), func() {
			late = c.clone().objects[manifest(2)].data
			c.set(manifest(2), nil)
			a.down.Store(true)
		})
		c.wantDoubt(a.try("late"))
		a.down.Store(false)
		a.recovers("1")
		c.set(manifest(2), late)
		a.commit("2")
		c.start().recovers("2")
	})
}

func TestNoNodeBuildsOnAHistoryThatWasReplaced(t *testing.T) {
	for name, replace := range map[string]func(c cluster){
		"its newest manifest is deleted": func(c cluster) { c.set(manifest(3), nil) },
		"its manifests are deleted":      func(c cluster) { c.wipe(commitsDir) },
		"it is made anew":                func(c cluster) { c.wipe(commitsDir, boardDir, "s") },
	} {
		for _, pause := range []string{"before list " + boardDir, "before put " + manifest(4), "after put " + manifest(4)} {
			for rivals := range 5 {
				inCluster(t, func(c cluster) {
					a, replica, b := c.start(), c.start(), c.start()
					a.commit("old")
					a.commit("old")
					a.put("f", "a")
					a.commit("abandoned", "f")
					replica.recovers("abandoned f=a")
					a.once(pause, func() {
						replace(c)
						_, _ = b.Recover(c.Context())
						b.remove("f")
						b.put("f", "b")
						for range rivals {
							b.commit("b", "f")
						}
					})
					c.wantError(a.try("a"), tiercache.ErrCommitConflict)
					if b.commit("b", "f"); c.Failed() {
						c.Fatalf("when %s %s, with %d commits of a rival", name, pause, rivals)
					}
					replica.recovers("b f=b")
					c.start().recovers("b f=b")
				})
			}
		}
	}
}

func TestHoleInTheHistoryHidesNoCommit(t *testing.T) {
	inCluster(t, func(c cluster) {
		a, replica, b := c.start(), c.start(), c.start()
		a.commit("1")
		replica.recovers("1")
		b.recovers("1")
		b.commit("2")
		b.commit("3")
		c.set(manifest(2), nil)
		c.wantError(a.try("a"), tiercache.ErrCommitConflict)
		replica.recovers("3")
	})
}

func TestShardWithoutItsBoardLosesNothing(t *testing.T) {
	inCluster(t, func(c cluster) {
		a := c.start()
		a.commit("1")
		a.commit("2")
		c.wipe(boardDir)
		c.start().recovers("2")
		a.retain()
		c.wipe(boardDir)
		_, err := c.start().Recover(c.Context())
		c.wantError(err, tiercache.ErrCorrupt)
		c.atMost("manifests deleted", int64(1-len(c.keys(commitsDir))), 0)
		c.wipe(commitsDir)
		_, err = a.Recover(c.Context())
		c.wantError(err, fs.ErrNotExist)
		a.commit("anew")
	})
}
