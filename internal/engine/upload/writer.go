package upload

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/tiercache/tiercache/admission"
	"github.com/tiercache/tiercache/internal/engine/retry"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
)

// probeEvery is how many bytes are written between two looks at the disk.
const probeEvery = 1 << 20

// A Writer is a new file on its way to the origin. It is safe for concurrent use.
type Writer struct {
	u    *Uploader
	up   *upload
	disk admission.Disk
	file *tiers.Staging
	keep Keep
	// ctx ends when the writer is aborted.
	ctx    context.Context
	cancel context.CancelCauseFunc

	unprobed atomic.Int64

	// ending is held throughout Close and Abort.
	ending sync.Mutex
	// mu is held shared by reads and writes, and alone to change state.
	mu    sync.RWMutex
	state state
}

type state uint8

const (
	writing state = iota
	sealed        // a Close has begun, or has failed
	ended
)

// Create begins a new file.
func (u *Uploader) Create(ctx context.Context, t Target, keep Keep) (*Writer, error) {
	if err := u.reserveName(ctx, t); err != nil {
		return nil, err
	}
	disk, file, err := u.stage()
	if err != nil {
		u.releaseName(t)
		return nil, err
	}
	w := &Writer{u: u, up: u.newUpload(t, file), disk: disk, file: file, keep: keep}
	w.ctx, w.cancel = retry.WithOwner(context.Background(), u.ctx)
	w.up.startEarly(w.ctx)
	u.mu.Lock()
	u.mu.writing[t.name()] = w
	err = context.Cause(u.ctx)
	u.mu.Unlock()
	if err != nil {
		_ = w.Abort()
		return nil, err
	}
	return w, nil
}

func (u *Uploader) stage() (admission.Disk, *tiers.Staging, error) {
	file, disk, err := u.Table.Stage("")
	return disk, file, explainFull(err)
}

func explainFull(err error) error {
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) {
		return fmt.Errorf("%w: %w", admission.ErrWriteBlocked, err)
	}
	return err
}

// Size returns the length of the file so far.
func (w *Writer) Size() int64 { return w.up.length() }

// Open reports whether the writer still has its data.
func (w *Writer) Open() bool {
	w.mu.RLock()
	defer w.mu.RUnlock()
	return w.state != ended
}

// WriteAt implements [io.WriterAt].
func (w *Writer) WriteAt(p []byte, off int64) (int, error) {
	w.mu.RLock()
	defer w.mu.RUnlock()
	return w.writeAtLocked(p, off)
}

func (w *Writer) writeAtLocked(p []byte, off int64) (int, error) {
	switch {
	case w.state != writing:
		return 0, fs.ErrClosed
	case off < 0:
		return 0, fmt.Errorf("%w: negative offset %d", fs.ErrInvalid, off)
	case off > maxSize-int64(len(p)):
		return 0, fmt.Errorf("%w: a file has at most 5 TiB", fs.ErrInvalid)
	}
	probe := w.unprobed.Add(int64(len(p))) >= probeEvery
	if probe {
		w.unprobed.Store(0)
	}
	if err := w.u.Admission.Write(w.disk, probe); err != nil {
		return 0, err
	}
	n, err := w.file.WriteAt(p, off)
	w.up.wrote(off, int64(n))
	return n, explainFull(err)
}

// Truncate makes the file longer, with zeros. It cannot make it shorter, since the origin may have its parts.
func (w *Writer) Truncate(size int64) (err error) {
	w.mu.Lock() // no write may come between the look and ours
	defer w.mu.Unlock()
	switch now := w.Size(); {
	case size < now:
		err = fmt.Errorf("%w: a file that is being written cannot be made shorter", errors.ErrUnsupported)
	case size > now:
		_, err = w.writeAtLocked([]byte{0}, size-1)
	}
	return err
}

// ReadAt implements [io.ReaderAt].
func (w *Writer) ReadAt(p []byte, off int64) (int, error) {
	w.mu.RLock()
	defer w.mu.RUnlock()
	switch {
	case w.state == ended:
		return 0, fs.ErrClosed
	case off < 0:
		return 0, fmt.Errorf("%w: negative offset %d", fs.ErrInvalid, off)
	}
	return io.NewSectionReader(w.file, 0, w.Size()).ReadAt(p, off)
}

// advance moves the writer on to next, unless it has ended.
func (w *Writer) advance(next state) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.state == ended {
		return false
	}
	w.state = next
	return true
}

// Close returns once the origin has the file. After a failure the data is
// kept, and Close may be called again.
func (w *Writer) Close(ctx context.Context) error {
	_, err := w.store(ctx)
	return err
}

func (w *Writer) store(ctx context.Context) (remote.Object, error) {
	w.ending.Lock()
	defer w.ending.Unlock()
	if !w.advance(sealed) {
		return remote.Object{}, fs.ErrClosed
	}
	ctx, done := retry.WithOwner(ctx, w.ctx)
	defer done(nil)
	write := w.up.Origin.BeginWrite(w.up.Key)
	obj, err := w.up.finish(ctx)
	if err != nil {
		w.up.fail(write, err)
		return obj, err
	}
	w.advance(ended)
	w.cancel(nil)
	w.u.install(w.up, write, obj, w.file, w.keep)
	w.u.releaseName(w.up.Target)
	return obj, nil
}

// Abort drops the file, here and at the origin, unless a Close has succeeded.
// After a Close that lost its last reply, the origin may have the whole file.
func (w *Writer) Abort() error {
	w.cancel(fs.ErrClosed)
	w.ending.Lock()
	defer w.ending.Unlock()
	if !w.advance(ended) {
		return nil
	}
	defer w.u.releaseName(w.up.Target)
	w.up.abort()
	return w.file.Close()
}
