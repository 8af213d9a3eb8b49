package volume

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"path"
	"syscall"

	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/internal/engine/fetch"
)

// A Handle is an open file. All handles of a file see the same bytes.
type Handle struct {
	*Node
	wrote bool // guarded by Volume.mu
}

// Create makes an empty file in n, and opens it.
func (n *Node) Create(ctx context.Context, name string, perm uint32) (*Handle, error) {
	n.v.mu.Lock()
	err := n.checkNameLocked(name)
	n.v.mu.Unlock()
	if err != nil {
		return nil, err
	}
	work, err := n.v.newWorkingCopy(ctx, path.Join(n.Path(), name))
	if err != nil {
		return nil, err
	}
	child, err := n.add(name, false, perm, func(child *Node) {
		child.handles, child.writers = 1, 1
		child.replaceLocked(work, "")
	})
	if err != nil {
		_ = work.Abort()
		return nil, err
	}
	return &Handle{child, true}, nil
}

// Open opens a file. That fetches nothing.
func (n *Node) Open() *Handle {
	n.v.mu.Lock()
	defer n.v.mu.Unlock()
	n.handles++
	return &Handle{Node: n}
}

// Close ends the handle.
func (h *Handle) Close() {
	h.edit.Lock()
	defer h.edit.Unlock()
	v := h.v
	v.mu.Lock()
	h.handles--
	if h.wrote {
		h.writers--
	}
	if h.handles == 0 {
		h.closeStoredLocked()
	}
	// Many files are soon removed or opened again, so sealing is left to the next commit, within bounds.
	finished := h.finishedLocked() && (len(v.mu.working) > maxWorking || (h.attr.Size > sealAbove && !h.work.copied))
	gone := h.forgotten && h.handles == 0
	v.mu.Unlock()
	if finished {
		h.seal()
	} else if gone {
		h.free()
	}
}

// Forget says that the kernel no longer knows n. If n has been removed, nothing can open it again, and its bytes are freed.
func (n *Node) Forget() {
	n.v.mu.Lock()
	n.forgotten = n.attr.Removed
	n.v.mu.Unlock()
	if n.Attr().Removed {
		n.Open().Close()
	}
}

func (n *Node) closeStoredLocked() {
	if n.stored != nil {
		_ = n.stored.Close()
		n.stored = nil
	}
}

// openStored returns the primary's file that has n's bytes, or nil if there is a working copy. The caller has edit.
func (n *Node) openStored() (*engine.File, error) {
	n.v.mu.Lock()
	f, key, working := n.stored, n.key, n.work != nil
	n.v.mu.Unlock()
	if f != nil || working {
		return f, nil
	}
	f, err := n.v.shard.OpenNamed(n.Path(), fetch.Query, engine.Under(key, n.v.primary.Entry))
	if err != nil {
		return nil, err
	}
	f.Handle().Retain()
	n.v.mu.Lock()
	defer n.v.mu.Unlock()
	n.stored = f
	return f, nil
}

// sources returns where n's bytes are. Both are nil if the primary's file is not open.
func (n *Node) sources() (*workingCopy, *engine.File) {
	n.v.mu.Lock()
	defer n.v.mu.Unlock()
	return n.work, n.stored
}

// Cached reports whether a read of those bytes needs no origin.
func (h *Handle) Cached(off, n int64) bool {
	work, stored := h.sources()
	return work != nil || (stored != nil && stored.Cached(off, n))
}

// Writable reports whether a write would be local, and not have to copy the file first.
func (h *Handle) Writable() bool {
	work, _ := h.sources()
	return work != nil
}

// ReadAtContext is [io.ReaderAt] with a context. It holds no lock while it waits for the origin.
func (h *Handle) ReadAtContext(ctx context.Context, p []byte, off int64) (n int, err error) {
	for {
		work, stored := h.sources()
		switch {
		case work != nil:
			n, err = work.ReadAt(p, off)
		case stored != nil:
			n, err = stored.ReadAtContext(ctx, p, off)
		default:
			h.edit.Lock()
			_, err = h.openStored()
			h.edit.Unlock()
		}
		if err == nil && (work != nil || stored != nil) {
			return n, nil
		}
		if errors.Is(err, fs.ErrClosed) { // the bytes may be moving, which ends before edit is released
			h.edit.Lock()
			nowWork, nowStored := h.sources()
			h.edit.Unlock()
			if nowWork != work || nowStored != stored {
				continue
			}
		}
		if err != nil {
			return n, err
		}
	}
}

// WriteAt is [io.WriterAt] with a context.
func (h *Handle) WriteAt(ctx context.Context, p []byte, off int64) (n int, err error) {
	h.edit.Lock()
	defer h.edit.Unlock()
	return h.write(ctx, p, off)
}

// write is WriteAt for a caller that has edit.
func (h *Handle) write(ctx context.Context, p []byte, off int64) (n int, err error) {
	if off > maxSize-int64(len(p)) {
		return 0, syscall.EFBIG
	}
	if !h.Writable() {
		if err := h.copyUp(ctx, h.Attr().Size); err != nil {
			return 0, err
		}
	}
	err = h.v.change(func() (err error) {
		n, err = h.work.WriteAt(p, off)
		if n > 0 {
			h.work.mark(off, int64(n))
			h.v.mu.Lock()
			defer h.v.mu.Unlock()
			h.wroteLocked(max(h.attr.Size, off+int64(n)))
		}
		return err
	})
	return n, err
}

// wroteLocked notes that h has changed the file, which now has that size.
func (h *Handle) wroteLocked(size int64) {
	if !h.wrote {
		h.wrote = true
		h.writers++
	}
	h.attr.Size = size
	h.modifiedLocked()
}

// Truncate sets the file's size. If that is its size already, even its times stay: lock files are opened so.
func (h *Handle) Truncate(ctx context.Context, size int64) (err error) {
	h.edit.Lock()
	defer h.edit.Unlock()
	switch old := h.Attr().Size; {
	case size > old:
		_, err = h.write(ctx, []byte{0}, size-1)
	case size < old:
		err = h.copyUp(ctx, size)
	}
	return err
}

// copyUp gives the file a new working copy with its first size bytes. The caller has edit.
func (h *Handle) copyUp(ctx context.Context, size int64) error {
	work, err := h.v.newWorkingCopy(ctx, h.Path())
	if err != nil {
		return err
	}
	work.copied = size > 0
	if work.copied {
		err = h.copyTo(ctx, io.NewOffsetWriter(work, 0), size)
		work.mark(0, size)
	}
	if err == nil {
		err = h.v.changeTree(func() error {
			h.replaceLocked(work, "")
			if size != h.attr.Size {
				h.wroteLocked(size)
			}
			return nil
		})
	}
	if err != nil {
		_ = work.Abort()
	}
	h.v.tidy()
	return err
}

func (n *Node) copyTo(ctx context.Context, w io.Writer, size int64) error {
	stored, err := n.openStored()
	switch {
	case err != nil:
	case stored != nil:
		_, err = stored.WriteRange(ctx, w, 0, size)
	default:
		err = n.work.copyTo(w, 0, size)
	}
	return err
}
