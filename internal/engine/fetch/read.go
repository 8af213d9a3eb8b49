package fetch

import (
	"context"
	"errors"
	"time"

	"github.com/tiercache/tiercache/internal/engine/readahead"

	"github.com/tiercache/tiercache/admission"
	"github.com/tiercache/tiercache/internal/engine/retry"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
)

// ReadAt fills p, which is not empty, from a range that lies within the file.
func (h *File) ReadAt(ctx context.Context, p []byte, off int64) (int, error) {
	n, notable := 0, false
	if h.state.Load() == ready {
		n, notable = h.entry.ReadMemory(p, off, h.intent)
		if n > 0 {
			h.counters.Tier1.Hits.Add(n)
		}
		if n == len(p) && !notable {
			return n, nil
		}
	}
	if err := h.Prepare(ctx); err != nil {
		return 0, err
	}
	r := h.newReader(ctx)
	defer r.release()
	r.span = (span{off, off + int64(len(p))})
	if notable {
		r.announce()
	}
	r.announceBrought()
	m, err := r.read(p[n:], off+int64(n))
	if h.intent == tiers.Retain {
		h.entry.Retained(off+int64(n), int64(m))
	}
	return n + m, err
}

// A span is the half-open range [from, to), of bytes or of blocks.
type span struct{ from, to int64 }

// blocks returns the blocks that hold the bytes s.
func (f *Fetcher) blocks(s span) span {
	return span{s.from / f.blockSize, (s.to + f.blockSize - 1) / f.blockSize}
}

// A reader is the state of one call that reads.
type reader struct {
	*File
	ctx     context.Context
	relayed bool // its bytes go to a writer
	counted bool // its hits and misses go in the stats
	missed  span // bytes that count as a miss wherever they are found
	// span is what read-ahead is yet to be told of; empty if nothing.
	span span
	// streaming is set once the call is known to be part of a sequential stream.
	streaming bool
	// held has a reference on each flight that the call has joined, by block.
	held map[int64]ticket
}

func (h *File) newReader(ctx context.Context) reader {
	r := reader{File: h, ctx: ctx, counted: true}
	if h.state.Load() == opened && h.state.CompareAndSwap(opened, ready) {
		r.missed = h.brought
	}
	return r
}

// mark returns the intent with which r reads the table.
func (r *reader) mark() tiers.Intent {
	if r.relayed && !r.scan {
		return tiers.Relay
	}
	return r.intent
}

// count takes in that n bytes from off, within one block, were served from tier.
func (r *reader) count(tier tiers.Tier, off int64, n int) {
	switch {
	case !r.counted || n == 0:
	case tier == tiers.Tier3 || (off >= r.missed.from && off < r.missed.to):
		r.counters.Misses.Add(n)
		NoteMiss(r.ctx)
	case tier == tiers.Tier1:
		r.counters.Tier1.Hits.Add(n)
	default:
		r.counters.Tier2.Hits.Add(n)
		note(r.ctx, tiers.Tier2)
	}
}

func (r *reader) read(p []byte, off int64) (n int, err error) {
	for n < len(p) && err == nil {
		var m int
		m, err = r.readSome(p[n:], off+int64(n))
		n += m
	}
	return n, err
}

// readSome reads from the fastest place that has the block at off.
func (r *reader) readSome(p []byte, off int64) (int, error) {
	i := off / r.f.blockSize
	// A block can leave between being found and being read. Should that keep
	// happening, the origin still has it.
	for range 3 {
		if t, ok := r.held[i]; ok {
			n, err := r.readFlight(t, p, off)
			if !errors.Is(err, errTryAgain) {
				return n, err
			}
		}
		if n := r.readLocal(p, off); n > 0 {
			return n, nil
		}
		if err := r.miss(span{off, off + int64(len(p))}); err != nil {
			return 0, err
		}
		if _, ok := r.held[i]; !ok && r.entry.Where(i) == tiers.Tier3 {
			break
		}
	}
	if t, ok := r.held[i]; ok {
		t.mine = true // there is no further try
		return r.readFlight(t, p, off)
	}
	return r.passThrough(p, off)
}

func (r *reader) readLocal(p []byte, off int64) int {
	tier := tiers.Tier1
	n, notable := r.entry.ReadMemory(p, off, r.mark())
	if n == 0 {
		tier = tiers.Tier2
		n, notable = r.entry.ReadDisk(p, off, r.mark())
	}
	r.count(tier, off, n)
	if notable {
		r.announce()
	}
	return n
}

// miss joins or starts the flights for the first of the bytes s, and as many
// after it as make one batch.
func (r *reader) miss(s span) error {
	if err := r.alive(r.ctx); err != nil {
		return err
	}
	r.release()
	decision, err := r.admit()
	if err != nil {
		return err
	}
	read := r.span
	ahead := r.observe()
	blocks := r.f.blocks(s)
	blocks.to = min(blocks.to, blocks.from+r.f.batch())
	// Whole blocks are a waste if they are not kept, unless a stream will use them up.
	if decision.Refusal == nil || r.streaming || r.f.inFlight(r.entry, blocks.from) {
		err = r.join(blocks, decision)
	}
	r.follow(ahead) // after the reader's own request
	r.predict(read)
	return err
}

// announceBrought does for a read whose bytes came with the open what a miss would.
func (r *reader) announceBrought() {
	if read := r.span; r.missed != (span{}) {
		r.announce()
		r.predict(read)
	}
}

func (h *File) predict(missed span) {
	if h.f.predict != nil && missed.from < missed.to {
		h.f.predict(h.entry, missed.from, missed.to-missed.from, h.Hint)
	}
}

var errNoStore = errors.New("the origin's Cache-Control forbids a shared cache to keep it; see cache_control")

func (h *File) admit() (admission.Decision, error) {
	if !h.source.versions.MayStore(h.entry) {
		return admission.Decision{Refusal: errNoStore}, nil
	}
	return h.f.admission.Admit(h.source.origin.Name(), h.entry.Object())
}

// batch returns how many blocks one call may have in flight.
func (f *Fetcher) batch() int64 {
	return max(min(readahead.MaxWindow, f.budget.Limit()/4)/f.blockSize, 1)
}

func (r *reader) join(blocks span, decision admission.Decision) error {
	if r.held == nil {
		r.held = map[int64]ticket{}
	}
	_, err := r.launch(blocks, demand(r.streaming), decision, r.held)
	return err
}

func (r *reader) release() {
	for i, t := range r.held {
		r.f.unref(t.flight)
		delete(r.held, i)
	}
}

// errTryAgain means that a download failed, but that this is not yet the reader's answer.
var errTryAgain = errors.New("joined a download that failed")

// wait is flight.wait for a caller that can start a download of its own. It
// returns errTryAgain if this one was another's, and failed before it got to
// the block, or too soon after the caller joined.
func (h *File) wait(ctx context.Context, t ticket, n int) (waited bool, err error) {
	began := time.Now()
	waited, err = t.wait(ctx, n)
	if err == nil || t.mine || ctx.Err() != nil || retry.Final(err) || errors.Is(err, tiers.ErrCorrupt) || remote.RefusalIn(err).RetryAfter > 0 {
		return waited, err
	}
	if t.untried || time.Since(began) < time.Duration(h.source.origin.Config().RetryFor)/2 {
		return waited, errTryAgain
	}
	return waited, err
}

func (r *reader) readFlight(t ticket, p []byte, off int64) (int, error) {
	at := int(off % r.f.blockSize)
	end := min(at+len(p), t.size())
	r.hurry(&t.download.priority)
	waited, err := r.wait(r.ctx, t, end)
	if err != nil {
		r.release()
		return 0, err
	}
	n := copy(p, t.data[at:end])
	t.noteRead(end)
	if end == t.size() {
		delete(r.held, t.index)
		r.f.unref(t.flight)
	}
	if r.counted {
		t.reads.Add(1)
		t.countBypassed()
	}
	if waited || t.mine || t.download.refusal != nil || t.bypassed.Load() {
		r.count(tiers.Tier3, off, n)
	} else {
		r.count(tiers.Tier2, off, n)
	}
	return n, nil
}
