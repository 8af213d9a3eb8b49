package failover_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/tiercache/tiercache"
	kit "github.com/tiercache/tiercache/internal/testkit"
)

// A primaryEngine uses a shard as a directory, through a Primary.
type primaryEngine struct {
	*engine
	primary *tiercache.Primary
	files   map[string]string // that the primary should have
	// began is how things stood when it began to acquire the shard.
	began takeovers
}

// takeovers counts the events after which a primary may rightly lose its shard.
type takeovers struct {
	fences     int
	recoveries int64
}

func (s *simulation) takeovers() takeovers {
	return takeovers{s.origin.clone().fences, s.recoveries.Load()}
}

// undisturbed reports whether e's own fence is the only takeover since it began.
func (e *primaryEngine) undisturbed() bool {
	return e.sim.takeovers() == takeovers{e.began.fences + 1, e.began.recoveries}
}

func (e *primaryEngine) turn(ctx context.Context) {
	name, other := fmt.Sprint("_", e.random.IntN(5)), fmt.Sprint("_", e.random.IntN(5))
	var err error
	switch n := e.random.IntN(40); {
	case e.primary == nil || n < 1:
		e.acquire(ctx)
	case n < 12:
		e.add(ctx, name)
	case n < 16:
		e.drop(ctx, name)
	case n < 20 && e.files[name] != "":
		if err = e.primary.Rename(ctx, name, other); err == nil {
			data := e.files[name]
			delete(e.files, name)
			e.files[other] = data
		}
	case n < 23 && e.files[name] != "":
		e.sim.checkRead(ctx, e.primary, name, e.files[name])
	case n < 26:
		e.restore(ctx)
	case n < 31:
		err = e.commit(ctx, func() {})
	default: // a file that only one commit has
		e.add(ctx, name)
		err = e.commit(ctx, func() {
			e.sim.send(ctx, e.host, request{op: "think"})
			e.drop(ctx, name)
		})
	}
	if e.primary != nil && e.Stats().Commits.Role == "fenced" {
		if e.undisturbed() {
			e.sim.failf("%v has lost the shard, though nobody has taken it: %v", e.host, err)
		}
		e.resign()
	}
}

func (e *primaryEngine) add(ctx context.Context, name string) {
	data := storedMark + e.sim.unique(e.host)
	if len(e.files) < 4 && writeFile(ctx, e.primary, name, data) == nil {
		e.files[name] = data
	}
}

func (e *primaryEngine) drop(ctx context.Context, name string) {
	if ctx.Err() == nil && e.primary.Remove(ctx, name) == nil {
		delete(e.files, name)
	}
}

// storedMark begins the bytes of each file that a primary writes.
const storedMark = "stored-"

func (e *primaryEngine) resign() {
	if e.primary != nil {
		_ = e.primary.Close()
		e.primary = nil
	}
}

func (e *primaryEngine) acquire(ctx context.Context) {
	e.resign()
	floor, earlier, faults := e.sim.newest(), e.sim.proposed(), e.host.faults
	e.began = e.sim.takeovers()
	p, err := e.Acquire(ctx)
	if err != nil {
		e.sim.logf("%v cannot acquire the shard: %v", e.host, err)
		if e.host.faults == faults && ctx.Err() == nil {
			e.sim.failf("%v met no fault, and cannot acquire the shard: %v", e.host, err)
		}
		return
	}
	got := e.sim.attempt(p.Base())
	e.sim.logf("%v acquires %v", e.host, got)
	if !got.includes(floor) {
		e.sim.failf("%v acquired %v, though %v had been acknowledged", e.host, got, floor)
	}
	for _, a := range earlier {
		if !got.includes(a) && e.undisturbed() {
			e.sim.void(a)
		}
	}
	e.sim.acknowledge(got)
	e.primary, e.head, e.host.unsure, e.files = p, got, nil, map[string]string{}
	maps.Copy(e.files, got.content())
}

// restore goes back to what a reader has open, which may have no lease, or else to a retained commit.
func (e *primaryEngine) restore(ctx context.Context) {
	snapshot := e.sim.oldestHeld()
	if snapshot == nil {
		var err error
		if snapshot, err = e.Snapshot(ctx, e.sim.recentGeneration(e.random)); err != nil {
			return
		}
		defer snapshot.Close()
	}
	if from := e.sim.attempt(snapshot.Commit); e.primary.Restore(ctx, snapshot) == nil {
		e.sim.logf("%v restores %v", e.host, from)
		e.sim.total.restores.Add(1)
		e.files = maps.Clone(from.files)
	}
}

// commit makes one, and goes on with other work meanwhile.
func (e *primaryEngine) commit(ctx context.Context, meanwhile func()) error {
	if names := e.primary.List(); ctx.Err() == nil && !slices.Equal(names, slices.Sorted(maps.Keys(e.files))) {
		e.sim.failf("%v lists %v, and should have %v", e.host, names, e.files)
	}
	a := e.sim.propose(e.host, e.head, maps.Clone(e.files))
	var work sync.WaitGroup
	work.Go(meanwhile)
	c, err := e.primary.Commit(ctx, tiercache.WithMetadata([]byte(a.name)))
	work.Wait()
	e.sim.logf("%v commits %v on %v with %v: %v", e.host, a, e.head, a.files, err)
	switch {
	case err == nil:
		e.sim.acknowledge(e.sim.attempt(c))
		e.head, e.host.unsure = a, nil
	case errors.Is(err, tiercache.ErrCommitConflict):
		e.sim.void(a)
	default:
		e.host.unsure = append(e.host.unsure, a)
	}
	return err
}

// A reader follows the shard, opens old commits too, and keeps some snapshots for a while.
type reader struct {
	*engine
	replica *tiercache.Replica
	last    *attempt
	open    []*tiercache.Snapshot
}

func (r *reader) turn(ctx context.Context) {
	switch n := r.random.IntN(10); {
	case len(r.open) > 2 || (n < 2 && len(r.open) > 0 && r.open[0].Leased):
		i := r.random.IntN(len(r.open))
		if !r.open[i].Leased { // the first outlives its files
			i = len(r.open) - 1
		}
		snapshot := r.open[i]
		r.open = slices.Delete(r.open, i, i+1)
		r.sim.release(snapshot)
		_ = snapshot.Close()
	case n < 4 && len(r.open) > 0:
		snapshot := r.open[r.random.IntN(len(r.open))]
		files := r.sim.attempt(snapshot.Commit).content()
		for _, name := range snapshot.Commit.Files {
			r.sim.checkRead(ctx, snapshot, name, files[name])
		}
	case n < 8:
		r.keep(r.Snapshot(ctx, r.sim.recentGeneration(r.random)))
	default:
		r.next(ctx)
	}
}

func (r *reader) next(ctx context.Context) {
	if r.replica == nil {
		r.replica, _ = r.Follow(ctx)
		return
	}
	ctx, cancel := context.WithTimeout(ctx, 100*time.Millisecond)
	defer cancel()
	snapshot, err := r.replica.Next(ctx)
	got := r.keep(snapshot, err)
	if got == nil {
		return
	}
	if got == r.last || !got.includes(r.last) {
		r.sim.failf("%v went from %v to %v", r.host, r.last, got)
	}
	for name, data := range got.files {
		if r.last.content()[name] != data && !slices.Contains(snapshot.Added, name) {
			r.sim.failf("%v was not told that %s is new in %v", r.host, name, got)
		}
	}
	r.last = got
}

func (r *reader) keep(snapshot *tiercache.Snapshot, err error) *attempt {
	if err != nil {
		return nil
	}
	got := r.sim.attempt(snapshot.Commit)
	r.sim.logf("%v has a snapshot of %v", r.host, got)
	r.sim.total.snapshots.Add(1)
	r.sim.acknowledge(got)
	r.sim.hold(r.host, snapshot, got)
	r.open = append(r.open, snapshot)
	return got
}

// checkRead allows an error, since the network may fail, but no other bytes.
func (h *history) checkRead(ctx context.Context, from opener, name, want string) {
	if got, err := readFrom(ctx, from, name); err == nil && got != want {
		h.failf("%s has %q, and not %q", name, got, want)
	}
}

// A holding is a snapshot that is open.
type holding struct {
	by *host
	of *attempt
}

func (h *history) hold(by *host, snapshot *tiercache.Snapshot, of *attempt) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.held[snapshot] = holding{by, of}
}

func (h *history) release(snapshot *tiercache.Snapshot) {
	h.mu.Lock()
	defer h.mu.Unlock()
	delete(h.held, snapshot)
}

// oldestHeld returns an open snapshot, or nil.
func (h *history) oldestHeld() (oldest *tiercache.Snapshot) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for snapshot := range h.held {
		if oldest == nil || snapshot.Commit.Generation < oldest.Commit.Generation {
			oldest = snapshot
		}
	}
	return oldest
}

// recentGeneration returns the newest that anybody has seen, or one shortly before.
func (h *history) recentGeneration(random *rand.Rand) int64 {
	h.mu.Lock()
	defer h.mu.Unlock()
	return max(slices.Max(append(slices.Collect(maps.Keys(h.seen)), 0))-random.Int64N(3), 1)
}

// checkLeases checks that the origin has the files of every snapshot with a lease. A plain file may go by Remove, which heeds no lease.
func (s *simulation) checkLeases() {
	stored := s.origin.stored()
	for snapshot, h := range s.held {
		for name, data := range h.of.content() {
			if snapshot.Leased && strings.HasPrefix(data, storedMark) && !slices.Contains(stored, data) {
				s.failf("%s of %v is gone, though %v has a lease", name, h.of, h.by)
			}
		}
	}
}

// giveHistory has n make a few commits, so that readers and retention have something to contend for from the first step.
func (s *simulation) giveHistory(n node) {
	ctx, founder := context.Background(), &host{name: "founder"}
	p, err := n.Acquire(ctx)
	kit.Check(s.t, err)
	defer p.Close()
	for range 3 {
		data := storedMark + s.unique(founder)
		a := s.propose(founder, s.newest(), map[string]string{"_0": data})
		kit.Check(s.t, errors.Join(p.Remove(ctx, "_0"), writeFile(ctx, p, "_0", data)))
		c, err := p.Commit(ctx, tiercache.WithMetadata([]byte(a.name)))
		kit.Check(s.t, err)
		s.acknowledge(s.attempt(c))
	}
}

// checkCollection has n take the shard once all leases have run out, and checks that retention leaves only what n commits.
func (s *simulation) checkCollection(n node) {
	ctx := context.Background()
	time.Sleep(11 * time.Minute)
	p, err := n.Acquire(ctx)
	if err == nil {
		err = writeFile(ctx, p, "last", storedMark+"last")
	}
	if err == nil {
		_, err = p.Commit(ctx)
	}
	if err = errors.Join(err, n.cache.RunLifecycle(ctx)); err != nil {
		s.failf("a fresh primary cannot commit: %v", err)
	} else if left := s.origin.stored(); !slices.Equal(left, []string{storedMark + "last"}) {
		s.failf("retention has left %v", left)
	}
}
