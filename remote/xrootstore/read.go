package xrootstore

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"sync"
	"time"

	"github.com/tiercache/tiercache/internal/xrootx"
	"github.com/tiercache/tiercache/remote"
)

// A body is asked for in pieces of pieceSize, window at a time, and so hides the round trips.
const (
	pieceSize = 256 << 10
	window    = 32
)

// An openFile is the one that a connection has.
type openFile struct {
	version remote.Object
	handle  xrootx.Handle
	target  string
	used    time.Time
}

// Get implements [remote.Store].
func (s *Store) Get(ctx context.Context, obj remote.Object, off, n int64) (io.ReadCloser, error) {
	path, err := s.path(obj.Key)
	if err = cmp.Or(err, context.Cause(ctx)); err != nil {
		return nil, err
	}
	if c := s.pool.take(ctx, func(c *conn) bool {
		return c.file != nil && c.file.version.Key == obj.Key && c.file.version.SameVersion(obj)
	}); c != nil {
		if b, err := s.begin(ctx, c, off, n); err == nil {
			return b, nil
		} // another replica may still have it
	}
	open := xrootx.Request{Code: xrootx.Open, Params: xrootx.Params{}.With16(2, xrootx.OpenRead|xrootx.OpenRetStat)}
	c, err := s.route(ctx, s.address, open, path, func(c *conn, target string, reply []byte) error {
		const beforeStat = 12
		if len(reply) < beforeStat {
			return c.fail(fmt.Errorf("%w: an open gave no stat line", xrootx.ErrMalformed))
		}
		c.closeFile()
		c.file = &openFile{obj, xrootx.Handle(binary.BigEndian.Uint32(reply)), target, time.Now()}
		err := s.check(c, reply[beforeStat:])
		if err != nil {
			c.closeFile()
		}
		return err
	})
	if err != nil {
		return nil, changed(err)
	}
	return s.begin(ctx, c, off, n)
}

// check compares a stat line with the version of the file that c has open.
func (s *Store) check(c *conn, statLine []byte) error {
	now, err := s.parseObject(c.address, c.file.version.Key, statLine)
	if err == nil && !now.SameVersion(c.file.version) {
		return remote.ErrChanged
	}
	return err
}

func changed(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%w: it was deleted", remote.ErrChanged)
	}
	return err
}

// A body gives out a piece only once a later stat has shown the same version.
type body struct {
	store     *Store
	ctx       context.Context
	conn      *conn
	next, end int64 // of what is yet to be asked for
	asked     []piece
	buffer    *[pieceSize]byte
	unread    []byte
	err       error
}

type piece struct{ read, stat *call }

var buffers = sync.Pool{New: func() any { return new([pieceSize]byte) }}

// begin takes over c, and returns once the first piece has come.
func (s *Store) begin(ctx context.Context, c *conn, off, n int64) (io.ReadCloser, error) {
	b := &body{store: s, ctx: ctx, conn: c, next: off, end: off + n, buffer: buffers.Get().(*[pieceSize]byte)}
	// Bytes that are read within the second of the last write may be followed by others under the same time.
	if left := s.clocks.racy(c.address, markOf(c.file.version)); left > 0 {
		b.err = sleep(ctx, left)
	}
	if b.err == nil {
		b.err = changed(b.fill())
	}
	if b.err != nil {
		_ = b.Close()
		return nil, b.err
	}
	return b, nil
}

// startStat goes by the path, which also shows a file that has been replaced or removed.
func (b *body) startStat() *call {
	return b.conn.start(xrootx.Request{Code: xrootx.Stat, Data: []byte(b.conn.file.target)}, maxReply, nil)
}

func (b *body) fill() error {
	c := b.conn
	for len(b.asked) < window && b.next < b.end {
		e := xrootx.Extent{Handle: c.file.handle, Offset: b.next, Length: min(b.end-b.next, pieceSize)}
		b.asked = append(b.asked, piece{c.start(xrootx.Request{Code: xrootx.Read, Params: e.Params()}, int(e.Length), nil), b.startStat()})
		b.next += e.Length
	}
	if len(b.asked) == 0 {
		return io.EOF
	}
	p := b.asked[0]
	b.asked = b.asked[1:]
	if p.read.body == nil { // else it has come out of turn
		p.read.body = b.buffer[:0]
	}
	read, err := c.await(b.ctx, p.read)
	if err != nil {
		return err
	}
	stat, err := c.await(b.ctx, p.stat)
	if err == nil && stat.rank < read.rank {
		stat, err = c.await(b.ctx, b.startStat())
	}
	if _, elsewhere := errors.AsType[*redirection](err); elsewhere { // as a pool of dCache's may answer
		stat, err = c.await(b.ctx, c.start(xrootx.Request{Code: xrootx.Stat, Params: xrootx.Params{}.With32(12, uint32(c.file.handle))}, maxReply, nil))
	}
	if err == nil {
		err = b.store.check(c, stat.body)
	}
	if err == nil && len(read.body) < read.limit {
		err = io.ErrUnexpectedEOF
	}
	if err == nil {
		b.unread = read.body
	}
	return err
}

func (b *body) Read(p []byte) (int, error) {
	if len(b.unread) == 0 && b.err == nil {
		b.err = changed(b.fill())
	}
	if b.err != nil {
		return 0, b.err
	}
	n := copy(p, b.unread)
	b.unread = b.unread[n:]
	return n, nil
}

func (b *body) Close() error {
	if b.conn == nil {
		return nil
	}
	if len(b.asked) > 0 || (b.err != nil && !errors.Is(b.err, io.EOF)) { // a request cannot be called off
		_ = b.conn.fail(fs.ErrClosed)
	}
	if b.err != nil && !errors.Is(b.err, io.EOF) {
		b.store.failures.note(b.ctx, b.conn.address, b.err)
	}
	b.conn.file.used = time.Now()
	b.store.pool.put(b.conn)
	buffers.Put(b.buffer)
	b.conn, b.unread, b.err = nil, nil, cmp.Or(b.err, fs.ErrClosed)
	return nil
}
