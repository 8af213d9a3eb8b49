package failover_test

import (
	"io/fs"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/tiercache/tiercache"
	kit "github.com/tiercache/tiercache/internal/testkit"
)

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

func TestClosingTheCacheDuringACommitLeavesTheDoubt(t *testing.T) {
	inCluster(t, func(c cluster) {
		a := c.start()
		a.commit("1")
		var closing sync.WaitGroup
		a.once("after put "+manifest(2), func() {
			closing.Go(func() { kit.Check(c, a.cache.Close()) })
			synctest.Wait()
		})
		c.wantError(a.try("2"), fs.ErrClosed)
		closing.Wait()
		a.node = mustOpen(c.T, a.cfg, store(a.send))
		a.down.Store(true)
		_, err := a.Recover(c.Context())
		c.wantDoubt(err)
	})
}

func TestLoneWriterThatTriesAgainMeetsNoConflict(t *testing.T) {
	for _, pause := range pauses {
		inCluster(t, func(c cluster) {
			a := c.start()
			a.commit("1")
			a.put("f", "a")
			a.once(pause, func() { a.down.Store(true) })
			c.wantDoubt(a.try("2", "f"))
			a.down.Store(false)
			a.commit("again", "f")
			a.down.Store(true)
			a.recovers("again f=a")
		})
	}
}

func TestWriterThatWasNeverToldOfItsCommitCannotBreakIt(t *testing.T) {
	inCluster(t, func(c cluster) {
		a := c.start()
		a.commit("1")
		a.put("f", "a")
		a.once("after put "+manifest(2), func() { a.down.Store(true) })
		c.wantDoubt(a.try("2", "f"))
		a.down.Store(false)
		c.wantError(a.try("3", "f", "missing"), fs.ErrNotExist)
		c.wantError(a.Remove(c.Context(), "f"), tiercache.ErrCommitConflict)
		c.start().recovers("2 f=a")
	})
}
