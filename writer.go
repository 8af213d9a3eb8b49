package tiercache

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"sync"

	"github.com/tiercache/tiercache/internal/engine/upload"
	"github.com/tiercache/tiercache/internal/iox"
)

// A WriteOption changes how [Shard.Create] or [Shard.Adopt] treats a file.
type WriteOption func(*writeOptions)

type writeOptions struct{ noLocalCopy bool }

// WithoutLocalCopy leaves the file out of tier2 once it is uploaded.
func WithoutLocalCopy() WriteOption { return func(o *writeOptions) { o.noLocalCopy = true } }

func keepLocal(opts []WriteOption) upload.Keep {
	var o writeOptions
	for _, opt := range opts {
		opt(&o)
	}
	if o.noLocalCopy {
		return upload.KeepNot
	}
	return upload.KeepIfRoom
}

// A Writer is a new file, staged on local disk. Nobody else sees it until
// [Writer.Close] succeeds. Gaps read as zeros.
type Writer struct {
	w    staging
	name string

	mu  sync.Mutex // held for the whole of a Write, Read or Seek
	pos int64
}

// staging is the part of a Writer that differs between a shard's and a primary's.
type staging interface {
	io.ReaderAt
	io.WriterAt
	Size() int64
	Open() bool
	Close(context.Context) error
	Abort() error
}

// Create begins a new file on a writable origin, or fails with [fs.ErrExist].
// ctx bounds the call alone. Finished parts upload while writing goes on.
//
// The caller must end the Writer with a Close that succeeds, or with Abort.
func (s *Shard) Create(ctx context.Context, name string, opts ...WriteOption) (*Writer, error) {
	w, err := s.engine().Create(ctx, name, keepLocal(opts))
	if err != nil {
		return nil, err
	}
	return &Writer{w: w, name: name}, nil
}

// Size returns the length of the file so far.
func (w *Writer) Size() int64 { return w.w.Size() }

// WriteAt implements [io.WriterAt]. It fails with [ErrWriteBlocked] while the
// disk is full; what was written before is kept.
func (w *Writer) WriteAt(p []byte, off int64) (int, error) {
	n, err := w.w.WriteAt(p, off)
	return n, pathError("write", w.name, err)
}

// Write implements [io.Writer].
func (w *Writer) Write(p []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	n, err := w.WriteAt(p, w.pos)
	w.pos += int64(n)
	return n, err
}

// ReadAt implements [io.ReaderAt], on what has been written.
func (w *Writer) ReadAt(p []byte, off int64) (int, error) {
	n, err := w.w.ReadAt(p, off)
	if errors.Is(err, io.EOF) {
		return n, io.EOF
	}
	return n, pathError("read", w.name, err)
}

// Seek implements [io.Seeker].
func (w *Writer) Seek(offset int64, whence int) (int64, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	pos, err := iox.Seek(w.pos, w.Size(), offset, whence)
	if !w.w.Open() {
		err = fs.ErrClosed
	}
	if err != nil {
		return 0, pathError("seek", w.name, err)
	}
	w.pos = pos
	return pos, nil
}

// Close returns once the origin has the file, which is then in tier2 if that
// evicts nothing that is in use. If Close fails, the data is kept: it can be read but not changed, and
// Close can be called again, until Abort or the closing of the shard or cache.
//
// The Close of a [Primary]'s Writer makes no request: the upload goes on behind it.
func (w *Writer) Close() error { return w.CloseContext(context.Background()) }

// CloseContext is [Writer.Close], but gives up when ctx is done.
func (w *Writer) CloseContext(ctx context.Context) error {
	return pathError("close", w.name, w.w.Close(ctx))
}

// Abort drops the staged data and the uploaded parts. After a Close that
// succeeded it does nothing, so it can be deferred.
func (w *Writer) Abort() error { return pathError("abort", w.name, w.w.Abort()) }

// Adopt uploads the finished local file at path as a new file, and then moves
// it into tier2: with no copy, if it is on the same file system and has no
// other link. The caller must not write to it again. If Adopt fails, the local
// file is untouched.
func (s *Shard) Adopt(ctx context.Context, name, path string, opts ...WriteOption) error {
	return s.engine().Adopt(ctx, name, path, keepLocal(opts))
}

// Remove deletes a file at the origin and in the cache. Open handles go on
// reading what is cached. A file that does not exist is no error.
//
// If this node has written or read the file since it last called [Shard.Recover],
// Remove deletes that version alone, and fails with [ErrChanged] if the origin has
// another. If the newest commit names the file and is not this node's, it fails
// with [ErrCommitConflict]. If it is this node's, a recovery will lack the file:
// commit without it first.
func (s *Shard) Remove(ctx context.Context, name string) error {
	return s.engine().Remove(ctx, name)
}
