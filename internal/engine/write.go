package engine

import (
	"context"
	"errors"
	"io/fs"

	"github.com/tiercache/tiercache/internal/engine/commit"
	"github.com/tiercache/tiercache/internal/engine/upload"
	"github.com/tiercache/tiercache/remote"
)

func (s *Shard) target(name string) (upload.Target, error) {
	key, err := s.Key(name)
	if err == nil && commit.Reserved(key) {
		err = invalid("the name %s is reserved for commits", commit.Dir)
	}
	return upload.Target{Origin: s.origin, Key: key, Counters: &s.counters}, err
}

// Create begins a new file.
func (s *Shard) Create(ctx context.Context, name string, keep upload.Keep) (*upload.Writer, error) {
	t, err := s.target(name)
	if err != nil {
		return nil, pathError("create", name, err)
	}
	if s.Resolve(name) != name {
		return nil, pathError("create", name, fs.ErrExist)
	}
	w, err := s.engine.uploader.Create(ctx, t, keep)
	if err != nil {
		return nil, pathError("create", name, err)
	}
	if err := s.Usable(); err != nil { // it was closed too early to abort this one
		return nil, pathError("create", name, errors.Join(err, w.Abort()))
	}
	return w, nil
}

// MakeDir makes a directory and its parents at the origin. A store that has no empty ones is not asked.
func (s *Shard) MakeDir(ctx context.Context, name string) error {
	t, err := s.target(name)
	if err == nil {
		err = upload.Writable(s.origin)
	}
	if store, ok := s.origin.Store().(remote.DirMaker); ok && err == nil {
		err = s.origin.Do(ctx, &s.counters, func(ctx context.Context) error { return store.MakeDir(ctx, t.Key) })
		s.Changed([]string{t.Key}, true)
	}
	return pathError("mkdir", name, err)
}

// Adopt uploads the finished local file at path, and takes it over.
func (s *Shard) Adopt(ctx context.Context, name, path string, keep upload.Keep) error {
	t, err := s.target(name)
	if err == nil && s.Resolve(name) != name {
		err = fs.ErrExist
	}
	if err == nil {
		err = s.engine.uploader.Adopt(ctx, t, path, keep)
	}
	return pathError("adopt", name, err)
}

// Remove deletes the version of a file that this node has written or read.
func (s *Shard) Remove(ctx context.Context, name string) error {
	_, err := s.target(name)
	if err == nil {
		err = s.commits.Remove(ctx, name)
	}
	return pathError("remove", name, err)
}

// Changed takes in that a front has written or removed keys past the cache. Unless
// that is settled, the origin may be yet to do it.
func (s *Shard) Changed(keys []string, settled bool) {
	s.engine.uploader.Changed(s.origin, keys, settled)
}

// Capture returns where a front puts its copy of a write of name that it relays. That is nil
// if the file is not to be kept. All parts of a multipart upload, which has an id, share one.
func (s *Shard) Capture(name, uploadID string) *upload.Capture {
	t, err := s.target(name)
	if err != nil {
		return nil
	}
	return s.engine.uploader.Capture(t, uploadID)
}

// TakeCapture returns that of a multipart upload which is ending, or nil. The caller keeps or discards it.
func (s *Shard) TakeCapture(name, uploadID string) *upload.Capture {
	t, _ := s.target(name)
	return s.engine.uploader.TakeCapture(t, uploadID)
}
