package fetch

import (
	"context"
	"errors"
	"fmt"
	"syscall"

	"github.com/tiercache/tiercache/tiers"
)

// maxEagerCopy is the largest view that is copied even with tier1.backing: mapped. A copy is as quick at that size.
const maxEagerCopy = 4 << 20

// A View is bytes of a file in one piece. At four words it is passed in registers, and a fifth costs each view 20 ns.
type View struct {
	Data []byte
	// Release ends it, once, if the bytes are a shared copy or a mapping of the local file.
	// It is nil if they lie in tier1, where they stay until [tiers.Entry.Release].
	Release func()
}

// View returns bytes [off, off+n), a range within the file that is not empty.
func (h *File) View(ctx context.Context, off, n int64) (View, error) {
	s := span{off, off + n}
	if h.state.Load() == ready {
		if data, notable := h.entry.Hold(off, n, h.intent, false); data != nil {
			r := reader{File: h, counted: true, span: s}
			r.countBlocks(s, func(int64) tiers.Tier { return tiers.Tier1 })
			if notable {
				r.announce()
			}
			return View{Data: data}, nil
		}
	}
	if err := h.Prepare(ctx); err != nil {
		return View{}, err
	}
	r := h.newReader(ctx)
	r.countBlocks(s, h.entry.Where)
	r.counted, r.span = false, s
	r.announceBrought()
	defer r.release()
	if h.entry.AdmitsView(off, n, h.intent) {
		r.announce()
		blocks, intent := h.f.blocks(s), tiers.Query
		if h.entry.Where(blocks.from) == tiers.Tier3 && h.entry.Where(blocks.to-1) == tiers.Tier3 {
			intent = tiers.Scan // a miss is no hit as well
		}
		if err := h.load(ctx, blocks, demand(r.streaming)); err != nil && !errors.Is(err, ErrNotStored) {
			return View{}, err
		}
		if data, _ := h.entry.Hold(off, n, intent, true); data != nil {
			return View{Data: data}, nil
		}
	}
	remedy := "view it in parts, release other views, or set tier1.backing: mapped"
	if n > maxEagerCopy && h.f.admission.Config().Tier1.Backing == "mapped" {
		v, err := h.mapped(ctx, s)
		if !errors.Is(err, ErrNotStored) || errors.Is(err, syscall.ENOMEM) {
			return v, err
		}
		remedy = fmt.Sprintf("it cannot map a local file (%v), so view it in parts", err)
	}
	v, err := r.sharedCopy(s)
	if errors.Is(err, errNoRoomToCopy) {
		err = fmt.Errorf("%w: a view of %d bytes does not fit in tier1, and copies for views are bounded by admission.buffer; %s", errors.ErrUnsupported, n, remedy)
	}
	return v, err
}

// mapped returns a view of the local file. Its error matches [ErrNotStored] if the fault is the cache's.
func (h *File) mapped(ctx context.Context, s span) (View, error) {
	// As a stream's, the blocks outlast others until the view has come to them.
	why, end := prefetch, h.f.blocks(s).to
	why.arrival.Stream, why.arrival.Far, why.needed = true, true, true
	var failed error
	var loaded int64
	data, unmap, err := h.entry.Map(ctx, s.from, s.to-s.from, h.intent, func(i int64) error {
		to := min(i+h.f.batch(), end)
		if i < loaded { // room is so short that the blocks of a batch displace each other
			to = i + 1
		}
		failed, loaded = h.load(ctx, span{i, to}, why), max(loaded, to)
		if errors.Is(failed, ErrNotStored) && h.entry.Where(i) != tiers.Tier3 {
			failed = nil
		}
		return failed
	})
	if err != nil && failed == nil && h.alive(ctx) == nil {
		err = fmt.Errorf("%w: %w", ErrNotStored, err)
	}
	return View{Data: data, Release: unmap}, err
}
