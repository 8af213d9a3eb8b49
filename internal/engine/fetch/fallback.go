package fetch

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
)

// fallbackAfter is how long an origin that has a fallback is retried.
const fallbackAfter = 500 * time.Millisecond

// SetFallback names the origin that has the same files, or nil.
func (o *Origin) SetFallback(fallback *Origin) { o.fallback.Store(fallback) }

// deliver is transfer, but takes each block that the origin cannot deliver from
// its fallback. Once something has failed it goes block by block, since an
// origin may refuse a whole range for one bad block in it.
func (h *File) deliver(ctx context.Context, s sink, end int64, pri *priority) error {
	fallback := h.origin.fallback.Load()
	if fallback != nil && h.oneReply() {
		fallback = nil
	}
	err := h.transfer(ctx, s, end, pri)
	var spare *File
	for alone := false; fallback != nil && s.offset() < end; alone = true {
		i := s.offset() / h.f.blockSize
		blockEnd := min(end, (i+1)*h.f.blockSize)
		if errors.Is(err, remote.ErrUnreachable) { // no block is to blame
			blockEnd = end
		} else if alone || (blockEnd < end && curable(ctx, err)) {
			if err = h.transfer(ctx, s, blockEnd, pri); err == nil {
				continue
			}
		}
		if !curable(ctx, err) {
			return err
		}
		var spareErr error
		if spare == nil {
			spare, spareErr = h.spare(ctx, fallback)
		}
		// The mark goes first, so that the block is kept from when it lands.
		if spareErr == nil && !errors.Is(err, remote.ErrUnreachable) && h.setHealed(i, true) {
			h.counters.Healed.Add(1)
			h.f.log.Warn("the origin cannot deliver a block; taking it from the fallback", "file", h.entry.Name().String(),
				"block", i, "error", err, "remedy", "tiercache heal --write")
		}
		if spareErr == nil {
			spareErr = spare.transfer(ctx, s, blockEnd, pri)
		}
		if spareErr != nil {
			return fmt.Errorf("%w; and from the fallback %s: %s", err, fallback.name, spareErr.Error())
		}
		err = nil
	}
	return err
}

// setHealed adds block i to the file's healed blocks or takes it out, and reports whether that changed anything.
func (h *File) setHealed(i int64, healed bool) (changed bool) {
	h.entry.Mark(func(m *tiers.Marks) {
		at, was := slices.BinarySearch(m.Healed, i)
		if changed = was != healed; changed && healed {
			m.Healed = slices.Concat(m.Healed[:at], []int64{i}, m.Healed[at:])
		} else if changed {
			m.Healed = slices.Concat(m.Healed[:at], m.Healed[at+1:])
		}
	})
	return changed
}

// curable reports whether another copy of the file could help. It does not get round a refusal.
func curable(ctx context.Context, err error) bool {
	return ctx.Err() == nil && !errors.Is(err, remote.ErrChanged) && !errors.Is(err, fs.ErrPermission) && !errors.Is(err, fs.ErrClosed) &&
		!errors.Is(err, tiers.ErrUnchecked)
}

var errOtherSize = errors.New("it is another file")

// spare returns a handle on the fallback's copy of the file, if the sizes agree.
func (h *File) spare(ctx context.Context, fallback *Origin) (*File, error) {
	obj, err := fallback.Stat(ctx, h.entry.Name().Key, h.counters)
	if err != nil {
		return nil, err
	}
	if obj.Size != h.size() {
		return nil, fmt.Errorf("its copy has %d bytes, not %d, so %w", obj.Size, h.size(), errOtherSize)
	}
	spare := fallback.detached(obj, h.counters)
	spare.vouched = true
	return spare, nil
}
