package commit

import (
	"context"
	"errors"
	"io/fs"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/tiercache/tiercache/internal/codec"
	"github.com/tiercache/tiercache/internal/engine/retry"
	"github.com/tiercache/tiercache/tiers"
	"github.com/tiercache/tiercache/workingset"
)

// blindPolls is how often a replica of a shard with no commit polls between two full looks.
const blindPolls = 20

// A Replica follows a shard's commits, and writes nothing but leases.
type Replica struct {
	s      *Shard
	life   context.Context
	end    context.CancelFunc
	closed atomic.Bool

	// turn is held throughout Next, and guards what follows.
	turn chan struct{}
	last link // that Next returned
	// witness is an object that is deleted after last has been superseded, or "".
	witness string
	looked  bool
	polls   int // since last
}

// A Step is a snapshot, and how its files differ from those of the one before. The names are sorted.
type Step struct {
	*Snapshot
	Added, Removed []string
}

// Follow returns a new replica. It makes no request.
func (s *Shard) Follow() *Replica {
	r := &Replica{s: s, turn: make(chan struct{}, 1)}
	r.life, r.end = context.WithCancel(context.Background())
	s.counters.Commits.Replicas.Add(1)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.mu.open[r] = struct{}{}
	return r
}

// Close ends any call of Next. The snapshots stay open.
func (r *Replica) Close() error {
	if r.closed.Swap(true) {
		return fs.ErrClosed
	}
	r.end()
	r.turn <- struct{}{} // for good
	r.s.counters.Commits.Replicas.Add(-1)
	r.s.counters.Commits.LagNanos.Store(0)
	r.s.mu.Lock()
	defer r.s.mu.Unlock()
	delete(r.s.mu.open, r)
	return nil
}

// Next returns the newest commit, once that is another than it returned last. It waits out an outage.
func (r *Replica) Next(ctx context.Context) (Step, error) {
	ctx, done := retry.WithOwner(ctx, r.life)
	defer done(nil)
	ctx, leave, err := r.s.enter(ctx, r.turn)
	if err != nil {
		return Step{}, err
	}
	defer leave()
	var trouble error
	for soon := 10 * time.Millisecond; ; {
		snapshot, imminent, err := r.poll(ctx)
		pause := time.Duration(r.s.Admission.Config().Tier3.Poll)
		switch {
		case snapshot != nil:
			return r.step(snapshot), nil
		case ctx.Err() != nil:
		case imminent || errors.Is(err, errPruned):
			pause, soon, r.looked = min(soon, pause), min(2*soon, pause), false
		case retry.Final(err) || errors.Is(err, tiers.ErrCorrupt) || errors.Is(err, codec.ErrNewer):
			return Step{}, err
		case err != nil && trouble == nil:
			r.s.Logger.Warn("cannot ask the origin for a newer commit; will keep trying", "shard", r.s.name().String(), "error", err)
		}
		if ctx.Err() == nil {
			trouble = err
		}
		if err := retry.Sleep(ctx, pause); err != nil {
			return Step{}, errors.Join(err, trouble)
		}
	}
}

// poll returns a snapshot if there is a new commit. Otherwise it reports whether one is being made.
func (r *Replica) poll(ctx context.Context) (_ *Snapshot, imminent bool, _ error) {
	if r.looked {
		if changed, err := r.changed(ctx); err != nil || !changed {
			return nil, false, err
		}
	}
	newest, b, more, err := r.s.follow(ctx)
	if err != nil {
		return nil, false, err
	}
	var snapshot *Snapshot
	if newest.Manifest != nil && newest.ID != r.last.id() {
		if snapshot, err = r.s.hold(ctx, newest, b); err != nil {
			return nil, false, err
		}
	}
	r.looked, r.witness = true, ""
	if newest.Manifest != nil {
		r.witness = commitName(newest.Generation) // one of format 1 has no verdict
		if b.top == newest.ID {
			r.witness = verdictName(newest.ID)
		}
	}
	return snapshot, more, nil
}

// changed makes one request. The next manifest shows a new commit, unless that has been
// pruned already; the witness shows it, unless its writer has died. So it asks for them by turns.
func (r *Replica) changed(ctx context.Context) (bool, error) {
	name, expected := commitName(r.last.generation()+1), false
	r.polls++
	if r.witness != "" && r.polls%2 == 0 {
		name, expected = r.witness, true
	} else if r.witness == "" && r.polls%blindPolls == 0 {
		return true, nil
	}
	_, err := r.s.stat(ctx, name)
	if errors.Is(err, fs.ErrNotExist) {
		return expected, nil
	}
	return !expected, err
}

// step goes on to snapshot.
func (r *Replica) step(snapshot *Snapshot) Step {
	step, before := Step{Snapshot: snapshot}, workingset.ByName(r.last.files())
	for name, f := range snapshot.files {
		if old, ok := before[name]; !ok || old.Key != f.Key || !old.SameVersion(f.Object) {
			step.Added = append(step.Added, name)
		}
		delete(before, name)
	}
	slices.Sort(step.Added)
	step.Removed = slices.Sorted(maps.Keys(before))
	if r.last.Manifest != nil { // the first may be of any age
		r.s.counters.Commits.LagNanos.Store(int64(max(time.Since(snapshot.Created), 0)))
	}
	r.last, r.polls = link{Manifest: snapshot.Manifest}, 0
	return step
}

// follow is observe, and makes the commit the head, unless this node is writing the shard.
func (s *Shard) follow(ctx context.Context) (newest link, b board, more bool, err error) {
	if s.livePrimary() != nil {
		return s.observe(ctx)
	}
	ctx, leave, err := s.enter(ctx, s.turn)
	if err != nil {
		return newest, b, false, err
	}
	defer leave()
	s.update(func(t *standing) { t.engaged = true })
	newest, b, more, err = s.observe(ctx)
	if err == nil && newest.Manifest != nil && s.doubt == (workingset.ID{}) && s.livePrimary() == nil {
		s.followed = s.followed || newest.ID != s.standing().head.id()
		_, err = s.adopt(ctx, b, newest)
	}
	return newest, b, more, err
}
