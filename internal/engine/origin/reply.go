package origin

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"time"

	"github.com/tiercache/tiercache/internal/engine/retry"
	"github.com/tiercache/tiercache/internal/meter"
	"github.com/tiercache/tiercache/remote"
)

// errSlow ends a body that has paused for far longer than its peers take to
// answer. The rest is asked for again at once.
var errSlow = errors.New("body paused")

// A span is the half-open range [from, to) of bytes.
type span struct{ from, to int64 }

// A Reply is the origin's answer to one request: a version, and perhaps some of its bytes.
// It can outlive the call that asked for it. One goroutine uses it at a time, and the last closes it.
type Reply struct {
	// Version is the one that the reply is of.
	Version remote.Object
	// next and end bound the bytes that it has yet to give.
	next, end int64
	// whole is set if it has all of the file, for every transfer of that file to take its part.
	whole bool

	origin   *Origin
	counters *meter.Counters
	// inSlot is set while it holds a slot of the origin's gate, which it took with that priority.
	inSlot   bool
	priority *Priority

	parent, ctx context.Context
	cancel      context.CancelCauseFunc
	body        io.ReadCloser
	// peeked was read to learn that the origin had begun to send, and peekErr came with it.
	peeked  []byte
	peekErr error

	// watchdog ends a request that is silent for the origin's timeout. impatience, which may
	// be nil, ends one that is silent for pause, at the cost of a hedge.
	watchdog, impatience *time.Timer
	timeout, pause       time.Duration
}

func (o *Origin) newReply(parent context.Context, counters *meter.Counters) *Reply {
	r := &Reply{origin: o, counters: counters, parent: parent, timeout: time.Duration(o.Config().Timeout)}
	r.ctx, r.cancel = context.WithCancelCause(counters.WatchRequests(parent))
	return r
}

// HasBytes reports whether r, which may be nil, has any bytes left to give.
func (r *Reply) HasBytes() bool { return r != nil && r.next < r.end }

// enter waits for a slot, which r needs while it is being sent or read.
func (r *Reply) enter(ctx context.Context, p *Priority) error {
	if r.inSlot {
		return nil
	}
	err := r.origin.gate.enter(ctx, p)
	r.inSlot, r.priority = err == nil, p
	return err
}

func (r *Reply) tryEnter() bool {
	r.inSlot = r.origin.gate.tryEnter()
	return r.inSlot
}

// park gives up r's slot while nobody reads it.
func (r *Reply) park() {
	if r.inSlot {
		r.inSlot = false
		r.origin.gate.leave(r.priority)
	}
}

// Close ends the reply. It does nothing if r is nil.
func (r *Reply) Close() {
	if r == nil {
		return
	}
	if r.body != nil {
		_ = r.body.Close()
		r.body = nil
	}
	r.cancel(nil)
	r.park()
}

// endWith breaks r off if ctx ends before stop is called.
func (r *Reply) endWith(ctx context.Context) (stop func() bool) {
	return context.AfterFunc(ctx, func() { r.cancel(context.Cause(ctx)) })
}

// watch breaks r off unless the returned timer is stopped within limit.
func (r *Reply) watch(limit time.Duration) *time.Timer {
	if r.watchdog == nil {
		r.watchdog = time.AfterFunc(limit, func() { r.cancel(retry.Stalled(r.timeout)) })
	} else {
		r.watchdog.Reset(limit)
	}
	return r.watchdog
}

// resumeIfSlow has r end with errSlow if its body pauses for far longer than its peers take to answer.
func (r *Reply) resumeIfSlow() {
	hedger := &r.origin.downloads
	delay := hedger.delay()
	if delay == 0 {
		return
	}
	r.pause = max(4*delay, minPause)
	r.impatience = time.AfterFunc(r.pause, func() {
		if hedger.take() {
			r.counters.Hedges.Add(1)
			r.cancel(errSlow)
		}
	})
	r.impatience.Stop()
}

// get asks for the bytes s of f, and returns once the first of them have come.
func (r *Reply) get(f *File, s span) error {
	r.Version, r.next, r.end = f.version(), s.from, s.to
	r.counters.Requests.Add(1)
	began := time.Now()
	defer r.watch(r.timeout).Stop()
	body, err := r.origin.Store().Get(r.ctx, r.Version, s.from, s.to-s.from)
	r.origin.noteAccess(r.Version.Key, err)
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%w: it was deleted", remote.ErrChanged)
	} else if err != nil {
		return err
	}
	r.body = body
	var skipped int64
	if reply, ok := body.(*remote.Reply); ok {
		if f.Cache != nil {
			f.Cache.Described(reply.Sent.Object)
		}
		skipped = r.place(reply.Sent)
	}
	n, first := 0, make([]byte, min(s.to-s.from, 64))
	for n == 0 && err == nil {
		n, err = r.Read(first)
	}
	if n == 0 {
		return err
	}
	r.peeked, r.peekErr, r.next = first[:n], err, r.next-int64(n)
	r.counters.DownloadedBytes.Add(skipped)
	r.counters.Latency.Observe(time.Since(began))
	return nil
}

// place compares what the origin sent with what r asked for. It returns how many bytes the store will skip.
func (r *Reply) place(sent remote.Opening) (skipped int64) {
	all := span{0, r.Version.Size}
	if (span{r.next, r.end}) == all {
		return 0
	}
	ignoredRange := span{sent.Start, sent.End} == all
	r.origin.rangesUnproven.Store(ignoredRange)
	if ignoredRange && all.to > r.origin.pool.blockSize {
		r.body, r.next, r.end, r.whole = sent.Body, all.from, all.to, true
	}
	return r.next - sent.Start
}

// Read implements [io.Reader]. Only the time spent in it counts as silence.
func (r *Reply) Read(p []byte) (n int, err error) {
	defer func() { r.next += int64(n) }()
	if len(r.peeked) > 0 {
		n = copy(p, r.peeked)
		r.peeked = r.peeked[n:]
		return n, nil
	}
	if r.peekErr != nil {
		return 0, r.peekErr
	}
	defer r.watch(r.timeout).Stop()
	if r.impatience != nil {
		r.impatience.Reset(r.pause)
		defer r.impatience.Stop()
	}
	n, err = r.body.Read(p)
	return n, r.explain(err)
}

// explain replaces the error of a request that we broke off with our reason.
func (r *Reply) explain(err error) error {
	if err != nil && r.ctx.Err() != nil {
		return context.Cause(r.ctx)
	}
	return err
}
