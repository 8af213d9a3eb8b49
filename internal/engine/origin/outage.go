package origin

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/tiercache/tiercache/internal/engine/retry"
	"github.com/tiercache/tiercache/remote"
)

const (
	// A caller that has an older answer waits latencyFactor times as long as the origin
	// last took, and at least minPatience. That leaves time for several retries.
	latencyFactor = 4
	minPatience   = time.Second
	// minProbe takes the place of minPatience while the origin is down.
	minProbe = 100 * time.Millisecond
	// downFor is how long an outage is remembered after the last caller ran into it.
	downFor = 15 * time.Second
	// MaxWhileDown is how many questions may be under way to an origin that is down.
	// Beyond that, a caller that has an older answer does not ask.
	MaxWhileDown = 8
)

// ErrNoAnswer tells a caller to use the older answer that it has.
var ErrNoAnswer = errors.New("origin did not answer")

// An outage lets the callers that have older answers share one wait, so that a walk
// of a tree does not wait once for each name. Any answer from the origin ends it.
type outage struct {
	sync.Mutex
	answered time.Time
	latency  time.Duration // of the last answer
	// seen is when a caller last ran into the outage, or zero. probed is when one last waited during it.
	seen, probed time.Time
}

func (u *outage) downLocked() bool { return !u.seen.IsZero() && time.Since(u.seen) < downFor }

// A Question is a look-up or a listing, as those who wait for it see it.
type Question struct {
	unreachable chan struct{}
	giveUp      func()
}

// NewQuestion returns a question that has not been put yet.
func NewQuestion() Question {
	unreachable := make(chan struct{})
	return Question{unreachable, sync.OnceFunc(func() { close(unreachable) })}
}

// Attempted takes the outcome of one attempt at q, which was sent at that time.
func (o *Origin) Attempted(q Question, sent time.Time, err error) {
	if errors.Is(err, remote.ErrUnreachable) {
		q.giveUp()
	}
	if err != nil && (!retry.Final(err) || errors.Is(err, context.Canceled)) {
		return
	}
	u := &o.outage
	u.Lock()
	defer u.Unlock()
	u.answered, u.latency, u.seen = time.Now(), time.Since(sent), time.Time{}
}

// Down reports whether callers that have older answers have stopped waiting for the origin.
func (o *Origin) Down() bool {
	o.outage.Lock()
	defer o.outage.Unlock()
	return o.outage.downLocked()
}

// overdueAfter returns how long the origin may be silent before that counts against it.
func (o *Origin) overdueAfter() time.Duration {
	o.outage.Lock()
	defer o.outage.Unlock()
	return o.outage.overdueAfterLocked()
}

func (u *outage) overdueAfterLocked() time.Duration { return max(latencyFactor*u.latency, minPatience) }

// patience returns how long the next caller with an older answer should wait. During
// an outage only one in a while waits at all, to see whether the origin is back.
func (o *Origin) patience() time.Duration {
	u := &o.outage
	u.Lock()
	defer u.Unlock()
	patience := min(u.overdueAfterLocked(), time.Duration(o.Config().Timeout))
	switch {
	case !u.downLocked():
		return patience
	case time.Since(u.probed) < patience:
		return 0
	}
	u.seen, u.probed = time.Now(), time.Now()
	return min(max(latencyFactor*u.latency, minProbe), patience)
}

// Await waits until answered is closed, for a caller that has an older answer. If the origin
// cannot be reached, or is silent or failing for too long, it returns [ErrNoAnswer].
func (o *Origin) Await(ctx context.Context, q Question, answered <-chan struct{}) error {
	began, patience := time.Now(), o.patience()
	if patience == 0 {
		return ErrNoAnswer
	}
	late := time.NewTimer(patience)
	defer late.Stop()
	select {
	case <-answered:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-q.unreachable: // the next caller will find that out as quickly
		return ErrNoAnswer
	case <-late.C:
	}
	u := &o.outage
	u.Lock()
	defer u.Unlock()
	if !u.answered.After(began) { // or else the fault is with this name alone
		u.seen, u.probed = time.Now(), time.Now()
	}
	return ErrNoAnswer
}
