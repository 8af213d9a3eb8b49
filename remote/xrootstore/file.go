package xrootstore

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"io/fs"

	"github.com/tiercache/tiercache/internal/xrootx"
)

// A File is open at a server as a job's would be: it has a connection of its own, each read is one
// request, and nothing is checked or tried again. It is for putting load on a server, by one goroutine.
type File struct {
	store  *Store
	conn   *conn // nil once it is closed
	handle xrootx.Handle
}

// OpenFile opens key for reading.
func (s *Store) OpenFile(ctx context.Context, key string) (*File, error) {
	p, err := s.path(key)
	if err != nil {
		return nil, err
	}
	f := &File{store: s}
	open := xrootx.Request{Code: xrootx.Open, Params: xrootx.Params{}.With16(2, xrootx.OpenRead|xrootx.OpenRetStat)}
	f.conn, err = s.route(ctx, s.address, open, p, func(c *conn, _ string, reply []byte) error {
		if len(reply) < beforeStat {
			return c.fail(fmt.Errorf("%w: an open gave no handle", xrootx.ErrMalformed))
		}
		f.handle = xrootx.Handle(binary.BigEndian.Uint32(reply))
		return nil
	})
	if err != nil {
		return nil, err
	}
	f.conn.unbind()
	return f, nil
}

// ReadAtContext is [io.ReaderAt] with a context. One that ends breaks the file's connection.
func (f *File) ReadAtContext(ctx context.Context, p []byte, off int64) (int, error) {
	if f.conn == nil {
		return 0, fs.ErrClosed
	}
	f.conn.bind(ctx)
	defer f.conn.unbind()
	e := xrootx.Extent{Handle: f.handle, Offset: off, Length: int64(len(p))}
	read, err := f.conn.await(ctx, f.conn.start(xrootx.Request{Code: xrootx.Read, Params: e.Params()}, len(p), p[:0:len(p)]))
	if err != nil {
		return 0, err
	} else if n := copy(p, read.body); n < len(p) {
		return n, io.EOF
	}
	return len(p), nil
}

// Close closes the file at the server, without waiting for that.
func (f *File) Close() error {
	if f.conn == nil {
		return fs.ErrClosed
	}
	f.conn.start(xrootx.Request{Code: xrootx.Close, Params: xrootx.Params{}.With32(0, uint32(f.handle))}, maxReply, nil)
	f.conn.bind(context.Background())
	f.store.pool.put(f.conn)
	f.conn = nil
	return nil
}
