package failover_test

import (
	"io/fs"
	"strings"
	"testing"

	"github.com/tiercache/tiercache"
	kit "github.com/tiercache/tiercache/internal/testkit"
)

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
					b.commit("b", "f")
					if c.Failed() {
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

func TestFallbackIsToTheTrueAncestor(t *testing.T) {
	inCluster(t, func(c cluster) {
		a := c.start()
		a.commit("1")
		a.commit("2")
		verdict := c.keys(boardDir)[0]
		a.commit("3")
		c.set(verdict, []byte("refused\n")) // from a judge that had stalled
		c.set(manifest(3), nil)
		b := c.start()
		b.recovers("2")
		b.once("after put "+manifest(3), func() { c.start().recovers("3 of b") })
		b.commit("3 of b")
	})
	inCluster(t, func(c cluster) {
		a, other := c.start(), cluster{c.T, newBucket()}
		stranger := other.start()
		for range 2 {
			a.commit("a")
			stranger.commit("stray")
		}
		a.commit("a")
		a.retain()
		c.set(manifest(3), []byte("rot"))
		_, err := c.start().Recover(c.Context())
		c.wantError(err, tiercache.ErrCorrupt)
		if !strings.Contains(err.Error(), "no earlier commit") {
			c.Errorf("the error is %v", err)
		}
		c.set(manifest(2), other.clone().objects[manifest(2)].data)
		c.set(manifest(3), nil)
		_, err = c.start().Recover(c.Context())
		c.wantError(err, fs.ErrNotExist)
		kit.Check(c, c.start().try("anew"))
	})
}
