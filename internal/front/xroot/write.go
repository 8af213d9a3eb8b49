package xroot

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tiercache/tiercache/internal/engine/catalog"
	"github.com/tiercache/tiercache/internal/engine/fetch"
	"github.com/tiercache/tiercache/internal/front"
	"github.com/tiercache/tiercache/internal/front/issuer"
	"github.com/tiercache/tiercache/internal/xrootx"
	"github.com/tiercache/tiercache/remote"
)

var (
	errOnlyNew    = xrootx.Errorf(xrootx.Unsupported, "only new files can be written: open it as new, after removing any that has the name")
	errNotWriting = xrootx.Errorf(xrootx.FileNotOpen, "the handle names no file that is open for writing")
)

// An upload is a new file. Its writes go to the local disk, and the origin has it only once it has been stored.
type upload struct {
	front.Upload
	done func()
	// failure is that of the first write that failed. A client may close the file all the same.
	failure atomic.Pointer[error]
}

func (*upload) Cached(int64, int64) bool { return true }

func (u *upload) WriteRange(_ context.Context, w io.Writer, off, n int64) (int64, error) {
	buffer := copyBuffers.Get().(*[copySize]byte)
	defer copyBuffers.Put(buffer)
	return io.CopyBuffer(w, io.NewSectionReader(u, off, n), buffer[:])
}

func (u *upload) ReadRanges(_ context.Context, ranges []fetch.Range) error {
	for _, r := range ranges {
		if n, err := u.ReadAt(r.Data, r.Off); n < len(r.Data) {
			return err
		}
	}
	return nil
}

func (u *upload) Close() error {
	u.Abort()
	u.done()
	return nil
}

// check returns nil unless a write has failed.
func (u *upload) check() error {
	if failure := u.failure.Load(); failure != nil {
		return fmt.Errorf("the file is dropped, since a write to it failed: %w", *failure)
	}
	return nil
}

// fail takes in the outcome of a write, and passes it on.
func (u *upload) fail(err error) error {
	if err != nil {
		u.failure.CompareAndSwap(nil, &err)
	}
	return err
}

func (u *upload) store(ctx context.Context) error {
	if err := u.check(); err != nil {
		return err
	}
	return u.Upload.Close(ctx)
}

// spoil takes in that a write to h is of a kind that is not supported.
func (fs *files) spoil(h xrootx.Handle) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if f := fs.open[h]; f != nil {
		if u, writing := f.content.(*upload); writing {
			_ = u.fail(errors.ErrUnsupported)
		}
	}
}

// changeTarget is targetFor a change, which the origin must take.
func (r *request) changeTarget(op issuer.Op) (path string, t front.Target, err error) {
	path, t, err = r.targetFor(op, xrootx.Text(r.Data))
	if err == nil && !t.Shard.Source().Config().Writable {
		t.Done()
		err = xrootx.Errorf(xrootx.ReadOnly, "origin %s is read-only; set writable: true to write to it", t.Shard.Origin())
	}
	return path, t, err
}

func (r *request) create(options uint16) error {
	path, t, err := r.changeTarget(issuer.Create)
	if err != nil {
		return err
	}
	u := &upload{done: func() {
		t.Done()
		r.files.uploads.Add(-1)
	}}
	switch asked, _, _ := strings.Cut(xrootx.Text(r.Data), "?"); {
	case r.files.uploads.Add(1) > maxUploads:
		err = xrootx.Errorf(xrootx.NoMemory, "a connection writes at most %d files at once", maxUploads)
	case strings.HasSuffix(asked, "/"):
		err = errIsDirectory
	case options&(xrootx.OpenNew|xrootx.OpenReplace) == 0: // as after a broken connection, whose writes are gone
		err = errOnlyNew
	default:
		u.Upload, err = t.Create(r.ctx)
	}
	if errors.Is(err, fs.ErrExist) {
		err = fmt.Errorf("%w; this server never overwrites, so remove it first", err)
	}
	if err != nil {
		u.done()
		return err
	}
	return r.opened(&file{content: u, path: path, info: fileInfo(path, remote.Object{ModTime: time.Now()})}, options)
}

// uploadAt returns the file that r has borrowed under that handle, if it is being written.
func (r *request) uploadAt(h xrootx.Handle) (*upload, error) {
	if f := r.borrowed[h]; f != nil {
		if u, writing := f.content.(*upload); writing {
			return u, u.fail(r.lapsed(r.set, front.Write))
		}
	}
	return nil, errNotWriting
}

const copySize = 256 << 10

var copyBuffers = sync.Pool{New: func() any { return new([copySize]byte) }}

func (c *conn) takeVectorWrite(r xrootx.Request, unread int64) error {
	var extents []xrootx.Extent
	if unread > 0 || len(r.Data)%xrootx.ElementSize != 0 { // there is no telling where its data ends
		c.turnAway(r, xrootx.Errorf(xrootx.ArgInvalid, "a vector write needs whole elements, and at most %d", maxData/xrootx.ElementSize))
		return xrootx.ErrMalformed
	}
	for element := range slices.Chunk(r.Data, xrootx.ElementSize) {
		extents = append(extents, xrootx.ParseElement(element))
	}
	return c.takeWrite(r, extents)
}

// takeWrite reads the data of extents from the connection into their files, and answers. Its error is the connection's.
func (c *conn) takeWrite(write xrootx.Request, extents []xrootx.Extent) (broken error) {
	r := &request{conn: c, Request: write, set: c.node.Settings()}
	r.borrowFiles()
	defer r.returnFiles()
	buffer := copyBuffers.Get().(*[copySize]byte)
	defer copyBuffers.Put(buffer)
	r.run(func() (refusal error) {
		for _, e := range extents {
			u, err := r.uploadAt(e.Handle)
			if e.Length < 0 {
				broken = xrootx.ErrMalformed
			}
			for done := int64(0); done < e.Length && broken == nil; done += copySize { // what is refused is read all the same
				piece := buffer[:min(e.Length-done, copySize)]
				_, broken = io.ReadFull(c.in, piece)
				if broken == nil && err == nil {
					_, err = u.WriteAt(piece, e.Offset+done)
					r.record.Received += int64(len(piece))
				}
			}
			err = cmp.Or(broken, err)
			if u != nil {
				_ = u.fail(err)
			}
			refusal = cmp.Or(refusal, err)
		}
		if broken != nil {
			c.end()
		}
		if refusal != nil {
			return refusal
		}
		return r.reply(nil)
	})
	return broken
}

// sync reports whether the writes so far have succeeded. It has nothing to make durable: a file that is not closed is dropped.
func (r *request) sync() error {
	f := r.borrowed[r.Params.Extent().Handle]
	if f == nil {
		return errNotOpen
	} else if u, writing := f.content.(*upload); writing && u.check() != nil {
		return u.check()
	}
	return r.reply(nil)
}

func (r *request) truncate() error {
	if len(r.Data) > 0 {
		return errOnlyNew
	}
	to := r.Params.Extent()
	u, err := r.uploadAt(to.Handle)
	if err != nil {
		return err
	} else if err := u.fail(u.Truncate(to.Offset)); err != nil {
		return err
	}
	return r.reply(nil)
}

func (r *request) remove() error {
	path, t, err := r.changeTarget(issuer.Delete)
	if err != nil {
		return err
	}
	defer t.Done()
	// To the cache, removing what is not there is no error.
	tree, key := t.Tree()
	e, _, err := tree.Stat(r.ctx, key, catalog.StatOptions{Current: true})
	switch {
	case err != nil:
		return &fs.PathError{Op: "remove", Path: path, Err: err}
	case e.IsDir():
		return errIsDirectory
	}
	if err := t.Remove(r.ctx); err != nil {
		return err
	}
	return r.reply(nil)
}

// makeDir succeeds if the directory exists, as a stock server's does, and makes its parents whether or not it is asked to.
func (r *request) makeDir() error {
	name, t, err := r.changeTarget(issuer.MakeDir)
	if err == errIsDirectory { //nolint:errorlint // target's own
		return r.reply(nil)
	} else if err != nil {
		return err
	}
	defer t.Done()
	tree, key := t.Tree()
	if e, _, err := tree.Stat(r.ctx, key, catalog.StatOptions{Current: true}); err == nil && !e.IsDir() {
		return &fs.PathError{Op: "mkdir", Path: name, Err: fs.ErrExist}
	} else if err := t.Shard.MakeDir(r.ctx, t.Name); err != nil {
		return err
	}
	return r.reply(nil)
}
