package failover_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tiercache/tiercache"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
)

// A primary is a peer that has acquired the shard.
type primary struct {
	*tiercache.Primary
	peer *peer
}

func (p *peer) acquire() primary {
	p.c.Helper()
	acquired, err := p.Acquire(p.c.Context())
	kit.Check(p.c, err)
	return primary{acquired, p}
}

func (p primary) put(name, data string) {
	p.peer.c.Helper()
	kit.Check(p.peer.c, writeFile(p.peer.c.Context(), p, name, data))
}

func (p primary) remove(name string) {
	p.peer.c.Helper()
	kit.Check(p.peer.c, p.Remove(p.peer.c.Context(), name))
}

func (p primary) try(metadata string) error {
	_, err := p.Commit(p.peer.c.Context(), tiercache.WithMetadata([]byte(metadata)))
	return err
}

func (p primary) commit(metadata string) {
	p.peer.c.Helper()
	kit.Check(p.peer.c, p.try(metadata))
}

// replace commits a new version of a file.
func (p primary) replace(name, data string) {
	p.peer.c.Helper()
	p.remove(name)
	p.put(name, data)
	p.commit(data)
	synctest.Wait()
}

func (c cluster) reads(from opener, name, want string) {
	c.Helper()
	if got, err := readFrom(c.Context(), from, name); got != want {
		c.Errorf("%s has %.40q, want %.40q (error: %v)", name, got, want, err)
	}
}

func (c cluster) same(what string, got any, want string) {
	c.Helper()
	if text := fmt.Sprint(got); text != want {
		c.Errorf("%s: got %s, want %s", what, text, want)
	}
}

// trip is how long each request of a slow peer takes.
const trip = 10 * time.Millisecond

// trips returns how many requests do makes one after the other.
func trips(do func()) int64 {
	began := time.Now()
	do()
	return int64(time.Since(began) / trip)
}

func TestAPrimaryIsADirectoryThatNeedsTheOriginOnlyToCommit(t *testing.T) {
	inCluster(t, func(c cluster) {
		a := c.start()
		a.put("plain", "p")
		a.commit("1", "plain")
		b := c.start()
		p := b.acquire()
		b.down.Store(true)
		p.put("meta", "old")
		p.put("meta.tmp", "new")
		old, err := p.Open(c.Context(), "meta")
		kit.Check(c, err)
		kit.Check(c, errors.Join(p.Rename(c.Context(), "meta.tmp", "meta"), p.Rename(c.Context(), "plain", "dir/moved")))
		_, err = p.Create(c.Context(), "meta")
		c.wantError(err, fs.ErrExist)
		c.wantError(p.Rename(c.Context(), "none", "meta"), fs.ErrNotExist)
		c.wantError(p.Rename(c.Context(), "meta", ".tiercache/x"), fs.ErrInvalid)
		open, err := p.Create(c.Context(), "open")
		kit.Check(c, err)
		c.same("names", p.List(), "[dir/moved meta]")
		c.reads(p, "meta", "new")
		data, err := io.ReadAll(old)
		c.same("a file that was replaced while it was open", fmt.Sprint(string(data), err, old.Close()), "old<nil> <nil>")
		c.wantError(p.try("2"), errNetwork)

		b.down.Store(false)
		p.commit("2")
		c.start().recovers("2 dir/moved=p meta=new")
		_, err = io.WriteString(open, "c")
		kit.Check(c, errors.Join(err, p.Rename(c.Context(), "open", "closed"), open.Close()))
		p.commit("3")
		time.Sleep(2 * time.Second) // for the file that was replaced while it was open
		c.same("pending", b.Stats().Commits.PendingBytes, "0")

		plain := c.start()
		plain.recovers("3 closed=c dir/moved=p meta=new")
		plain.commit("4", "dir/moved", "meta")
		c.wantError(plain.Remove(c.Context(), "plain"), tiercache.ErrCommitConflict)
		c.start().recovers("4 dir/moved=p meta=new")
		c.wantError(p.try("5"), tiercache.ErrCommitConflict)
		c.wantError(p.Remove(c.Context(), "meta"), tiercache.ErrCommitConflict)
		c.same("role", b.Stats().Commits.Role, "fenced")
	})
}

func TestRoundTripsOfAPrimaryAndAReplica(t *testing.T) {
	inCluster(t, func(c cluster) {
		a, b := c.start(), c.start()
		a.slow.Store(true)
		p := a.acquire()
		for round := range 2 {
			c.atMost("trips for 20 files and their commit", trips(func() {
				for i := range 20 {
					p.put(fmt.Sprint(round, "_", i), "data")
				}
				p.commit("1")
			}), 4)
			c.atMost("trips for a commit", trips(func() { p.commit("2") }), 3)
			a.retain()
		}

		r, _ := b.follow()
		ctx, cancel := context.WithTimeout(c.Context(), 9*time.Duration(b.cfg.Tier3.Poll)+time.Millisecond)
		defer cancel()
		listed := b.listed.Load()
		c.same("requests of ten idle polls", b.cost(func() { _, _ = r.Next(ctx) }), "10")
		c.same("objects listed", b.listed.Load()-listed, "0")
	})
}

func TestAcquireWinsAtOnceWhateverTheOldWriterIsDoing(t *testing.T) {
	for _, plain := range []bool{false, true} {
		for offset := range 12 {
			inCluster(t, func(c cluster) {
				a, b := c.start(), c.start()
				commit := func() (tiercache.Commit, error) { return a.Commit(c.Context(), nil) }
				if !plain {
					old := a.acquire()
					commit = func() (tiercache.Commit, error) { return old.Commit(c.Context()) }
				}
				a.slow.Store(true)
				b.slow.Store(true)
				var acknowledged int64
				var busy sync.WaitGroup
				busy.Go(func() {
					made, err := commit()
					for ; err == nil; made, err = commit() {
						acknowledged = made.Generation
					}
					c.wantError(err, tiercache.ErrCommitConflict)
				})
				time.Sleep(20*trip + time.Duration(offset)*trip/2 + time.Millisecond)
				var p primary
				c.atMost("trips of a takeover", trips(func() { p = b.acquire() }), 8)
				p.commit("b")
				busy.Wait()
				c.same("the generation acquired", p.Base().Generation, fmt.Sprint(acknowledged))
				_, _ = a.Recover(c.Context())
				c.wantError(a.try("again"), tiercache.ErrCommitConflict)
				p.commit("b")
			})
		}
	}
}

func TestAFencedWriterCannotBreakTheCommitThatWasAcquired(t *testing.T) {
	inCluster(t, func(c cluster) {
		a := c.start()
		a.put("f", "a")
		a.commit("1", "f")
		p := c.start().acquire()
		c.wantError(a.Remove(c.Context(), "f"), tiercache.ErrCommitConflict)
		p.commit("2")
		c.start().recovers("2 f=a")
	})
}

func TestWritersAreHeldBackWhileTooMuchWaitsForUpload(t *testing.T) {
	inCluster(t, func(c cluster) {
		a := c.start(func(cfg *policies.Config) {
			cfg.Tier2.Capacity.Bytes, cfg.Admission.UploadRate = policies.MiB, policies.Rate(policies.MiB)
		})
		p, large := a.acquire(), string(kit.Data(1, 3<<20))
		began := time.Now()
		p.put("large", large)
		c.reads(p, "large", large) // though tier2 cannot hold it
		c.same("downloaded", a.Stats().Tier3.DownloadedBytes, "0")
		c.same("pending", a.Stats().Commits.PendingBytes, fmt.Sprint(len(large)))
		p.put("next", "x")
		c.same("seconds until the next file", time.Since(began).Round(time.Second), "3s")
		p.commit("1")
		c.reads(p, "large", large)
	})
}

func TestAFileThatIsReadDuringItsUploadIsCachedOnce(t *testing.T) {
	inCluster(t, func(c cluster) {
		a, data := c.start(), string(kit.Data(1, 2<<20))
		p := a.acquire()
		a.slow.Store(true)
		p.put("f", data)
		f, err := p.OpenFor(c.Context(), "f", tiercache.Random)
		kit.Check(c, err)
		defer f.Close()
		_, err = f.ReadAt(make([]byte, 1), 1<<20)
		kit.Check(c, err)
		p.commit("1")
		got, err := io.ReadAll(f)
		c.same("the file is right", string(got) == data && err == nil, "true")
		c.same("blocks, and bytes downloaded", []int64{a.Stats().Tier2.Blocks, a.Stats().Tier3.DownloadedBytes}, "[8 0]")
	})
}

func TestTheWorkingSetOutlastsACommitDuringWarming(t *testing.T) {
	inCluster(t, func(c cluster) {
		first, second, third := c.start().acquire(), c.start(), c.start()
		first.put("hot", string(kit.Data(1, 1<<20)))
		first.commit("1")
		stuck := make(chan struct{})
		defer close(stuck)
		second.once("before get "+filesDir, func() { <-stuck })
		second.acquire().commit("2")
		third.acquire()
		kit.Check(c, third.WaitWarm(c.Context()))
		c.same("bytes that came back", third.Stats().Recovery.DoneBytes, fmt.Sprint(1<<20))
	})
}

func TestAPrimaryRefusesNamesThatNoDirectoryCouldHave(t *testing.T) {
	inCluster(t, func(c cluster) {
		p := c.start().acquire()
		p.put("file", "x")
		p.put("dir/f", "x")
		for name, want := range map[string]error{"dir": fs.ErrExist, "file/f": fs.ErrInvalid, strings.Repeat("n", 256): fs.ErrInvalid} {
			c.wantError(writeFile(c.Context(), p, name, "x"), want)
			c.wantError(p.Rename(c.Context(), "dir/f", name), want)
		}
		c.wantError(writeFile(c.Context(), p, strings.Repeat("d/", 500)+"f", "x"), fs.ErrInvalid)
		p.remove("dir/f")
		p.put("dir", "x")
	})
}

func TestAnAcquireThatFailsLeavesTheNodesPrimaryAlone(t *testing.T) {
	inCluster(t, func(c cluster) {
		a := c.start()
		p := a.acquire()
		a.down.Store(true)
		p.put("f", "a")
		_, err := a.Acquire(c.Context())
		c.wantError(err, errNetwork)
		a.down.Store(false)
		p.commit("1")
		a.acquire().commit("2")
		c.wantError(p.try("3"), tiercache.ErrCommitConflict)
		c.reads(p, "f", "a")
	})
}

func TestOnlyTheNewPrimaryDeletesARefusedManifestWhereDeletesAreUnconditional(t *testing.T) {
	inCluster(t, func(c cluster) {
		c.ignoresDeleteConditions = true
		a, b := c.start(), c.start()
		old := a.acquire()
		old.commit("1")
		a.once("before delete "+commitsDir, func() { c.Error("the fenced primary deletes a manifest") })
		var p primary
		a.once("after put "+manifest(2), func() { p = b.acquire() })
		c.wantError(old.try("lost"), tiercache.ErrCommitConflict)
		synctest.Wait()
		c.same("manifests before the first commit", len(c.keys(commitsDir)), "2")
		p.commit("2")
		c.start().recovers("2")
	})
}
