package xrootstore

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"strings"
	"sync"

	"github.com/tiercache/tiercache/internal/xrootx"
	"github.com/tiercache/tiercache/remote"
)

var (
	errLost = fmt.Errorf("%w: the upload has ended with its connection", fs.ErrNotExist)
	// errContended is passing, as S3's answer to two creates at once is: the other may yet fail.
	errContended = errors.New("another client is writing a file of that name")
)

// An upload is a new file that is open at a server. It is made under its own name, since only an open can refuse
// a name that is taken, and with POSC, so that the server marks it as unfinished and drops it if we die.
type upload struct {
	// id is the file's at the server, a dash and a nonce. An unfinished file with the same is ours to remove.
	id     string
	handle xrootx.Handle
	target string
	// turn has a token while someone uses conn, which is nil once it is broken or given back.
	turn chan struct{}
	conn *conn
}

// uploads has, by key, those that have been begun and whose files are neither closed nor removed.
type uploads struct {
	mu    sync.Mutex
	byKey map[string]*upload
}

func (us *uploads) get(key string) *upload {
	us.mu.Lock()
	defer us.mu.Unlock()
	return us.byKey[key]
}

// swap puts next, which may be nil, in the place of old.
func (us *uploads) swap(key string, old, next *upload) {
	us.mu.Lock()
	defer us.mu.Unlock()
	switch {
	case us.byKey[key] != old && next == nil:
	case next == nil:
		delete(us.byKey, key)
	case us.byKey == nil:
		us.byKey = map[string]*upload{key: next}
	default:
		us.byKey[key] = next
	}
}

// use gives work the connection, or nil. If that is left with requests under way or has failed, it is dropped.
func (u *upload) use(ctx context.Context, work func(*conn) error) error {
	select {
	case u.turn <- struct{}{}:
		defer func() { <-u.turn }()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	c := u.conn
	if c == nil {
		return work(nil)
	}
	c.bind(ctx)
	err := work(c)
	if u.conn != nil && (!c.unbind() || err != nil) {
		_, u.conn = c.socket.Close(), nil
	}
	return err
}

func (u *upload) request(code xrootx.Code) xrootx.Request {
	return xrootx.Request{Code: code, Params: xrootx.Params{}.With32(0, uint32(u.handle))}
}

// BeginUpload implements [remote.Multipart]. It fails with [io/fs.ErrExist] if the name is taken.
func (s *Store) BeginUpload(ctx context.Context, key string) (string, error) {
	p, err := s.path(key)
	if old := s.uploads.get(key); err == nil && old != nil {
		err = old.use(ctx, func(c *conn) error {
			if c != nil {
				return nil // the server will refuse the second
			}
			return s.removeUnfinished(ctx, key, old.id)
		})
	}
	if err != nil {
		return "", err
	}
	const options = xrootx.OpenNew | xrootx.OpenUpdate | xrootx.OpenMakePath | xrootx.OpenPOSC | xrootx.OpenRetStat
	u := &upload{turn: make(chan struct{}, 1)}
	u.conn, err = s.route(ctx, s.address, xrootx.Request{Code: xrootx.Open, Params: xrootx.Params{}.With16(0, 0o644).With16(2, options)}, p,
		func(c *conn, target string, reply []byte) error {
			info, err := xrootx.ParseInfo(xrootx.Text(reply[min(beforeStat, len(reply)):]))
			if err != nil {
				return c.fail(err)
			}
			u.id, u.handle, u.target = fmt.Sprint(info.ID, "-", rand.Text()), xrootx.Handle(binary.BigEndian.Uint32(reply)), target
			return nil
		})
	if taken(err) {
		if _, _, err = s.stat(ctx, key); errors.Is(err, errUnfinished) {
			return "", errContended
		} else if err == nil || errors.Is(err, fs.ErrNotExist) { // it may be a directory
			return "", fs.ErrExist
		}
	} else if errors.Is(err, fs.ErrNotExist) {
		err = fmt.Errorf("%w: the server cannot have a file at that path: %s", fs.ErrInvalid, err.Error())
	}
	if err != nil {
		return "", err
	}
	u.conn.unbind()
	u.conn.closeFile()
	s.uploads.swap(key, nil, u)
	return u.id, nil
}

// useUpload is [upload.use] for one that must still have its connection.
func (s *Store) useUpload(ctx context.Context, key, id string, work func(*upload, *conn) error) error {
	u := s.uploads.get(key)
	if u == nil || u.id != id {
		return errLost
	}
	return u.use(ctx, func(c *conn) error {
		if c == nil {
			return errLost
		}
		return work(u, c)
	})
}

// PutPart implements [remote.Multipart]. The parts of a file take turns on its connection.
func (s *Store) PutPart(ctx context.Context, key, id string, number int, body *io.SectionReader) (remote.Part, error) {
	return remote.Part{Number: number}, s.useUpload(ctx, key, id, func(u *upload, c *conn) error {
		var sent []*call
		_, start, size := body.Outer()
		for off := int64(0); off < size || len(sent) > 0; {
			if off == size || len(sent) == window {
				if _, err := c.await(ctx, sent[0]); err != nil {
					return err
				}
				sent = sent[1:]
				continue
			}
			piece := make([]byte, min(size-off, pieceSize)) // its call keeps it, in case the server says to wait
			if n, err := body.ReadAt(piece, off); n < len(piece) {
				return err
			}
			at := xrootx.Extent{Handle: u.handle, Offset: start + off}
			sent = append(sent, c.start(xrootx.Request{Code: xrootx.Write, Params: at.Params(), Data: piece}, maxReply, nil))
			off += int64(len(piece))
		}
		return nil
	})
}

// CompleteUpload implements [remote.Multipart].
func (s *Store) CompleteUpload(ctx context.Context, key, id string, _ []remote.Part) (obj remote.Object, err error) {
	var described bool
	err = s.useUpload(ctx, key, id, func(u *upload, c *conn) error {
		if _, err := c.ask(ctx, u.request(xrootx.Sync), maxReply); err != nil {
			return err
		}
		closing, looking := c.start(u.request(xrootx.Close), maxReply, nil), c.start(xrootx.Request{Code: xrootx.Stat, Data: []byte(u.target)}, maxReply, nil)
		closing, err := c.await(ctx, closing)
		if err != nil {
			return err
		}
		if looking, err = c.await(ctx, looking); err == nil && looking.rank > closing.rank && c.address == s.address {
			line, err := s.parseStat(c, key, looking.body)
			obj, described = line.Object, err == nil
		}
		u.conn = nil
		s.pool.put(c)
		s.uploads.swap(key, u, nil)
		return nil
	})
	if err == nil && !described { // a data server's times may be its own
		var line statLine
		line, _, err = s.stat(ctx, key)
		obj = line.Object
	}
	return obj, err
}

// AbortUpload implements [remote.Multipart]. Without an id it knows only of this store's own upload.
func (s *Store) AbortUpload(ctx context.Context, key, id string) error {
	u := s.uploads.get(key)
	if u == nil {
		return s.removeUnfinished(ctx, key, id)
	} else if cmp.Or(id, u.id) != u.id { // the name could not have been taken again if that one were still there
		return nil
	}
	return u.use(ctx, func(c *conn) (err error) {
		if c != nil && s.stillHas(ctx, u, key) { // then it is ours even where POSC is off
			err = s.Delete(ctx, key)
		} else {
			err = s.removeUnfinished(ctx, key, u.id)
		}
		if c != nil {
			_, _, u.conn = c.unbind(), c.socket.Close(), nil
		}
		if err == nil {
			s.uploads.swap(key, u, nil)
		}
		return err
	})
}

// stillHas reports whether u's file is open, and is the one at key. A broken connection shows only once it is used.
func (s *Store) stillHas(ctx context.Context, u *upload, key string) bool {
	if _, err := u.conn.ask(ctx, xrootx.Request{Code: xrootx.Ping}, maxReply); err != nil {
		return false
	}
	line, _, err := s.stat(ctx, key)
	return err == nil && line.isOf(u.id)
}

func (line statLine) isOf(upload string) bool {
	return strings.HasPrefix(upload, fmt.Sprint(line.id, "-"))
}

// PartsTakeTurns implements [remote.SerialMultipart].
func (*Store) PartsTakeTurns() {}

// removeUnfinished removes the file at key if it has that id, and has never been closed.
func (s *Store) removeUnfinished(ctx context.Context, key, id string) error {
	line, _, err := s.stat(ctx, key)
	if errors.Is(err, errUnfinished) && line.isOf(id) {
		return s.Delete(ctx, key)
	} else if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}
