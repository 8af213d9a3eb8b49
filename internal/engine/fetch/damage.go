package fetch

import (
	"bytes"
	"context"
	"crypto/md5"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/tiercache/tiercache/internal/engine/origin"
	"github.com/tiercache/tiercache/tiers"
)

// Recheck asks the origin alone for each healed block, and unmarks those that it
// delivers after all. If its bytes are not ours, nothing says which are right.
func (h *File) Recheck(ctx context.Context) error {
	for _, i := range h.entry.Status().Healed {
		off := i * h.f.blockSize
		theirs := make([]byte, h.entry.BlockLen(i))
		if h.atOrigin().ReadOnce(ctx, theirs, off) != nil {
			continue
		}
		if err := h.agree(ctx, theirs, off); err != nil {
			return err
		}
		h.atOrigin().SetHealed(i, false)
	}
	return ctx.Err()
}

// CheckHealed returns nil only if the healed file is shown not to mix two different ones. The MD5 that S3
// has of it decides. Without one, the fallback must deliver each healed block, and all that it delivers must be our bytes.
func (h *File) CheckHealed(ctx context.Context) error {
	obj := h.entry.Object()
	if want := origin.MD5InETag(obj); want != "" && strings.HasPrefix(strings.ToLower(h.source.origin.Config().URL), "s3:") {
		sum := md5.New()
		_, err := h.CopyTo(ctx, sum, 0, obj.Size)
		if err == nil && hex.EncodeToString(sum.Sum(nil)) != want {
			err = fmt.Errorf("%w: with the fallback's blocks, the file's MD5 is not its ETag; %s", tiers.ErrCorrupt, byHand)
		}
		return err
	}
	switch spare, err := h.atOrigin().Spare(ctx); {
	case errors.Is(err, origin.ErrOtherFile):
		return fmt.Errorf("%w: at the fallback, %w; %s", tiers.ErrCorrupt, err, byHand)
	case err != nil:
		return fmt.Errorf("%w: %s", errNotChecked, err.Error())
	case spare == nil:
		return fmt.Errorf("%w: the origin has none now", errNotChecked)
	default:
		return h.compare(ctx, spare.File)
	}
}

var errNotChecked = errors.New("nothing was written, since the file cannot be checked against the fallback")

// compare is agree for all that spare delivers. That may be damaged in other
// places, so it is taken to be down only when a piece has no block to give.
func (h *File) compare(ctx context.Context, spare *origin.File) error {
	buf, healed := h.newPiece(), h.entry.Status().Healed
	for off := int64(0); off < h.size(); {
		piece := buf[:min(int64(len(buf)), h.size()-off)]
		err := spare.ReadOnce(ctx, piece, off)
		whole, up := err == nil, false
		for block := range slices.Chunk(piece, int(h.f.blockSize)) {
			if whole || spare.ReadOnce(ctx, block, off) == nil {
				if err := h.agree(ctx, block, off); err != nil {
					return err
				}
				up = true
			} else if slices.Contains(healed, off/h.f.blockSize) {
				return fmt.Errorf("%w: %s", errNotChecked, err.Error())
			}
			off += int64(len(block))
		}
		if !up {
			return fmt.Errorf("%w: %s", errNotChecked, err.Error())
		}
	}
	return ctx.Err()
}

// newPiece returns room for as many whole blocks as are taken at a time.
func (h *File) newPiece() []byte {
	return make([]byte, min(max(pieceSize/h.f.blockSize, 1)*h.f.blockSize, h.size()))
}

const byHand = "replace the wrong copy by hand"

// agree returns nil if theirs, the block at off, is what h reads there.
func (h *File) agree(ctx context.Context, theirs []byte, off int64) error {
	ours := make([]byte, len(theirs))
	_, err := h.ReadAt(ctx, ours, off)
	if err == nil && !bytes.Equal(ours, theirs) {
		err = fmt.Errorf("%w: the origin and its fallback differ in block %d; %s", tiers.ErrCorrupt, off/h.f.blockSize, byHand)
	}
	return err
}

// Survey reads all of the file from the origin, past the cache, to find the
// blocks that need the fallback. It then caches those.
func (h *File) Survey(ctx context.Context) error {
	if err := h.Prepare(ctx); err != nil {
		return err
	}
	if err := h.Recheck(ctx); err != nil {
		return err
	}
	r := reader{File: h, ctx: ctx}
	buf := h.newPiece()
	for off := int64(0); off < h.size(); {
		n, err := r.direct(h.atOrigin(), buf[:min(int64(len(buf)), h.size()-off)], off, func(int64) bool { return true })
		if err != nil {
			return err
		}
		off += int64(n)
	}
	for _, i := range h.entry.Status().Healed {
		if err := h.load(ctx, span{i, i + 1}, prefetch); err != nil {
			return err
		}
	}
	return nil
}
