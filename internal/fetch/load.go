package fetch

import (
	"context"
	"errors"
	"fmt"

	"github.com/tiercache/tiercache/tiers"
)

// Prefetch brings bytes [off, off+n), which lie within the file, into tier2,
// behind any readers. It returns once they have been stored.
func (h *File) Prefetch(ctx context.Context, off, n int64) error {
	if err := h.Prepare(ctx); err != nil {
		return err
	}
	return h.load(ctx, h.f.blocks(span{off, off + n}), purpose{tiers.Arrival{Unread: true}, maxAheadRequest})
}

// load fetches blocks, a batch ahead at a time, and waits for each to land.
func (h *File) load(ctx context.Context, blocks span, why purpose) (err error) {
	f := h.f
	r := reader{File: h, held: map[int64]ticket{}}
	defer r.release()
	for i, next := blocks.from, blocks.from; i < blocks.to; {
		if err := h.alive(ctx); err != nil {
			return err
		}
		if next-i <= f.batch()/2 {
			if next, err = h.launch(span{next, min(i+f.batch(), blocks.to)}, why, r.held); err != nil {
				return err
			}
		}
		if next == i { // the buffer is full
			if !why.arrival.Unread {
				return fmt.Errorf("%w: the buffer is full", ErrNotStored)
			}
			if err := f.await(ctx, f.roomForPrefetchLocked); err != nil {
				return err
			}
			continue
		}
		if t, ok := r.held[i]; ok {
			if err := h.awaitLanding(ctx, t.flight, why); err != nil {
				return err
			}
			delete(r.held, i)
			f.unref(t.flight)
		}
		i++
	}
	return nil
}

func (f *Fetcher) roomForPrefetchLocked() bool {
	if !f.takeBufferLocked(true) {
		return f.mu.closed
	}
	f.budget.Return(f.blockSize)
	return true
}

func (h *File) awaitLanding(ctx context.Context, fl *flight, why purpose) error {
	if !why.arrival.Unread {
		h.origin.gate.Hurry(&fl.download.priority)
	}
	if _, err := fl.wait(ctx, fl.size()); err != nil {
		return err
	}
	if err := h.f.await(ctx, func() bool { return fl.landed }); err != nil {
		return err
	}
	if fl.refusal != nil {
		return fmt.Errorf("%w: %w", ErrNotStored, fl.refusal)
	}
	return nil
}

// ErrNotStored means that a block was downloaded, but the cache could not take it.
var ErrNotStored = errors.New("not stored")

// View returns bytes [off, off+n), a range within the file that is not empty.
// If held is true they lie in tier1, until [tiers.Entry.Release]; otherwise they
// are a private copy.
func (h *File) View(ctx context.Context, off, n int64) (data []byte, held bool, err error) {
	s := span{off, off + n}
	if h.state.Load() == ready {
		if data, news := h.entry.Hold(off, n, h.intent, false); data != nil {
			h.countBlocks(s, func(int64) tiers.Tier { return tiers.Tier1 })
			if news {
				(&reader{File: h, span: s}).announce()
			}
			return data, true, nil
		}
	}
	if err := h.Prepare(ctx); err != nil {
		return nil, false, err
	}
	r := reader{File: h, ctx: ctx, counted: true, span: s}
	defer r.release()
	if h.intent == tiers.Query && h.entry.Viewable(off, n) {
		r.counted = false
		h.countBlocks(s, h.entry.Where)
		r.announce()
		err := h.load(ctx, h.f.blocks(s), demand(r.streaming))
		if err != nil && !errors.Is(err, ErrNotStored) {
			return nil, false, err
		}
		if data, _ = h.entry.Hold(off, n, h.intent, true); data != nil {
			return data, true, nil
		}
	}
	data = make([]byte, n)
	if _, err := r.read(data, off); err != nil {
		return nil, false, err
	}
	return data, false, nil
}
