package origin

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

// fallbackAfter is how long an origin that has a fallback is retried: enough for a blip, and little for a reader to wait.
const fallbackAfter = 500 * time.Millisecond

// SetFallback names the origin that has the same files, or nil.
func (o *Origin) SetFallback(fallback *Origin) { o.fallback.Store(fallback) }

// fallback returns the origin that can stand in for f's, or nil.
func (f *File) fallback() *Origin {
	if f.Entry == nil || f.OneReply {
		return nil
	}
	return f.Origin.fallback.Load()
}

// transferOrHeal is [File.Transfer] from the origin. Each block that this cannot deliver is taken from its fallback.
// Once something has failed it goes block by block, since an origin may refuse a whole range for one bad block in it.
func (f *File) transferOrHeal(ctx context.Context, s Sink, end int64, p *Priority, first *Reply) error {
	fallback, blockSize := f.fallback(), f.Origin.pool.blockSize
	err := f.transfer(ctx, s, end, p, first)
	var spare *Spare
	for alone := false; fallback != nil && s.Offset() < end; alone = true {
		i := s.Offset() / blockSize
		blockEnd := min(end, (i+1)*blockSize)
		if errors.Is(err, remote.ErrUnreachable) { // no block is to blame
			blockEnd = end
		} else if alone || (blockEnd < end && curable(ctx, err)) {
			if err = f.transfer(ctx, s, blockEnd, p, nil); err == nil {
				continue
			}
		}
		if !curable(ctx, err) {
			return err
		}
		var spareErr error
		if spare == nil {
			spare, spareErr = f.copyAt(ctx, fallback)
		}
		if spareErr == nil && spare.Doubt != nil { // only a block's own checksums can vouch for it
			blockEnd = min(end, (i+1)*blockSize)
			if !f.Entry.Known(i) {
				spareErr = spare.Doubt
			}
		}
		// The mark goes first, so that the block is kept from when it lands.
		if spareErr == nil && !errors.Is(err, remote.ErrUnreachable) && f.SetHealed(i, true) {
			f.Counters.Healed.Add(1)
			f.Origin.pool.log.Warn("the origin cannot deliver a block; taking it from the fallback", "file", f.Entry.Name().String(),
				"block", i, "error", err, "remedy", "tiercache heal --write")
		}
		if spareErr == nil {
			spareErr = spare.transfer(ctx, s, blockEnd, p, nil)
		}
		if spareErr != nil {
			return fmt.Errorf("%w; and from the fallback %s: %s", err, fallback.name, spareErr.Error())
		}
		err = nil
	}
	return err
}

// SetHealed adds block i to the file's healed blocks or takes it out, and reports whether that changed anything.
func (f *File) SetHealed(i int64, healed bool) (changed bool) {
	f.Entry.Mark(func(m *tiers.Marks) {
		at, was := slices.BinarySearch(m.Healed, i)
		changed = was != healed
		if changed && healed {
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
