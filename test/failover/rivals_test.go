package failover_test

import (
	"fmt"
	"sync"
	"testing"
	"testing/synctest"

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
				removal = b.Remove(c.Context(), "f")
				if removal == nil {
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

func TestJudgeHeedsANoticePostedAfterItsFirstLook(t *testing.T) {
	inCluster(t, func(c cluster) {
		writer, deleter, judge := c.start(), c.start(), c.start()
		writer.commit("1")
		writer.put("f", "a")
		proceed, deleting, resume := make(chan struct{}), make(chan struct{}), make(chan struct{})
		var both sync.WaitGroup
		writer.once("before put "+manifest(2), func() { <-proceed })
		writer.once("after put "+manifest(2), func() { <-resume })
		both.Go(func() { c.wantError(writer.try("2", "f"), tiercache.ErrCommitConflict) })
		synctest.Wait()
		deleter.once("before delete s/f", func() {
			close(deleting)
			<-resume
		})
		judge.once("after list "+boardDir, func() {
			both.Go(func() { deleter.remove("f") })
			<-deleting
			close(proceed)
			synctest.Wait()
		})
		judge.recovers("1")
		close(resume)
		both.Wait()
	})
}

// The notice would be on the second page, and the trace that replaces it on the first, which has been read by then.
func TestADeletionIsNotMissedBetweenTwoPagesOfTheBoard(t *testing.T) {
	inCluster(t, func(c cluster) {
		writer, deleter := c.start(), c.start()
		writer.commit("1")
		deleter.recovers("1")
		writer.put("f", "a")
		c.set(boardDir+"/deleted-~", []byte("deleted\n"))
		for nonce := range 998 {
			c.set(fmt.Sprintf("%s/commit-%020d-%016x", boardDir, 1, nonce), []byte("refused\n"))
		}
		resume := make(chan struct{})
		var deletion sync.WaitGroup
		deleter.once("before delete s/f", func() { <-resume })
		writer.once("before put "+manifest(2), func() {
			deletion.Go(func() { deleter.remove("f") })
			synctest.Wait()
			writer.once("after list "+boardDir, func() {
				close(resume)
				deletion.Wait()
			})
		})
		c.wantError(writer.try("2", "f"), tiercache.ErrCommitConflict)
		c.start().recovers("1")
	})
}

func TestLoserLeavesTheWinnersManifestAlone(t *testing.T) {
	for range 20 { // until the two are of one size
		inCluster(t, func(c cluster) {
			a, b := c.start(), c.start()
			a.terse = true
			a.commit("1")
			a.put("f", "a")
			a.once("before put "+manifest(2), func() {
				b.recovers("1")
				b.remove("f")
				b.put("f", "b")
			})
			a.once("after put "+manifest(2), func() { b.commit("b", "f") })
			c.wantError(a.try("a", "f"), tiercache.ErrCommitConflict)
			c.start().recovers("b f=b")
		})
	}
}

func TestSuccessorDoesNotCarryAFileThatTheLastWriterRemoves(t *testing.T) {
	for _, pause := range []string{"before list " + boardDir, "before delete s/f", "after delete " + boardDir} {
		inCluster(t, func(c cluster) {
			a, b := c.start(), c.start()
			a.put("f", "a")
			a.commit("1", "f")
			b.recovers("1 f=a")
			var err error
			a.once(pause, func() { err = b.try("2", "f") })
			if removal := a.Remove(c.Context(), "f"); (removal == nil) == (err == nil) {
				c.Errorf("%s: Remove gave %v, and Commit %v", pause, removal, err)
			}
			b.commit("without")
		})
	}
}

func TestNoticeOfADeposedWriterBlocksNoCommittedFile(t *testing.T) {
	inCluster(t, func(c cluster) {
		a, b := c.start(), c.start()
		a.commit("1")
		b.recovers("1")
		b.put("f", "b")
		b.commit("2", "f")
		a.once("after put "+boardDir+"/deleting-", func() { a.down.Store(true) })
		c.wantDoubt(a.Remove(c.Context(), "f"))
		kit.Check(c, b.Evict("f"))
		b.commit("3", "f")
	})
}
