package fetch

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"sync/atomic"
	"time"

	"github.com/tiercache/tiercache/internal/engine/retry"
	"github.com/tiercache/tiercache/remote"
)

// errSlow ends a body that has paused for far longer than its peers take to
// answer. The rest is asked for again at once.
var errSlow = errors.New("body paused")

// A body is the reply to one request, watched for silence.
type body struct {
	r      io.ReadCloser
	ctx    context.Context
	cancel context.CancelCauseFunc
	first  []byte // what was read to learn that the origin had begun to send
	err    error  // what came with first
	// keepWhole asks for a reply with all of the file to be read from its start, and whole says that it is.
	keepWhole, whole bool

	timeout  time.Duration
	watchdog *time.Timer
	// pause and impatience are a shorter watch, which costs a hedge. They are
	// zero while there is nothing to compare with.
	pause      time.Duration
	impatience *time.Timer
}

func (o *Origin) newBody(ctx context.Context) *body {
	b := &body{timeout: time.Duration(o.Config().Timeout)}
	b.ctx, b.cancel = context.WithCancelCause(ctx)
	return b
}

// watch comes before b's request is sent.
func (b *body) watch() {
	b.watchdog = time.AfterFunc(b.timeout, func() { b.cancel(retry.Stalled(b.timeout)) })
}

// request asks for the bytes s, and returns once the first of them is in b. It closes b on failure.
func (h *File) request(b *body, s span) error {
	o, obj := h.origin, h.object()
	b.watch()
	h.counters.Requests.Add(1)
	began := time.Now()

	var err error
	b.r, err = o.Store().Get(b.ctx, obj, s.from, s.to-s.from)
	if err != nil {
		b.r = nil
		if errors.Is(err, fs.ErrNotExist) {
			err = fmt.Errorf("%w: it was deleted", remote.ErrChanged)
		}
	}
	var skipped int64
	if err == nil {
		skipped, err = h.place(b, s)
	}
	n, first := 0, make([]byte, min(s.to-s.from, 64))
	for n == 0 && err == nil {
		n, err = b.read(first)
	}
	if n == 0 {
		err = b.explain(err)
		b.close()
		return err
	}
	b.first, b.err = first[:n], err
	h.counters.DownloadedBytes.Add(skipped)
	h.counters.Latency.Observe(time.Since(began))
	o.hedger.observe(time.Since(began))
	h.beImpatient(b)
	return nil
}

// beImpatient has b end if it pauses for far longer than its peers take to answer.
func (h *File) beImpatient(b *body) {
	o := h.origin
	if delay := o.hedger.delay(); delay > 0 && !b.whole {
		b.pause = max(4*delay, minPause)
		b.impatience = time.AfterFunc(b.pause, func() {
			if o.hedger.take() {
				h.counters.Hedges.Add(1)
				b.cancel(errSlow)
			}
		})
		b.impatience.Stop()
	}
}

// place looks at which part of the file b has, in answer to a request for s. It
// returns how many bytes will be skipped.
func (h *File) place(b *body, s span) (skipped int64, err error) {
	all := span{0, h.size()}
	reply, known := b.r.(*remote.Reply)
	if known {
		h.dress(reply.Sent.Object)
	}
	if s == all || !known {
		b.whole = b.keepWhole && s == all
		return 0, nil
	}
	whole := span{reply.Sent.Start, reply.Sent.End} == all
	h.origin.doubtsRanges.Store(whole)
	switch {
	case whole && b.keepWhole:
		b.r, b.whole = reply.Sent.Body, true
		return 0, nil
	case whole && all.to > h.f.blockSize:
		return 0, errWhole
	}
	return s.from - reply.Sent.Start, nil
}

// read is [io.Reader.Read]. Only the time spent in it counts as silence.
func (b *body) read(p []byte) (int, error) {
	if len(b.first) > 0 {
		n := copy(p, b.first)
		b.first = b.first[n:]
		return n, nil
	}
	if b.err != nil {
		return 0, b.err
	}
	b.watchdog.Reset(b.timeout)
	defer b.watchdog.Stop()
	if b.impatience != nil {
		b.impatience.Reset(b.pause)
		defer b.impatience.Stop()
	}
	n, err := b.r.Read(p)
	return n, b.explain(err)
}

// explain replaces the error of a request that we broke off with our reason.
func (b *body) explain(err error) error {
	if err != nil && b.ctx.Err() != nil {
		return context.Cause(b.ctx)
	}
	return err
}

func (b *body) close() {
	b.watchdog.Stop()
	if b.r != nil {
		_ = b.r.Close()
	}
	b.cancel(nil)
}

// hedgedRequest is request, sent a second time if the first is slower than its
// recent peers. The first to deliver wins. The caller holds a slot of the gate.
func (h *File) hedgedRequest(ctx context.Context, s span) (*body, error) {
	o := h.origin
	first := o.newBody(ctx)
	delay := o.hedger.delay()
	if delay == 0 {
		return first, h.request(first, s)
	}
	second := o.newBody(ctx)
	var winner atomic.Pointer[body]
	race := func(b, rival *body) error {
		err := h.request(b, s)
		if err == nil && winner.CompareAndSwap(nil, b) {
			rival.cancel(nil)
		} else if err == nil {
			b.close()
		}
		return err
	}
	hedged := make(chan struct{})
	timer := time.AfterFunc(delay, func() {
		defer close(hedged)
		if !o.gate.tryEnter() {
			return
		}
		defer o.gate.leave()
		if o.hedger.take() {
			h.counters.Hedges.Add(1)
			_ = race(second, first) // if both fail, the first's error tells why
		}
	})
	err := race(first, second)
	if !timer.Stop() {
		<-hedged
	}
	if b := winner.Load(); b != nil {
		return b, nil
	}
	second.cancel(nil)
	return nil, err
}
