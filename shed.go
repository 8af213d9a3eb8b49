package tiercache

import (
	"context"
	"io/fs"
	"time"

	"github.com/tiercache/tiercache/internal/engine/fetch"
	"github.com/tiercache/tiercache/remote"
)

// OpenCached opens the version of a file that the cache knows, however old,
// with no request to the origin. It fails with [fs.ErrNotExist] if it knows none.
//
// It is exported for the daemon, which answers only-if-cached with it.
func (s *Shard) OpenCached(name string) (*File, error) {
	n, err := s.cacheName("open", name)
	if err != nil {
		return nil, err
	}
	e := s.cache.table.Lookup(n)
	if e == nil {
		return nil, pathError("open", name, fs.ErrNotExist)
	}
	return &File{h: s.origin.NewFile(e, &s.counters, fetch.Random), name: name, size: e.Object().Size}, nil
}

// Cached reports whether the n bytes from off, as far as the file has them, can
// be read now without the origin.
//
// It is exported for the daemon, which decides by it whether to shed a request.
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
//
// It is exported for the daemon, which sheds load with it.
func (s *Shard) RedirectURL(ctx context.Context, name string, busy bool) string {
	signer, ok := s.origin.Store().(remote.Signer)
	if !ok || !s.origin.Config().Redirect {
		return ""
	}
	n, err := s.cacheName("open", name)
	if err != nil {
		return ""
	}
	control := s.cache.admission
	verdict, err := control.Admit(n.Origin, remote.Object{Key: n.Key})
	if !busy && err == nil && verdict.Refusal == nil && control.Buffer.Used() < control.Buffer.Limit()/10*9 {
		return ""
	}
	url, err := signer.URL(ctx, n.Key, redirectFor)
	if err != nil {
		return ""
	}
	s.counters.Redirects.Add(1)
	return url
}
