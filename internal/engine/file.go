package engine

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"sync"
	"time"

	"github.com/tiercache/tiercache/internal/engine/fetch"
	"github.com/tiercache/tiercache/internal/iox"
	"github.com/tiercache/tiercache/remote"
)

// A File is an open handle on one version of a file. At its edges it behaves as
// an [os.File] does. While it is idle it keeps nothing from being evicted.
type File struct {
	h     *fetch.File
	size  int64
	name  string
	shard *Shard
	// confirmed is set if the origin vouched for the version during the open.
	confirmed bool
	// fixed is set if the version was named, by an id or a commit, and so cannot be out of date.
	fixed   bool
	written time.Time // by a primary; else zero

	mu  sync.Mutex // held for the whole of a Read, Seek or WriteTo
	pos int64
}

func (s *Shard) newFile(h *fetch.File, name string, confirmed bool) *File {
	return &File{h: h, name: name, size: h.Entry().Object().Size, shard: s, confirmed: confirmed}
}

// Handle returns the part of f that reads blocks.
func (f *File) Handle() *fetch.File { return f.h }

// Name returns the name by which the file was opened.
func (f *File) Name() string { return f.name }

// Size returns the length of the file.
func (f *File) Size() int64 { return f.size }

// Written returns when a primary closed the file, or the zero time.
func (f *File) Written() time.Time { return f.written }

// Object returns the version of the file, as the origin described it.
func (f *File) Object() remote.Object {
	obj, _ := f.Describe(context.Background()) // a read would fail too
	return obj
}

// Close releases the handle. Views of the file stay valid.
func (f *File) Close() error { return pathError("close", f.name, f.h.Close()) }

// ReadAt implements [io.ReaderAt].
func (f *File) ReadAt(p []byte, off int64) (int, error) {
	return f.ReadAtContext(context.Background(), p, off)
}

// ReadAtContext is [File.ReadAt], but stops waiting for the origin when ctx is done.
func (f *File) ReadAtContext(ctx context.Context, p []byte, off int64) (int, error) {
	if len(p) == 0 || off < 0 || int64(len(p)) > f.size-off {
		return f.readAtEdge(ctx, p, off)
	}
	n, err := f.h.ReadAt(ctx, p, off)
	if err != nil {
		return n, pathError("read", f.name, err)
	}
	return n, nil
}

func (f *File) readAtEdge(ctx context.Context, p []byte, off int64) (n int, err error) {
	have, err := f.clip(ctx, off, int64(len(p)))
	if err == nil && have > 0 {
		n, err = f.h.ReadAt(ctx, p[:have], off)
	}
	if err == nil && n < len(p) {
		return n, io.EOF
	}
	return n, pathError("read", f.name, err)
}

// clip returns how many of the n bytes from off the file has, once it may be read.
func (f *File) clip(ctx context.Context, off, n int64) (int64, error) {
	switch {
	case off < 0:
		return 0, invalid("negative offset %d", off)
	case n < 0:
		return 0, invalid("negative length %d", n)
	}
	return max(min(n, f.size-off), 0), f.h.Prepare(ctx)
}

// within returns nil if the file has all n bytes from off, and may be read.
func (f *File) within(ctx context.Context, off, n int64) error {
	have, err := f.clip(ctx, off, n)
	if err == nil && off > f.size {
		err = invalid("offset %d is past the end of the file, at %d", off, f.size)
	} else if err == nil && have < n {
		err = invalid("%d bytes from offset %d go past the end of the file, at %d", n, off, f.size)
	}
	return err
}

// Read implements [io.Reader].
func (f *File) Read(p []byte) (int, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	n, err := f.ReadAt(p, f.pos)
	f.pos += int64(n)
	if n > 0 && errors.Is(err, io.EOF) {
		err = nil
	}
	return n, err
}

// Seek implements [io.Seeker].
func (f *File) Seek(offset int64, whence int) (int64, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.h.Closed() {
		return 0, pathError("seek", f.name, fs.ErrClosed)
	}
	pos, err := iox.Seek(f.pos, f.size, offset, whence)
	if err != nil {
		return 0, pathError("seek", f.name, err)
	}
	f.pos = pos
	return pos, nil
}

// WriteTo implements [io.WriterTo]: it is [File.WriteRange] for the rest of the file.
func (f *File) WriteTo(w io.Writer) (int64, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	off := min(f.pos, f.size)
	n, err := f.WriteRange(context.Background(), w, off, f.size-off)
	f.pos += n
	return n, err
}

// WriteRange writes the n bytes from off to w.
func (f *File) WriteRange(ctx context.Context, w io.Writer, off, n int64) (int64, error) {
	if err := f.within(ctx, off, n); err != nil {
		return 0, pathError("read", f.name, err)
	}
	if err := f.probe(ctx, off, n, true); err != nil {
		return 0, err
	}
	n, err := f.h.CopyTo(ctx, w, off, n)
	return n, pathError("copy", f.name, err)
}

// ReadRanges fills as much of each range as the file has. It may reorder and shorten ranges.
func (f *File) ReadRanges(ctx context.Context, ranges []fetch.Range) error {
	parts := ranges[:0]
	for _, r := range ranges {
		n, err := f.clip(ctx, r.Off, int64(len(r.Data)))
		if err != nil {
			return pathError("read", f.name, err)
		}
		if n > 0 {
			parts = append(parts, fetch.Range{Data: r.Data[:n], Off: r.Off})
		}
	}
	return pathError("read", f.name, f.h.ReadRanges(ctx, parts))
}

// View returns the n bytes from off in one piece.
func (f *File) View(ctx context.Context, off, n int64) (fetch.View, error) {
	if n <= 0 || off < 0 || n > f.size-off {
		return fetch.View{}, pathError("view", f.name, f.within(ctx, off, n))
	}
	v, err := f.h.View(ctx, off, n)
	return v, pathError("view", f.name, err)
}

// Prefetch brings the n bytes from off into the cache, behind any readers, and returns once they are there.
func (f *File) Prefetch(ctx context.Context, off, n int64) error {
	n, err := f.clip(ctx, off, n)
	if err == nil {
		err = f.within(ctx, off, n)
	}
	if err == nil && n > 0 {
		err = f.h.Prefetch(ctx, off, n)
	}
	return pathError("prefetch", f.name, err)
}
