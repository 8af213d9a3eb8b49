package tiercache

import (
	"context"
	"io"
	"io/fs"

	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/internal/engine/fetch"
	"github.com/tiercache/tiercache/remote"
)

// A File is an open handle on one version of a file. At its edges it behaves as
// an [os.File] does. While it is idle it keeps nothing from being evicted.
type File engine.File

var _ interface {
	fs.File
	io.ReaderAt
	io.Seeker
	io.WriterTo
} = (*File)(nil)

func (f *File) engine() *engine.File { return (*engine.File)(f) }

// Name returns the name by which the file was opened.
func (f *File) Name() string { return f.engine().Name() }

// Size returns the length of the file.
func (f *File) Size() int64 { return f.engine().Size() }

// Object returns the version of the file, as the origin described it. A listing gives
// no headers, so for a file that is known from one alone it first asks the origin for them.
func (f *File) Object() remote.Object { return f.engine().Object() }

// Stat implements [fs.File].
func (f *File) Stat() (fs.FileInfo, error) {
	h := f.engine().Handle()
	if h.Closed() {
		return nil, pathError("stat", f.Name(), fs.ErrClosed)
	}
	obj := h.Entry().Object()
	obj.Key = f.Name()
	if written := f.engine().Written(); !written.IsZero() {
		obj.ModTime = written
	}
	return fileInfo{obj: obj, file: f}, nil
}

// Close releases the handle. Views of the file stay valid.
func (f *File) Close() error { return f.engine().Close() }

// ReadAt implements [io.ReaderAt].
func (f *File) ReadAt(p []byte, off int64) (int, error) {
	return f.engine().ReadAtContext(context.Background(), p, off)
}

// ReadAtContext is [File.ReadAt], but stops waiting for the origin when ctx is
// done. The download goes on for whoever else needs it.
func (f *File) ReadAtContext(ctx context.Context, p []byte, off int64) (int, error) {
	return f.engine().ReadAtContext(ctx, p, off)
}

// Read implements [io.Reader].
func (f *File) Read(p []byte) (int, error) { return f.engine().Read(p) }

// Seek implements [io.Seeker].
func (f *File) Seek(offset int64, whence int) (int64, error) { return f.engine().Seek(offset, whence) }

// WriteTo implements [io.WriterTo]: it is [File.WriteRange] for the rest of the file.
func (f *File) WriteTo(w io.Writer) (int64, error) { return f.engine().WriteTo(w) }

// WriteRange writes the n bytes from off to w. It is the fastest way to read a
// long range: downloads run in parallel from the start, and w gets the bytes of
// tier1 without a copy. A range past the end is [fs.ErrInvalid].
func (f *File) WriteRange(ctx context.Context, w io.Writer, off, n int64) (int64, error) {
	return f.engine().WriteRange(ctx, w, off, n)
}

// A Range is one part of a vector read.
type Range struct {
	Offset int64
	Data   []byte
	// N is set to how much of Data was filled.
	N int
}

// ReadRanges fills every range, fetching what they miss in parallel and
// adjacent blocks together. They may overlap, and come in any order. If the
// file ends before some do, it fills what it can and returns [io.EOF].
func (f *File) ReadRanges(ctx context.Context, ranges []Range) error {
	parts := make([]fetch.Range, len(ranges))
	for i, r := range ranges {
		ranges[i].N, parts[i] = 0, fetch.Range{Data: r.Data, Off: r.Offset}
	}
	err := f.engine().ReadRanges(ctx, parts)
	if err != nil {
		return err
	}
	for i, r := range ranges {
		ranges[i].N = int(max(min(int64(len(r.Data)), f.Size()-r.Offset), 0))
		if ranges[i].N < len(r.Data) {
			err = io.EOF
		}
	}
	return err
}

// Prefetch brings the n bytes from off into the cache, behind any readers, and
// returns once they are there. Run it in a goroutine to use it as a hint. A
// length that goes past the end of the file stops there.
func (f *File) Prefetch(ctx context.Context, off, n int64) error {
	return f.engine().Prefetch(ctx, off, n)
}
