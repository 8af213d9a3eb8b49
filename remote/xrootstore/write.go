package xrootstore

import (
	"cmp"
	"context"
	"errors"
	"io"
	"io/fs"
	"time"

	"github.com/tiercache/tiercache/internal/xrootx"
	"github.com/tiercache/tiercache/remote"
)

// clearUpFor is how long a Put that has failed tries to remove its file.
const clearUpFor = 2 * time.Second

// Put implements [remote.Store].
func (s *Store) Put(ctx context.Context, key string, body *io.SectionReader) (obj remote.Object, err error) {
	id, err := s.BeginUpload(ctx, key)
	if err != nil {
		return obj, err
	}
	if _, err = s.PutPart(ctx, key, id, 1, io.NewSectionReader(body, 0, body.Size())); err == nil {
		obj, err = s.CompleteUpload(ctx, key, id, nil)
	}
	if err != nil {
		brief, cancel := context.WithTimeout(context.WithoutCancel(ctx), clearUpFor)
		defer cancel()
		_ = s.AbortUpload(brief, key, id) // or else the next Put does, or in time the server
	}
	return obj, err
}

// Delete implements [remote.Store].
func (s *Store) Delete(ctx context.Context, key string) error {
	if err := s.change(ctx, xrootx.Request{Code: xrootx.Remove}, key); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// MakeDir implements [remote.DirMaker].
func (s *Store) MakeDir(ctx context.Context, dir string) error {
	if err := s.change(ctx, xrootx.Request{Code: xrootx.Mkdir, Params: xrootx.Params{xrootx.MakePath}.With16(14, 0o755)}, dir); !taken(err) {
		return err
	}
	return nil
}

// change sends a request whose answer is empty.
func (s *Store) change(ctx context.Context, r xrootx.Request, key string) error {
	p, err := s.path(key)
	if err = cmp.Or(err, context.Cause(ctx)); err != nil {
		return err
	}
	c, err := s.route(ctx, s.address, r, p, func(*conn, string, []byte) error { return nil })
	s.pool.put(c)
	return err
}

// taken reports whether a server has refused to create a name because it has that, or someone has it open.
func taken(err error) bool {
	e, ok := errors.AsType[*xrootx.Error](err)
	return ok && (e.Errno == xrootx.Exists || e.Errno == xrootx.FileLocked)
}
