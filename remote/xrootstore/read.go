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

// beforeStat is how many bytes of the answer to an open come before its stat line.
const beforeStat = 12

// An openFile is the one that a connection has.
type openFile struct {
	version remote.Object
	// opened is how the data server described it, which is what its later answers are held to.
	opened statLine
	// ofCache is set if the server has been found to give the times of its own copy.
	ofCache bool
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
		if len(reply) < beforeStat {
			return c.fail(fmt.Errorf("%w: an open gave no stat line", xrootx.ErrMalformed))
		}
		c.closeFile()
		opened, err := s.parseStat(c, obj.Key, reply[beforeStat:])
		c.file = &openFile{obj, opened, c.flags&xrootx.IsCache != 0, xrootx.Handle(binary.BigEndian.Uint32(reply)), target, time.Now()}
		if err == nil {
			err = s.checkOpened(ctx, c)
		}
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

// checkOpened returns nil if the file that c has just opened is the version that is wanted.
func (s *Store) checkOpened(ctx context.Context, c *conn) error {
	want, got := c.file.version, c.file.opened
	switch {
	case got.Size != want.Size:
		return remote.ErrChanged
	case got.SameVersion(want) || c.file.ofCache:
		return nil
	case c.flags&xrootx.IsProxy != 0:
		text, err := c.ask(ctx, xrootx.Request{Code: xrootx.Stat, Data: []byte(c.file.target)}, maxReply)
		if err == nil {
			err = s.checkUnchanged(c, text)
		}
		if err != nil || c.file.ofCache {
			return err
		}
	}
	if c.address == s.address {
		return remote.ErrChanged
	}
	// In dCache and EOS the head node keeps the names, and a data server's times are its own.
	// If the head node still has that version after the open, the open was of it.
	now, server, err := s.stat(ctx, want.Key)
	if err == nil && (server != s.address || !now.SameVersion(want)) {
		return remote.ErrChanged
	}
	return err
}

// checkUnchanged compares a stat line with the one that c's file was opened with. XCache gives the
// times of its own copy, which move with each block that it stores, so there only the size counts.
func (s *Store) checkUnchanged(c *conn, text []byte) error {
	f := c.file
	now, err := s.parseStat(c, f.version.Key, text)
	if err != nil {
		return err
	}
	// Release 5.5 says only that it is a proxy. Unlike a plain one, it gives a path and its handle different ids.
	f.ofCache = f.ofCache || (c.flags&xrootx.IsProxy != 0 && now.id != f.opened.id)
	if now.Size != f.opened.Size || (!f.ofCache && !now.SameVersion(f.opened.Object)) {
		return remote.ErrChanged
	}
	return nil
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
	if left := s.clocks.racy(c.address, markOf(c.file.opened.Object)); left > 0 && !c.file.ofCache {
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

// startStat goes by the path where it can, since that also shows a file that has been replaced or
// removed. A server to which we were sent may not know the path: those of dCache and EOS do not.
func (b *body) startStat() *call {
	r := xrootx.Request{Code: xrootx.Stat, Data: []byte(b.conn.file.target)}
	if b.conn.address != b.store.address {
		r.Params, r.Data = r.Params.With32(12, uint32(b.conn.file.handle)), nil
	}
	return b.conn.start(r, maxReply, nil)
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
	if err == nil {
		err = b.store.checkUnchanged(c, stat.body)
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
