package fetch

import (
	"context"
	"io"

	"github.com/tiercache/tiercache/tiers"
)

const (
	// A copy of up to shortCopy bytes is fetched as one read would be.
	shortCopy = 2 << 20
	// A longer one is a stream that needs no evidence, and starts firstWindow ahead.
	firstWindow = 16 << 20
	// pieceSize is the most that is taken for one of a series of reads.
	pieceSize = 8 << 20
)

// CopyTo writes bytes [off, off+n), which lie within the file, to w.
func (h *File) CopyTo(ctx context.Context, w io.Writer, off, n int64) (int64, error) {
	if err := h.Prepare(ctx); err != nil {
		return 0, err
	}
	r := h.newReader(ctx)
	r.relayed = true
	return r.copyTo(w, span{off, off + n})
}

// copyTo writes the bytes s to w, one block or less at a time.
func (r *reader) copyTo(w io.Writer, s span) (written int64, err error) {
	f := r.f
	if s.to-s.from <= pieceSize {
		r.span = s // it may be one of a series
		r.announceBrought()
	}
	own := &stream{start: s.from, pos: s.from, limit: maxWindow, wasted: r.entry.Status().Wasted}
	var buffer *[]byte
	for own.pos < s.to && err == nil {
		off := own.pos
		piece := min(s.to, (off/f.blockSize+1)*f.blockSize) - off
		var n int
		if data, news := r.hold(off, piece); data != nil {
			if news {
				r.announce()
			}
			if own.ahead > 0 {
				r.keepAhead(own, s.to)
			}
			n, err = r.writeHeld(w, data, off)
		} else {
			if buffer == nil {
				buffer = f.buffers.Get().(*[]byte)
				defer f.buffers.Put(buffer)
			}
			if err = r.copyPiece((*buffer)[:piece], own, s); err == nil {
				n, err = w.Write((*buffer)[:piece])
			}
		}
		if err == nil && int64(n) < piece {
			err = io.ErrShortWrite
		}
		written += int64(n)
		own.advance(span{off, off + piece})
	}
	return written, err
}

func (r *reader) writeHeld(w io.Writer, data []byte, off int64) (int, error) {
	defer r.entry.Release(off, int64(len(data))) // w may panic
	return w.Write(data)
}

// hold is [tiers.Entry.Hold] within one block, counted as a hit.
func (r *reader) hold(off, n int64) (data []byte, news bool) {
	// A mapping of a file could fault inside the writer, where nothing can recover.
	if r.state.Load() == closed || r.ctx.Err() != nil || r.f.admission.Config().Tier1.Backing == "mapped" {
		return nil, false
	}
	if data, news = r.entry.Hold(off, n, r.mark(), false); data != nil {
		r.count(tiers.Tier1, off, int(n))
	}
	return data, news
}

// copyPiece reads the next piece of the copy of s, whose progress is own.
func (r *reader) copyPiece(p []byte, own *stream, s span) error {
	if err := r.alive(r.ctx); err != nil {
		return err
	}
	defer r.release() // a writer that stalls must not hold the buffer budget
	r.streaming = r.streaming || s.to-s.from > r.f.blockSize
	if s.to-s.from > shortCopy {
		r.keepAhead(own, s.to)
	} else if r.entry.Where(own.pos/r.f.blockSize) == tiers.Tier3 {
		if err := r.miss(span{own.pos, s.to}); err != nil {
			return err
		}
	}
	_, err := r.read(p, own.pos)
	return err
}

func (r *reader) keepAhead(own *stream, end int64) {
	r.f.histories.mu.Lock()
	p := r.planLocked(own, firstWindow+2*(own.pos-own.start), end, r.f.blockSize)
	r.f.histories.mu.Unlock()
	p.far = p.far || end-own.start > 4*longStream // it is known from the start to be long
	r.readAhead(p)
}
