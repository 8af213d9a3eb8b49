package engine

import (
	"context"
	"io/fs"
	"time"

	"github.com/tiercache/tiercache/internal/engine/fetch"
	"github.com/tiercache/tiercache/remote"
)

// OpenCached opens the version of a file that the cache knows, however old,
// with no request to the origin. It fails with [fs.ErrNotExist] if it knows none.
func (s *Shard) OpenCached(name string) (*File, error) {
	full, err := s.cacheName("open", name)
	if err != nil {
		return nil, err
	}
	e := s.engine.table.Lookup(full)
	if e == nil {
		return nil, pathError("open", name, fs.ErrNotExist)
	}
	defer e.Close()
	h, err := s.origin.OpenKnown(e, &s.counters, fetch.Random)
	if err != nil {
		return nil, pathError("open", name, err)
	}
	return s.newFile(h, name, false), nil
}

// Cached reports whether the n bytes from off, as far as the file has them, can
// be read now without the origin.
func (f *File) Cached(off, n int64) bool {
	off = max(off, 0)
	return f.h.Cached(off, off+min(n, f.size-off))
}

// redirectFor is how long a presigned address works.
const redirectFor = 5 * time.Minute

// RedirectURL returns an address from which a client can read a file without this
// node, if the origin has redirect set and the node would rather not fetch it:
// because it would not keep the file, is short of buffer, or is busy by the
// caller's own measure. Otherwise it returns "". It makes no request.
func (s *Shard) RedirectURL(ctx context.Context, name string, busy bool) string {
	signer, ok := s.origin.Store().(remote.Signer)
	if !ok || !s.origin.Config().Redirect {
		return ""
	}
	full, err := s.cacheName("open", name)
	if err != nil {
		return ""
	}
	control := s.engine.admission
	decision, err := control.Admit(full.Origin, remote.Object{Key: full.Key})
	if !busy && err == nil && decision.Refusal == nil && control.Buffer.Used() < control.Buffer.Limit()/10*9 {
		return ""
	}
	url, err := signer.URL(ctx, full.Key, redirectFor)
	if err != nil {
		return ""
	}
	s.counters.Redirects.Add(1)
	return url
}
