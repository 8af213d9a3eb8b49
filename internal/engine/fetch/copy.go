package fetch

import (
	"context"
	"io"
	"sync"

	"github.com/tiercache/tiercache/internal/engine/readahead"

	"github.com/tiercache/tiercache/tiers"
)

const (
	// A copy of up to shortCopy bytes is fetched as one read would be. A longer one is a stream of its own.
	shortCopy = 2 << 20
	// pieceSize is the most that is taken for one of a series of reads.
	pieceSize = 8 << 20
	// copyBuffer is the most that a copy holds of what is not in tier1, however slow its writer is.
	copyBuffer = 256 << 10
)

var copyBuffers = sync.Pool{New: func() any { return new([copyBuffer]byte) }}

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
	own := readahead.NewCopy(readahead.Span{From: s.from, To: s.to}, r.entry.Status().Wasted)
	var buffer *[copyBuffer]byte
	for off := s.from; off < s.to && err == nil; {
		piece := min(s.to, (off/f.blockSize+1)*f.blockSize) - off
		var n int
		if data, notable := r.hold(off, piece); data != nil {
			if notable {
				r.announce()
			}
			if own.Begun() {
				r.keepAhead(&own, off)
			}
			n, err = r.writeHeld(w, data, off)
		} else {
			if buffer == nil {
				buffer = copyBuffers.Get().(*[copyBuffer]byte)
				defer copyBuffers.Put(buffer)
			}
			piece = min(piece, copyBuffer-off%f.blockSize%copyBuffer)
			if err = r.copyPiece(buffer[:piece], off, &own, s); err == nil {
				n, err = w.Write(buffer[:piece])
			}
		}
		if err == nil && int64(n) < piece {
			err = io.ErrShortWrite
		}
		written += int64(n)
		off += piece
	}
	return written, err
}

func (r *reader) writeHeld(w io.Writer, data []byte, off int64) (int, error) {
	defer r.entry.Release(off, int64(len(data))) // w may panic
	return w.Write(data)
}

// hold is [tiers.Entry.Hold] within one block, counted as a hit.
func (r *reader) hold(off, n int64) (data []byte, notable bool) {
	// A mapping of a file could fault inside the writer, where nothing can recover.
	if r.state.Load() == closed || r.ctx.Err() != nil || r.f.admission.Config().Tier1.Backing == "mapped" {
		return nil, false
	}
	data, notable = r.entry.Hold(off, n, r.mark(), false)
	if data != nil {
		r.count(tiers.Tier1, off, int(n))
	}
	return data, notable
}

// copyPiece reads the piece at off of the copy of s, whose stream is own.
func (r *reader) copyPiece(p []byte, off int64, own *readahead.Copy, s span) error {
	if err := r.alive(r.ctx); err != nil {
		return err
	}
	defer r.release() // a writer that stalls must not hold the buffer budget
	r.streaming = r.streaming || s.to-s.from > r.f.blockSize
	if s.to-s.from > shortCopy {
		r.keepAhead(own, off)
	} else if r.entry.Where(off/r.f.blockSize) == tiers.Tier3 {
		if err := r.miss(span{off, s.to}); err != nil {
			return err
		}
	}
	_, err := r.read(p, off)
	return err
}

func (r *reader) keepAhead(own *readahead.Copy, off int64) {
	for _, w := range own.Next(off, r.f.blockSize, r.room()) {
		w.Retreat(r.launchAhead(w, true))
	}
}
