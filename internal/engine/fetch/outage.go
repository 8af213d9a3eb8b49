package fetch

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/tiercache/tiercache/internal/engine/retry"
)

const (
	// StaleAfter is how long a caller waits for the origin when it has an older answer to fall back on.
	StaleAfter = time.Second
	// An origin is down once it has let such callers down maxStrikes times in a
	// row, or once at the cost of longWait. That lapses after downFor with no caller.
	maxStrikes = 8
	longWait   = 200 * time.Millisecond
	downFor    = 15 * time.Second
	// MaxWhileDown is how many questions may be under way before one that has a
	// fallback is not even put to an origin that is down.
	MaxWhileDown = 8
)

// ErrNoAnswer tells a caller to fall back on what it knows.
var ErrNoAnswer = errors.New("origin did not answer")

// An outage lets the callers that have a fallback share one wait, so that a walk
// of a tree does not wait once for each name. Any answer ends it.
type outage struct {
	sync.Mutex
	strikes          int
	struck, answered time.Time
}

// A Question is a look-up or a listing, as those who wait for it see it.
type Question struct {
	// Began is when it was first put.
	Began time.Time
	shaky chan struct{}
	shake func()
}

// NewQuestion returns one that begins now.
func NewQuestion() Question {
	shaky := make(chan struct{})
	return Question{time.Now(), shaky, sync.OnceFunc(func() { close(shaky) })}
}

// Shaky is closed when an attempt has failed, and is being repeated.
func (q Question) Shaky() <-chan struct{} { return q.shaky }

// attempted takes the outcome of one attempt at q.
func (o *Origin) attempted(q Question, err error) {
	if err != nil && !retry.Final(err) {
		q.shake()
		return
	}
	o.outage.Lock()
	defer o.outage.Unlock()
	o.outage.strikes, o.outage.answered = 0, time.Now()
}

// Down reports whether callers that have a fallback have stopped waiting for the origin.
func (o *Origin) Down() bool { return o.outage.holds(true) }

// holds reports whether the origin is down. Only a caller that will find out if it is back may renew that.
func (u *outage) holds(renew bool) bool {
	u.Lock()
	defer u.Unlock()
	down := u.strikes >= maxStrikes && time.Since(u.struck) < downFor
	if down && renew {
		u.struck = time.Now()
	}
	return down
}

// strike takes in that a caller has waited in vain for a question that was asked at that time.
func (u *outage) strike(asked time.Time, waited time.Duration) {
	u.Lock()
	defer u.Unlock()
	if u.answered.After(asked) { // the fault is with that name alone
		return
	}
	if time.Since(u.struck) >= downFor {
		u.strikes = 0
	}
	if u.strikes++; waited >= longWait {
		u.strikes = maxStrikes
	}
	u.struck = time.Now()
}

// briefly gives ask, retries included, as long as [Origin.Await] would wait for one attempt.
func (o *Origin) briefly(ctx context.Context, ask func(context.Context) error) error {
	if o.outage.holds(false) {
		return ErrNoAnswer
	}
	began := time.Now()
	ctx, cancel := context.WithTimeoutCause(ctx, StaleAfter, ErrNoAnswer)
	defer cancel()
	err := ask(ctx)
	if errors.Is(err, ErrNoAnswer) {
		o.outage.strike(began, StaleAfter)
	}
	return err
}

// Await waits until answered is closed, for a caller that has a fallback. It does
// not sit out retries or a silence, but returns [ErrNoAnswer].
func (o *Origin) Await(ctx context.Context, q Question, answered <-chan struct{}) error {
	if o.Down() {
		return ErrNoAnswer
	}
	began, late := time.Now(), time.NewTimer(StaleAfter-time.Since(q.Began))
	defer late.Stop()
	select {
	case <-answered:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-q.shaky:
	case <-late.C:
	}
	select {
	case <-answered:
		return nil
	default:
	}
	o.outage.strike(q.Began, time.Since(began))
	return ErrNoAnswer
}
