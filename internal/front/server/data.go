package server

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"strconv"
	"strings"

	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/internal/engine/versions"
	"github.com/tiercache/tiercache/internal/front"
	"github.com/tiercache/tiercache/internal/front/web"
	"github.com/tiercache/tiercache/remote"
)

const (
	dataRoute = "/data/"
	// maxRanges bounds the downloads that one request can ask for.
	maxRanges = 64
)

// Name implements [web.Protocol].
func (*Server) Name() string { return "http" }

// Quick implements [web.Protocol].
func (s *Server) Quick(r *http.Request, conn *front.Conn, set *front.Settings, record *front.Record) (ok bool) {
	record.Path, ok = strings.CutPrefix(r.URL.Path, dataRoute)
	return ok && checkQuery(r.URL.RawQuery) == nil && s.refusal(r, conn, set) == nil
}

// Guarded implements [web.Protocol].
func (*Server) Guarded(set *front.Settings) bool { return set.HasTokens() }

// ETag implements [web.Protocol].
func (*Server) ETag(_ *engine.Shard, obj remote.Object) string { return web.ETag(obj) }

// Describe implements [web.Protocol].
func (*Server) Describe(h http.Header, _ *engine.Shard, obj remote.Object) { web.Describe(h, obj) }

// ShowsAge implements [web.Protocol].
func (*Server) ShowsAge(int64) bool { return true }

func (s *Server) serveData(w http.ResponseWriter, r *http.Request, path string, set *front.Settings) {
	if err := checkQuery(r.URL.RawQuery); err != nil {
		s.fail(w, r, err)
		return
	}
	reads := r.Method == http.MethodGet || r.Method == http.MethodHead
	if reads && (path == "" || strings.HasSuffix(path, "/")) {
		s.serveDirectory(w, r, path, set)
		return
	}
	keepByteRanges(r)
	t, err := s.node.Locate(path)
	defer t.Done()
	claim := web.ClaimOf(r, path, t)
	if err == nil && r.Method == http.MethodGet && !onlyIfCached(r) && s.shed(w, r, t, claim) {
		return
	}
	if !s.enter(w, r, claim) {
		return
	}
	defer s.node.Leave(claim)
	if strings.Count(r.Header.Get("Range"), ",") >= maxRanges {
		http.Error(w, fmt.Sprintf("a request has at most %d ranges", maxRanges), http.StatusRequestedRangeNotSatisfiable)
		return
	}
	switch {
	case err != nil:
	case reads:
		// Nothing has been sent of the old version, so the client can have the new.
		for range front.MaxVersions {
			if err = s.serveFile(w, r, t); !errors.Is(err, remote.ErrChanged) {
				break
			}
			clear(w.Header())
		}
	case r.Method == http.MethodPut:
		err = putFile(w, r, t)
	case r.Method == http.MethodDelete:
		err = deleteFile(w, r, t)
	default:
		w.Header().Set("Allow", "GET, HEAD, PUT, DELETE")
		http.Error(w, "method not allowed", http.StatusMethodNotAllowed)
	}
	if reads && (errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrInvalid)) && s.lacksSlash(r, path, set) {
		addSlash(w, r)
	} else if err != nil {
		s.fail(w, r, err)
	}
}

func (s *Server) serveDirectory(w http.ResponseWriter, r *http.Request, path string, set *front.Settings) {
	if path == "" {
		s.serveEntries(w, r, path, s.origins)
	} else if set.Listing {
		s.serveListing(w, r, path)
	} else if _, _, err := s.node.Directory(path); err != nil {
		s.fail(w, r, err)
	} else {
		refuse(w, fmt.Sprintf("%q is a directory, and those are listed only with server.listing: true; a file is at /data/ORIGIN/KEY", path), http.StatusBadRequest)
	}
}

// shed redirects a read of uncached data to the origin if the node would rather
// not serve it, and reports whether it did.
func (s *Server) shed(w http.ResponseWriter, r *http.Request, t front.Target, claim front.Claim) bool {
	url := s.node.Shed(r.Context(), t, claim, false)
	if url != "" {
		w.Header().Set("Cache-Control", "no-store")
		w.Header().Set("Location", url)
		w.WriteHeader(http.StatusTemporaryRedirect)
	}
	return url != ""
}

// enter takes a place among the requests for data, or refuses r.
func (s *Server) enter(w http.ResponseWriter, r *http.Request, claim front.Claim) bool {
	ok := s.node.Enter(r.Context(), claim)
	if !ok {
		w.Header().Set("Retry-After", "1")
		http.Error(w, "too many requests at once", http.StatusServiceUnavailable)
	}
	return ok
}

func open(r *http.Request, t front.Target) (web.Opened, error) {
	if !onlyIfCached(r) {
		return web.Open(r, t, web.Freshness(r, web.ETag), true)
	}
	known := t.Cached(web.CachedFor(r))
	if known == nil {
		return web.Opened{}, errNotCached
	}
	_ = known.Close()
	// The bytes are here, but are served only if they are as current as any other reply's.
	opened, err := web.Open(r, t, web.Freshness(r, web.ETag), false)
	if versions.Definite(err) {
		return opened, err
	} else if err != nil || (opened.File != nil && !web.CoversRanges(r, opened.File)) {
		opened.Close()
		return web.Opened{}, errNotCached
	}
	return opened, nil
}

// probeRanges comes before a reply with several ranges, which begins before any of them is read.
func probeRanges(r *http.Request, f *engine.File) error {
	ranges, _ := strings.CutPrefix(r.Header.Get("Range"), "bytes=")
	if f == nil || !strings.Contains(ranges, ",") {
		return nil
	}
	for spec := range strings.SplitSeq(ranges, ",") {
		if off, n, ok := web.ParseRange(strings.TrimSpace(spec), f.Size()); ok && !f.Cached(off, n) {
			if err := f.Probe(r.Context(), off, n); err != nil {
				return err
			}
		}
	}
	return nil
}

// serveFile returns an error only if it has sent nothing.
func (s *Server) serveFile(w http.ResponseWriter, r *http.Request, t front.Target) error {
	opened, err := open(r, t)
	switch {
	case errors.Is(err, errNotCached):
		http.Error(w, "not cached", http.StatusGatewayTimeout)
		return nil
	case err != nil:
		return err
	}
	defer opened.Close()
	f, obj, h := opened.File, opened.Object, w.Header()
	if err := probeRanges(r, f); err != nil {
		return err
	}
	web.Describe(h, obj)
	h.Set("Age", strconv.FormatInt(opened.Age, 10))
	reply := &reply{Body: web.Body{ResponseWriter: w}, ctx: r.Context(), file: f, encoding: obj.ContentEncoding}
	h.Del("Content-Encoding") // or ServeContent would leave out the length
	http.ServeContent(reply, r, "", obj.ModTime, io.NewSectionReader(contextReader{r.Context(), f}, 0, obj.Size))
	if reply.Status == http.StatusRequestedRangeNotSatisfiable ||
		(reply.Status == http.StatusPartialContent && h.Get("Content-Length") == "0") { // "bytes=-0"
		clear(h)
		h.Set("Content-Range", fmt.Sprintf("bytes */%d", obj.Size))
		http.Error(w, fmt.Sprintf("invalid range %.100q: the file has %d bytes", r.Header.Get("Range"), obj.Size),
			http.StatusRequestedRangeNotSatisfiable)
		return nil
	}
	return reply.End(r, s.node, &s.node.Traffic.HTTP, reply.err)
}

type contextReader struct {
	ctx  context.Context
	file *engine.File
}

func (c contextReader) ReadAt(p []byte, off int64) (int, error) {
	return c.file.ReadAtContext(c.ctx, p, off)
}

// A reply stands between [http.ServeContent] and the client. ServeContent sends
// the status before it reads and ignores errors after; a reply keeps both.
type reply struct {
	web.Body
	ctx      context.Context
	file     *engine.File
	encoding string
	err      error
}

func (r *reply) WriteHeader(status int) {
	r.Status = status
	if r.encoding != "" && status < http.StatusMultipleChoices {
		r.Header().Set("Content-Encoding", r.encoding)
	}
}

func (r *reply) Write(p []byte) (int, error) {
	if r.Status == http.StatusRequestedRangeNotSatisfiable {
		return len(p), nil // serveFile says it better
	}
	return r.Body.Write(p)
}

// ReadFrom is how ServeContent sends every body.
func (r *reply) ReadFrom(src io.Reader) (n int64, err error) {
	defer func() { r.err = err }()
	if limited, ok := src.(*io.LimitedReader); ok {
		if section, ok := limited.R.(*io.SectionReader); ok { // one range; several come through a pipe
			off, _ := section.Seek(0, io.SeekCurrent)
			return r.file.WriteRange(r.ctx, r, off, limited.N)
		}
	}
	return io.Copy(struct{ io.Writer }{r}, src)
}
