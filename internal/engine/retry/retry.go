// Package retry is the policy for repeating failed requests to an origin.
package retry

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"time"

	"github.com/tiercache/tiercache/internal/meter"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote"
)

const (
	// The first retry is nearly immediate, since most failures are of one connection. maxDelay
	// bounds how long a reader goes on waiting after the origin is back.
	firstDelay = 10 * time.Millisecond
	maxDelay   = time.Second
	// unreachableFor limits the retrying of connections that cannot be made:
	// enough to ride out a restart behind a proxy, and still a prompt error.
	unreachableFor = time.Second
)

// Answered reports whether err is the origin's plain answer, and no failure.
func Answered(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrExist) || errors.Is(err, remote.ErrChanged)
}

// Final reports whether repeating the request that gave err is of no use.
func Final(err error) bool {
	for _, kind := range []error{fs.ErrPermission, fs.ErrInvalid, fs.ErrClosed, errors.ErrUnsupported, remote.ErrRejected} {
		if errors.Is(err, kind) {
			return true
		}
	}
	return Answered(err)
}

// Stalled returns the error for a request that was silent for d.
func Stalled(d time.Duration) error {
	return fmt.Errorf("origin was silent for %v: %w", d, os.ErrDeadlineExceeded)
}

// A Backoff paces the attempts at one request.
type Backoff struct {
	patience    time.Duration
	counters    *meter.Counters
	since       time.Time // of the last progress
	unreachable time.Time // of the first in an unbroken run of failed connections
	failures    int
}

// Start begins a series of attempts.
func Start(cfg *policies.Origin, counters *meter.Counters) *Backoff {
	return &Backoff{patience: time.Duration(cfg.RetryFor), counters: counters, since: time.Now()}
}

// Limit lowers how long the series goes on without progress to d.
func (b *Backoff) Limit(d time.Duration) { b.patience = min(b.patience, d) }

// Progress starts the series afresh.
func (b *Backoff) Progress() { b.since, b.unreachable, b.failures = time.Now(), time.Time{}, 0 }

// Exclude leaves d, which was spent waiting for our own limits, out of the reckoning.
func (b *Backoff) Exclude(d time.Duration) { b.since = b.since.Add(d) }

// Failed takes the error of an attempt. It returns nil when it is time for the
// next, or else the error to give up with.
func (b *Backoff) Failed(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if !Answered(err) {
		b.counters.Failed(err)
	}
	if Final(err) {
		return err
	}
	if !errors.Is(err, remote.ErrUnreachable) {
		b.unreachable = time.Time{}
	} else if b.unreachable.IsZero() {
		b.unreachable = time.Now()
	}
	b.failures++
	pause := remote.RefusalIn(err).RetryAfter
	if time.Since(b.since) >= b.patience-pause || (!b.unreachable.IsZero() && time.Since(b.unreachable) >= unreachableFor) {
		if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			err = errors.New("origin closed the connection") // never to be taken for the end of the file
		}
		return fmt.Errorf("gave up at attempt %d: %w", b.failures, err)
	}
	b.counters.Retries.Add(1)
	delay := min(firstDelay<<min(b.failures-1, 10), maxDelay)
	return Sleep(ctx, pause+delay/4+rand.N(delay*3/4))
}

// WithOwner returns a context that also ends, with the cause [fs.ErrClosed], when owner does.
func WithOwner(ctx, owner context.Context) (context.Context, context.CancelCauseFunc) {
	ctx, cancel := context.WithCancelCause(ctx)
	stop := context.AfterFunc(owner, func() { cancel(fs.ErrClosed) })
	return ctx, func(cause error) {
		stop()
		cancel(cause)
	}
}

// Sleep waits for d, or until ctx is done.
func Sleep(ctx context.Context, d time.Duration) error {
	t := time.NewTimer(d)
	defer t.Stop()
	select {
	case <-t.C:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// Do repeats a short request, each attempt under the origin's time-out.
func Do(ctx context.Context, cfg *policies.Origin, counters *meter.Counters, attempt func(context.Context) error) error {
	timeout := time.Duration(cfg.Timeout)
	for b := Start(cfg, counters); ; {
		actx, cancel := context.WithTimeout(counters.CountCall(ctx), timeout)
		err := attempt(actx)
		if err != nil && actx.Err() != nil {
			err = Stalled(timeout)
		}
		cancel()
		if err == nil {
			return nil
		}
		if err := b.Failed(ctx, err); err != nil {
			return err
		}
	}
}
