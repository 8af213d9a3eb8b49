package fetch

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/tiercache/tiercache/internal/engine/retry"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
)

const (
	// maxMismatches is how often bytes may contradict a known checksum before
	// it is the origin's copy, and not the network, that is held to be wrong.
	maxMismatches = 2
	// maxBadRanges is how many wrong ranges in a row make us ask for the whole object.
	maxBadRanges = 3
	// maxRead is the most that is taken from a body between two looks at the rate limits.
	maxRead = 256 << 10
)

// A sink takes the bytes of a transfer, in order.
type sink interface {
	// space returns where the next bytes go.
	space() []byte
	// filled says that n bytes were put there. If they complete a piece that
	// fails its checksum, it goes back to the start of that piece and returns
	// tiers.ErrCorrupt.
	filled(n int) error
	// offset returns the offset of the next byte.
	offset() int64
	// stores reports whether the bytes are bound for the disk.
	stores() bool
}

// A transfer feeds a sink up to an offset. It goes on for as long as the origin makes progress.
type transfer struct {
	*File
	ctx  context.Context
	sink sink
	end  int64
	pri  *priority

	backoff *retry.Backoff
	sizer   sizer
	asked   span // by the attempt under way; empty if it has asked for no range
	// furthest is the offset that any reply has got to, and mismatches counts since then.
	furthest              int64
	mismatches, badRanges int
	sentWhole             bool // the origin, in answer to a range
}

func (h *File) transfer(ctx context.Context, s sink, end int64, pri *priority) error {
	t := &transfer{File: h, ctx: ctx, sink: s, end: end, pri: pri, backoff: retry.Start(h.origin.Config(), h.counters), sizer: sizer{origin: h.origin}}
	if h.origin.fallback.Load() != nil && h.entry != nil && !h.oneReply() {
		t.backoff.Limit(fallbackAfter)
	}
	for s.offset() < end {
		from := s.offset()
		err := t.attempt()
		if s.offset() > from {
			t.reach(s.offset())
		}
		if err := t.recover(err); err != nil {
			return err
		}
	}
	return nil
}

func (t *transfer) reach(offset int64) {
	if offset > t.furthest {
		t.furthest, t.mismatches = offset, 0
		t.backoff.Progress()
	}
}

// recover takes the outcome of an attempt, and returns nil when it is time for the next.
func (t *transfer) recover(err error) error {
	switch smaller := t.sizer.note(t.asked, t.size(), err); {
	case err == nil || errors.Is(err, errSlow):
		return nil
	case smaller:
		t.counters.Retries.Add(1)
		return nil
	case errors.Is(err, errWhole):
		t.sentWhole = true
		return nil
	case errors.Is(err, remote.ErrChanged) && t.entry != nil:
		t.retire()
	case errors.Is(err, remote.ErrBadRange):
		t.badRanges++
	case errors.Is(err, tiers.ErrCorrupt):
		t.counters.OriginMismatches.Add(1)
		if t.mismatches++; t.mismatches < maxMismatches {
			return nil
		}
		t.f.log.Error("the origin's bytes differ from those it gave before for the same version",
			"file", tiers.Name{Origin: t.origin.name, Key: t.object().Key}.String(), "offset", t.sink.offset())
		return err
	}
	return t.backoff.Failed(t.ctx, err)
}

// attempt makes at most one request, and feeds the sink until that is done or fails.
func (t *transfer) attempt() error {
	// Until an origin has shown that it sends ranges, a file's first request goes alone.
	doubt := t.sentWhole || t.origin.doubtsRanges.Load()
	whole := t.oneReply() || t.badRanges >= maxBadRanges
	t.asked = span{}
	if p := t.joinPass(whole || (doubt && t.size() > t.f.blockSize)); p != nil {
		err := t.viaPass(p, whole)
		if t.f.leavePass(p); !errors.Is(err, errRanged) {
			return err
		}
	}
	t.sentWhole = false
	return t.inSlot(func() error {
		b, err := t.hedgedRequest(t.ctx, t.ask())
		if err != nil {
			return err
		}
		return t.drain(b)
	})
}

// ask returns the range of the next request.
func (t *transfer) ask() span {
	t.asked = t.sizer.cut(span{t.sink.offset(), t.end})
	return t.asked
}

// inSlot runs work once the origin's limit on connections allows.
func (t *transfer) inSlot(work func() error) error {
	queued := time.Now()
	if err := t.origin.gate.enter(t.ctx, t.pri); err != nil {
		return err
	}
	defer t.origin.gate.leave()
	t.backoff.Exclude(time.Since(queued))
	return work()
}

// drain feeds the sink from b, which has the range that was asked for, and closes it.
func (t *transfer) drain(b *body) error {
	defer b.close()
	for t.sink.offset() < t.asked.to {
		n, err := t.receive(b, t.sink.space())
		if err := t.sink.filled(n); err != nil {
			return err
		}
		if err != nil && t.sink.offset() < t.asked.to {
			return err
		}
	}
	return nil
}

// receive reads from b at the pace that admission allows.
func (t *transfer) receive(b *body, p []byte) (int, error) {
	n, err := b.read(p[:min(len(p), maxRead)])
	t.counters.DownloadedBytes.Add(int64(n))
	if err := t.f.admission.Pace(t.ctx, int64(n), t.pri.isUrgent, t.sink.stores()); err != nil {
		return 0, err
	}
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	return n, err
}
