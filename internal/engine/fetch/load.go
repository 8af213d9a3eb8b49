package fetch

import (
	"context"
	"errors"
	"fmt"
	"time"
)

// Prefetch brings bytes [off, off+n), which lie within the file, into tier2,
// behind any readers. It returns once they have been stored.
func (h *File) Prefetch(ctx context.Context, off, n int64) error {
	if err := h.Prepare(ctx); err != nil {
		return err
	}
	return h.load(ctx, h.f.blocks(span{off, off + n}), prefetch)
}

// Warm is [File.Prefetch] for blocks [from, to) of a working set, each of which
// had been read as often as uses says. They go to tier2 alone.
func (h *File) Warm(ctx context.Context, from, to int64, uses func(block int64) uint8) error {
	why := prefetch
	why.arrival.Warm, why.uses = true, uses
	return h.load(ctx, span{from, to}, why)
}

// launchToStore is launch for blocks that are of no use unless they are stored.
func (h *File) launchToStore(blocks span, why purpose, held map[int64]ticket) (next int64, err error) {
	blocks.from = h.firstMissing(blocks)
	if blocks.from == blocks.to {
		return blocks.to, nil
	}
	decision, err := h.admit()
	if err != nil {
		return 0, err
	}
	refusal := decision.Refusal
	if refusal == nil && why.arrival.Unread && !why.needed {
		refusal = decision.NoPrefetch
	}
	if refusal != nil {
		return 0, fmt.Errorf("%w: %w", ErrNotStored, refusal)
	}
	return h.launch(blocks, why, decision, held)
}

// load fetches blocks, a batch ahead at a time, and waits for each to land.
func (h *File) load(ctx context.Context, blocks span, why purpose) (err error) {
	f := h.f
	why.keep = true
	r := reader{File: h, held: map[int64]ticket{}}
	defer r.release()
	for i, next := blocks.from, blocks.from; i < blocks.to; {
		if err := h.alive(ctx); err != nil {
			return err
		}
		if next-i <= f.batch()/2 {
			if next, err = h.launchToStore(span{next, min(i+f.batch(), blocks.to)}, why, r.held); err != nil {
				return err
			}
		}
		if next == i { // the buffer is full
			if !why.arrival.Unread {
				return fmt.Errorf("%w: the buffer is full", ErrNotStored)
			}
			if err := f.await(ctx, func() bool { return h.Closed() || f.roomForPrefetchLocked() }); err != nil {
				return err
			}
			continue
		}
		if t, ok := r.held[i]; ok {
			if err := h.awaitLanding(ctx, t, why); errors.Is(err, errTryAgain) {
				r.release()
				next = i
				continue
			} else if err != nil {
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

// writePatience is how long a reader waits for blocks to be stored: long for a healthy disk, and short beside a download.
const writePatience = 100 * time.Millisecond

func (h *File) awaitLanding(ctx context.Context, t ticket, why purpose) error {
	fl := t.flight
	if !why.arrival.Unread {
		h.hurry(&fl.download.priority)
	}
	if _, err := h.wait(ctx, t, fl.size()); err != nil {
		return err
	}
	if !why.arrival.Unread { // a reader does not wait long for a slow disk
		var cancel func()
		ctx, cancel = context.WithTimeoutCause(ctx, writePatience, ErrNotStored)
		defer cancel()
	}
	if err := h.f.await(ctx, func() bool { return fl.landed }); err != nil {
		return err
	}
	if errors.Is(fl.refusal, errBorrowed) { // it was another reader's
		return errTryAgain
	} else if fl.refusal != nil {
		return fmt.Errorf("%w: %w", ErrNotStored, fl.refusal)
	}
	return nil
}

// ErrNotStored means that the cache could not, or would not, take a block.
var ErrNotStored = errors.New("not stored")
