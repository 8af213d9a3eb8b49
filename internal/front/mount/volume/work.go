package volume

import (
	"context"
	"errors"
	"io"
	"math/bits"

	"github.com/tiercache/tiercache/internal/engine/commit"
	"github.com/tiercache/tiercache/internal/engine/upload"
)

const (
	// minPiece is about the most that a commit uploads again of a short log.
	minPiece = 1 << 20
	// Pieces grow with their offsets, to at most 1/128 of them, so a terabyte has under 2,000.
	pieceBits = 8
	maxSize   = 5 << 40

	// A file is sealed at its close if it is new and larger than sealAbove, or if more than maxWorking have working copies.
	sealAbove, maxWorking = 8 << 20, 64
)

// pieceAt returns the bounds of the piece that holds the byte at off.
func pieceAt(off int64) (start, end int64) {
	size := max(int64(1)<<bits.Len64(uint64(off))>>pieceBits, minPiece)
	start = off - off%size
	return start, start + size
}

// A workingCopy is a file's bytes while they change. Its parts are uploaded as they are finished, so little is left at its close.
// Its maps are used under the file's edit lock with the gate shared, or else by a cut.
type workingCopy struct {
	*commit.Writer
	copied bool // it began with bytes of the file
	// pieces has the copies that cuts have made, by offset, and stale the offsets of those that the next must make.
	pieces map[int64]piece
	stale  map[int64]struct{}
}

// A piece is one of the primary's files.
type piece struct {
	key  string
	size int64
}

func (v *Volume) newWorkingCopy(ctx context.Context, name string) (*workingCopy, error) {
	if err := v.primary.Err(); err != nil {
		return nil, err
	} else if err := v.primary.AwaitBacklog(ctx); err != nil {
		return nil, err
	}
	w, err := v.primary.CreateUnnamed(ctx, name, upload.KeepIfRoom)
	return &workingCopy{Writer: w, pieces: map[int64]piece{}, stale: map[int64]struct{}{0: {}}}, err
}

// mark notes a write of n bytes.
func (w *workingCopy) mark(off, n int64) {
	for last := off + n; off < last; {
		var start int64
		start, off = pieceAt(off)
		w.stale[start] = struct{}{}
	}
}

func (w *workingCopy) copyTo(to io.Writer, off, n int64) error {
	const bufferSize = 256 << 10
	_, err := io.CopyBuffer(to, io.NewSectionReader(w, off, n), make([]byte, min(n+1, bufferSize)))
	return err
}

// whole returns the key of the one piece that has all of the file as it now is, or "".
func (w *workingCopy) whole() string {
	if first, ok := w.pieces[0]; ok && len(w.stale) == 0 && first.size == w.Size() {
		return first.key
	}
	return ""
}

// refresh makes the pieces that are stale, and begins their upload. It is part of a cut.
func (n *Node) refresh(ctx context.Context) error {
	work, keep := n.work, upload.KeepNot
	if work.Size() <= minPiece { // if it is not written again, the piece becomes the file
		keep = upload.KeepIfRoom
	}
	for start := range work.stale {
		_, end := pieceAt(start)
		size := min(end, work.Size()) - start
		w, err := n.v.primary.CreateUnnamed(ctx, n.Path(), keep)
		if err != nil {
			return err
		}
		if err = work.copyTo(io.NewOffsetWriter(w, 0), start, size); err == nil {
			err = w.Close(ctx)
		}
		if err != nil {
			return errors.Join(err, w.Abort())
		}
		if old, ok := work.pieces[start]; ok {
			n.v.mu.Lock()
			n.v.mu.dropped = append(n.v.mu.dropped, old.key)
			n.v.mu.Unlock()
		}
		work.pieces[start] = piece{w.Key(), size}
		delete(work.stale, start)
	}
	return nil
}

// finishedLocked reports whether n has a working copy that is to be committed, and that nobody is writing.
func (n *Node) finishedLocked() bool { return n.work != nil && n.writers == 0 && !n.attr.Removed }

// seal makes the working copy one of the primary's files. The caller has edit.
func (n *Node) seal() {
	v := n.v
	defer v.tidy()
	v.gate.RLock()
	defer v.gate.RUnlock()
	key := n.work.whole()
	if key == "" {
		key = n.work.Key()
		if n.work.Close(context.Background()) != nil { // the primary has ended, and the copy is all that there is to read
			return
		}
	}
	if _, e, err := v.primary.Entry(key); err == nil {
		e.Retained(0, e.Object().Size) // the kernel has kept what was written
		e.Close()
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	if key == n.work.Key() && len(n.work.pieces) > 0 { // no program sees this, but the pieces should go
		v.mu.version++
	}
	n.replaceLocked(nil, key)
}

// free drops n's bytes. The caller has edit.
func (n *Node) free() {
	defer n.v.tidy()
	n.v.gate.RLock()
	defer n.v.gate.RUnlock()
	n.v.mu.Lock()
	defer n.v.mu.Unlock()
	n.replaceLocked(nil, "")
}

// replaceLocked has n's bytes be in work, or else under key, and drops wherever else they were.
func (n *Node) replaceLocked(work *workingCopy, key string) {
	v := n.v
	drop := func(old string) {
		if old != "" && old != key {
			v.mu.dropped = append(v.mu.dropped, old)
		}
	}
	drop(n.key)
	if n.work != nil {
		drop(n.work.Key())
		for _, p := range n.work.pieces {
			drop(p.key)
		}
	}
	n.closeStoredLocked()
	n.work, n.key = work, key
	delete(v.mu.working, n)
	if work != nil {
		v.mu.working[n] = struct{}{}
	}
}
