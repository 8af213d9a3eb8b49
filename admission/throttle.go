package admission

import (
	"context"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/tiercache/tiercache/policies"
)

// sip is the most that a limiter grants at once.
const sip = 32 << 10

// A limiter is a rate limit that serves readers before background work.
type limiter struct {
	bucket atomic.Pointer[rate.Limiter] // nil if unlimited
}

func (l *limiter) setRate(r policies.Rate) {
	switch old := l.bucket.Load(); {
	case r == policies.Unlimited:
		l.bucket.Store(nil)
	case old == nil || old.Limit() != rate.Limit(r):
		l.bucket.Store(rate.NewLimiter(rate.Limit(r), max(int(r/20), 2*sip)))
	}
}

// wait takes n bytes, and returns how long that took. A reader books its bytes
// ahead. Background work takes only what has piled up, so it gets what readers leave.
func (l *limiter) wait(ctx context.Context, n int64, urgent func() bool) (waited time.Duration, err error) {
	for n > 0 {
		bucket := l.bucket.Load()
		if bucket == nil {
			break
		}
		take := int(min(n, sip))
		var delay time.Duration
		switch now := time.Now(); {
		case urgent == nil || urgent():
			delay, n = bucket.ReserveN(now, take).DelayFrom(now), n-int64(take)
		case bucket.AllowN(now, take):
			n -= int64(take)
		default:
			delay = 10 * time.Millisecond
		}
		if delay > 0 {
			select {
			case <-time.After(delay):
				waited += delay
			case <-ctx.Done():
				return waited, context.Cause(ctx)
			}
		}
	}
	return waited, nil
}

// Pace holds a download, which has just received n bytes, to download_rate. If
// they are to be stored on a disk that is over low, it also holds those that no
// eviction has made room for to throttle_rate. urgent says whether a reader
// waits for it by now, as it does if that is nil; those go first.
func (c *Controller) Pace(ctx context.Context, n int64, urgent func() bool, stored bool) error {
	waited, err := c.download.wait(ctx, n, urgent)
	if err == nil && stored && c.last() == Low {
		var more time.Duration
		more, err = c.throttle.wait(ctx, n-c.takeFreed(n, false), urgent)
		waited += more
	}
	if waited > 0 {
		c.throttled.Add(int64(waited))
	}
	return err
}

// PaceUpload waits until upload_rate allows n more bytes to be sent, and returns how long that took.
func (c *Controller) PaceUpload(ctx context.Context, n int64) (time.Duration, error) {
	return c.upload.wait(ctx, n, nil)
}
