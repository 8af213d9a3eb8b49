package origin

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/tiercache/tiercache/internal/engine/retry"
	"github.com/tiercache/tiercache/internal/meter"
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

// A Sink takes the bytes of a transfer, in order.
type Sink interface {
	// Space returns where the next bytes go.
	Space() []byte
	// Filled says that n bytes were put there. If they complete a piece that fails its
	// checksum, the sink goes back to the start of that piece and returns [tiers.ErrCorrupt].
	Filled(n int) error
	// Offset returns the offset of the next byte.
	Offset() int64
	// Stores reports whether the bytes are bound for the disk.
	Stores() bool
}

// A File is one version at an origin, from which bytes can be transferred.
type File struct {
	Origin   *Origin
	Counters *meter.Counters
	// OneReply is set if the version has no mark, so that the bytes of two replies may not belong together.
	OneReply bool
	// Entry has the version and its checksums. It and Cache are nil for a file that is read past the cache.
	Entry *tiers.Entry
	Cache Cache
	// Peers says what other nodes may be asked for, and Stripe describes the file to them.
	Peers  PeerUse
	Stripe Stripe
	// Borrowing is set while a transfer feeds its sink with bytes that another node is to keep.
	Borrowing bool

	uncached remote.Object // in place of Entry
}

// A Cache hears of what a transfer comes by, beside the bytes that it was asked for.
type Cache interface {
	// Described gives the headers that a reply came with.
	Described(remote.Object)
	// Pending returns nil unless another transfer is coming for the block. It then
	// returns a wait for that transfer, which the caller must call.
	Pending(block int64) (wait func(ctx context.Context, urgent bool))
	// Keep offers a block that nobody asked for. data is valid only during the call.
	Keep(ctx context.Context, block int64, data []byte)
}

func (f *File) version() remote.Object {
	if f.Entry == nil {
		return f.uncached
	}
	return f.Entry.Object()
}

// A transfer feeds a sink up to an offset. It goes on for as long as the origin makes progress.
type transfer struct {
	*File
	ctx       context.Context
	sink      Sink
	size, end int64
	priority  *Priority

	backoff *retry.Backoff
	sizer   sizer
	asked   span // by the attempt under way; empty if it has asked for no range
	// furthest is the offset that any reply has got to, and mismatches counts since then.
	furthest              int64
	mismatches, badRanges int
	// gotWhole is set once the origin has answered one of its ranges with the whole file.
	gotWhole bool
}

// transfer is [File.Transfer] from the origin alone.
func (f *File) transfer(ctx context.Context, s Sink, end int64, p *Priority, first *Reply) error {
	t := &transfer{
		File: f, ctx: ctx, sink: s, size: f.version().Size, end: end, priority: p,
		backoff: retry.Start(f.Origin.Config(), f.Counters), sizer: sizer{origin: f.Origin},
	}
	if f.fallback() != nil {
		t.backoff.Limit(fallbackAfter)
	}
	if first != nil && t.drain(first) != nil && ctx.Err() == nil {
		f.Counters.Retries.Add(1)
	}
	for s.Offset() < end {
		from := s.Offset()
		err := t.attempt()
		if s.Offset() > from {
			t.reach(s.Offset())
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
	smaller := t.sizer.note(t.asked, t.size, err)
	switch {
	case err == nil || errors.Is(err, errSlow):
		return nil
	case smaller:
		t.Counters.Retries.Add(1)
		return nil
	case errors.Is(err, errConsumer):
		return err
	case errors.Is(err, remote.ErrBadRange):
		t.badRanges++
	case errors.Is(err, tiers.ErrCorrupt):
		t.Counters.OriginMismatches.Add(1)
		t.mismatches++
		if t.mismatches < maxMismatches {
			return nil
		}
		t.Origin.pool.log.Error("the origin's bytes differ from those it gave before for the same version",
			"file", tiers.Name{Origin: t.Origin.name, Key: t.version().Key}.String(), "offset", t.sink.Offset())
		return err
	}
	return t.backoff.Failed(t.ctx, err)
}

// needsWhole reports whether t must ask for all of the file.
func (t *transfer) needsWhole() bool { return t.OneReply || t.badRanges >= maxBadRanges }

// expectsWhole reports whether t's next reply may have all of the file. The
// request then goes alone, so that the file's other transfers can share it.
func (t *transfer) expectsWhole() bool {
	return t.needsWhole() || t.gotWhole || (t.Origin.rangesUnproven.Load() && t.size > t.Origin.pool.blockSize)
}

// attempt feeds the sink from a reply that is open, or from a new one, until that is done or fails.
func (t *transfer) attempt() error {
	t.asked = span{}
	if w := t.joinWhole(t.expectsWhole()); w != nil {
		defer t.Origin.pool.leaveWhole(w)
		return t.takeTurns(w)
	}
	return t.takeRange()
}

func (t *transfer) takeRange() error {
	r, err := t.request()
	if err != nil {
		return err
	}
	if r.whole {
		t.share(r) // the next attempt takes its turn at it
		return nil
	}
	return t.drain(r)
}

// request asks for the sink's next bytes, and returns once they begin to come.
func (t *transfer) request() (*Reply, error) {
	o, asked := t.Origin, span{0, t.size}
	if !t.needsWhole() {
		t.asked = t.sizer.cut(span{t.sink.Offset(), t.end})
		asked = t.asked
	}
	r := o.newReply(o.pool.ctx, t.Counters)
	if err := t.enter(r); err != nil {
		r.Close()
		return nil, err
	}
	get := func(r *Reply) error { return r.get(t.File, asked) }
	r, err := o.hedged(t.ctx, &o.downloads, r, get, get)
	if err != nil {
		return nil, err
	}
	r.whole = r.whole || t.needsWhole()
	t.gotWhole = r.whole
	return r, nil
}

// enter waits until the origin's limit on connections lets r be used.
func (t *transfer) enter(r *Reply) error {
	queued := time.Now()
	err := r.enter(t.ctx, t.priority)
	t.backoff.Exclude(time.Since(queued))
	return err
}

// drain feeds the sink from r, which starts no later than the sink, and closes it.
func (t *transfer) drain(r *Reply) error {
	defer r.Close()
	defer r.endWith(t.ctx)()
	r.resumeIfSlow()
	skipped, err := io.CopyN(io.Discard, r, t.sink.Offset()-r.next)
	t.Counters.DownloadedBytes.Add(skipped)
	end := min(r.end, t.end)
	for err == nil && r.next < end {
		var n int
		n, err = t.receive(r, t.sink.Space())
		if err := t.sink.Filled(n); err != nil {
			return err
		}
	}
	if t.sink.Offset() >= end {
		return nil
	}
	return err
}

// receive reads from r at the pace that admission allows.
func (t *transfer) receive(r *Reply, p []byte) (int, error) {
	n, err := r.Read(p[:min(len(p), maxRead)])
	t.Counters.DownloadedBytes.Add(int64(n))
	if err := t.Origin.pool.pace(t.ctx, int64(n), t.priority.IsUrgent, t.sink.Stores()); err != nil {
		return 0, err
	}
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	return n, err
}
