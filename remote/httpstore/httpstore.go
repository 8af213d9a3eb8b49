// Package httpstore is a [remote.Store] on an HTTP or HTTPS server.
//
// Reading needs only GET. Writing needs PUT and DELETE, and listing needs
// WebDAV's PROPFIND.
package httpstore

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/tiercache/tiercache/internal/httpx"
	"github.com/tiercache/tiercache/remote"
)

var errDirectory = fmt.Errorf("%w (it is a directory)", fs.ErrNotExist)

// Options configures a [Store].
type Options struct {
	// Header goes with every request to the store's own host, and is dropped
	// on a redirect to any other. It may name a Host.
	Header http.Header
	// TLS holds the trusted roots and a client certificate.
	TLS *tls.Config
	// Transport replaces the store's own, and with it TLS.
	Transport http.RoundTripper
}

// Store reads and writes the objects below one URL.
type Store struct {
	base   *url.URL
	header http.Header
	host   string // to send in place of base's; may be empty
	client *http.Client
	// timeless is set while the server seems to give the present as every file's time.
	timeless atomic.Bool
	dav      davKnowledge
}

// New returns the store at baseURL. It makes no request.
func New(baseURL string, opts Options) (*Store, error) {
	base, err := url.Parse(baseURL)
	if err != nil || base.Host == "" || (base.Scheme != "http" && base.Scheme != "https") {
		return nil, fmt.Errorf("httpstore: %w: not an http or https URL", fs.ErrInvalid)
	}
	if opts.Transport == nil {
		opts.Transport = httpx.NewTransport(opts.TLS)
	}
	s := &Store{base: base, header: http.Header{}}
	for name, values := range opts.Header {
		s.header[http.CanonicalHeaderKey(name)] = slices.Clone(values)
	}
	s.dav.files, _ = lru.New[remote.Object, struct{}](maxKnownFiles)
	s.host = s.header.Get("Host")
	s.client = &http.Client{Transport: opts.Transport, CheckRedirect: s.redirect}
	return s, nil
}

// Close drops the idle connections.
func (s *Store) Close() error {
	s.client.CloseIdleConnections()
	return nil
}

// redirect vets the next hop. net/http carries the range over, but also custom
// headers to any host and Authorization to other ports and subdomains.
func (s *Store) redirect(req *http.Request, via []*http.Request) error {
	switch {
	case len(via) >= 10:
		return fmt.Errorf("%w: too many redirects", remote.ErrRejected)
	case req.Method != via[0].Method:
		return http.ErrUseLastResponse // the success of a GET is not that of a PUT
	case req.URL.Path == via[len(via)-1].URL.Path+"/":
		return errDirectory
	}
	req.Header.Del("Referer")
	if req.URL.Scheme == s.base.Scheme && (req.URL.Host == s.base.Host || req.URL.Host == s.host) {
		// The server may call itself by the name that it was called.
		req.URL.Host, req.Host = s.base.Host, s.host
		if s.host != "" {
			maps.Copy(req.Header, s.header)
		}
		return nil
	}
	for name := range s.header {
		req.Header.Del(name)
	}
	req.Host = ""
	return nil
}

// do sends one request for p, a path below the base. body may be nil.
func (s *Store) do(ctx context.Context, method, p string, header http.Header, body *io.SectionReader) (*http.Response, error) {
	if p != "" {
		if err := remote.CheckKey(strings.TrimSuffix(p, "/")); err != nil {
			return nil, err
		}
	}
	req, err := http.NewRequestWithContext(ctx, method, s.url(p), nil)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", fs.ErrInvalid, err)
	}
	req.Header.Set("User-Agent", "tiercache")
	req.Header.Set("Accept-Encoding", "identity")
	maps.Copy(req.Header, s.header)
	req.Host = cmp.Or(s.host, req.Host)
	maps.Copy(req.Header, header)
	if body != nil && body.Size() > 0 {
		req.ContentLength = body.Size()
		req.GetBody = func() (io.ReadCloser, error) { return io.NopCloser(io.NewSectionReader(body, 0, body.Size())), nil }
		req.Body, _ = req.GetBody()
	}
	resp, err := s.client.Do(req)
	if withURL, ok := errors.AsType[*url.Error](err); ok {
		err = withURL.Err // the URL of a redirect may hold a signature
	}
	if err != nil {
		return nil, httpx.TransportError(err)
	}
	return resp, nil
}

// exchange is do for a request whose reply matters only for its status and header.
func (s *Store) exchange(ctx context.Context, method, p string, header http.Header, body *io.SectionReader) (*http.Response, error) {
	resp, err := s.do(ctx, method, p, header, body)
	if err != nil {
		return nil, err
	}
	discard(resp)
	return resp, nil
}

// discard reads a short body to its end, so that the connection is used again.
func discard(resp *http.Response) {
	if resp.ContentLength >= 0 && resp.ContentLength <= 4096 {
		_, _ = io.Copy(io.Discard, resp.Body)
	}
	_ = resp.Body.Close()
}

// Stat implements [remote.Store]. A file whose only mark is a time in the present
// second is looked at again once that is over, unless the server has been found
// to give the present for good.
func (s *Store) Stat(ctx context.Context, key string) (remote.Object, error) {
	return s.stat(ctx, key, !s.timeless.Load())
}

func (s *Store) stat(ctx context.Context, key string, patient bool) (remote.Object, error) {
	obj, err := s.look(ctx, key)
	racy := func() bool { return err == nil && obj.Volatile && !obj.ModTime.IsZero() }
	if racy() && patient {
		select {
		case <-time.After(time.Second):
		case <-ctx.Done():
		}
		if obj, err = s.look(ctx, key); err == nil {
			s.timeless.Store(racy())
		}
	}
	if racy() {
		obj.ModTime = time.Time{}
	}
	return obj, err
}

func (s *Store) look(ctx context.Context, key string) (remote.Object, error) {
	ask := func(q httpx.Question) (*http.Response, error) {
		method, header := http.MethodHead, http.Header{}
		switch q {
		case httpx.FirstByte:
			method, header["Range"] = http.MethodGet, []string{"bytes=0-0"}
		case httpx.HeadPacked:
			header.Set("Accept-Encoding", "gzip")
		default:
		}
		if remote.NoCache(ctx) {
			header.Set("Cache-Control", "no-cache")
		}
		resp, err := s.do(ctx, method, key, header, nil)
		if err == nil && resp.StatusCode != http.StatusOK && (resp.StatusCode != http.StatusPartialContent || q != httpx.FirstByte) {
			discard(resp)
			return nil, httpx.Refused(resp)
		}
		return resp, err
	}
	head, err := ask(httpx.Head)
	switch status := remote.RefusalIn(err).Status; {
	case err == nil:
		discard(head)
	case status == http.StatusForbidden || status == http.StatusMethodNotAllowed || status == http.StatusNotImplemented:
		// A redirect to a signed URL is often good for GET alone.
	default:
		return remote.Object{}, err
	}
	obj, err := httpx.Look(key, head, ask)
	if remote.RefusalIn(err).Status == http.StatusMethodNotAllowed && s.isCollection(ctx, key) {
		err = errDirectory
	} else if err == nil {
		err = s.checkIsFile(ctx, obj)
	}
	return obj, err
}

// Get implements [remote.Store].
func (s *Store) Get(ctx context.Context, obj remote.Object, off, n int64) (io.ReadCloser, error) {
	header := http.Header{}
	if accept := httpx.AcceptEncoding(obj); accept != "identity" {
		header.Set("Accept-Encoding", accept)
	}
	if r := httpx.Range(obj, off, n); r != "" {
		header.Set("Range", r)
	}
	if httpx.StrongETag(obj.ETag) {
		header.Set("If-Match", obj.ETag)
	} else if !obj.ModTime.IsZero() {
		header.Set("If-Unmodified-Since", obj.ModTime.UTC().Format(http.TimeFormat))
	}
	resp, err := s.do(ctx, http.MethodGet, obj.Key, header, nil)
	if err != nil {
		return nil, err
	}
	switch resp.StatusCode {
	case http.StatusOK, http.StatusPartialContent:
		return httpx.Body(resp, resp.Body, obj, off, n)
	case http.StatusNotFound, http.StatusGone:
		err = fmt.Errorf("%w: it was deleted", remote.ErrChanged)
	default:
		err = httpx.Refused(resp)
	}
	discard(resp)
	return nil, err
}

// Open implements [remote.Opener].
func (s *Store) Open(ctx context.Context, key string, want remote.Want) (remote.Opening, error) {
	header := http.Header{"Range": {httpx.WantedRange(want)}}
	if remote.NoCache(ctx) {
		header.Set("Cache-Control", "no-cache")
	}
	resp, err := s.do(ctx, http.MethodGet, key, header, nil)
	if err != nil {
		return remote.Opening{}, err
	}
	if resp.StatusCode != http.StatusOK && resp.StatusCode != http.StatusPartialContent {
		discard(resp)
		return remote.Opening{}, httpx.Refused(resp)
	}
	opening, err := httpx.Opened(key, resp, resp.Body, want)
	if err != nil {
		return opening, err
	}
	if err := s.checkIsFile(ctx, opening.Object); err != nil {
		_ = resp.Body.Close()
		return remote.Opening{}, err
	}
	return opening, nil
}

// Put implements [remote.Store]. Whether an aborted Put leaves part of a file
// is up to the server.
func (s *Store) Put(ctx context.Context, key string, body *io.SectionReader) (remote.Object, error) {
	how, header := remote.CreationOf(ctx), http.Header{}
	if how != remote.Strict { // many servers ignore If-None-Match on PUT, so look first
		if _, err := s.Stat(ctx, key); !errors.Is(err, fs.ErrNotExist) {
			return remote.Object{}, cmp.Or(err, fs.ErrExist)
		}
	}
	if how != remote.Unconditional {
		header.Set("If-None-Match", "*")
	}
	resp, err := s.exchange(ctx, http.MethodPut, key, header, body)
	if err == nil && (resp.StatusCode == http.StatusConflict || resp.StatusCode == http.StatusNotFound) {
		if err = s.makeCollections(ctx, path.Dir(key)); err == nil {
			resp, err = s.exchange(ctx, http.MethodPut, key, header, body)
		}
	}
	switch {
	case err != nil:
		return remote.Object{}, err
	case resp.StatusCode == http.StatusPreconditionFailed:
		return remote.Object{}, fs.ErrExist
	case resp.StatusCode == http.StatusNotImplemented && how == remote.BestEffort:
		return s.Put(remote.WithCreation(ctx, remote.Unconditional), key, body)
	case resp.StatusCode/100 != 2:
		return remote.Object{}, httpx.Refused(resp)
	case how == remote.Strict && httpx.StrongETag(resp.Header.Get("ETag")):
		return remote.Object{Key: key, Size: body.Size(), ETag: resp.Header.Get("ETag")}, nil
	}
	return s.written(ctx, key, resp)
}

// written describes the file that a PUT has just made. The reply to that gives at most an ETag.
func (s *Store) written(ctx context.Context, key string, put *http.Response) (remote.Object, error) {
	obj, err := s.stat(ctx, key, true)
	if etag := put.Header.Get("ETag"); err == nil && httpx.StrongETag(etag) && httpx.StrongETag(obj.ETag) && etag != obj.ETag {
		return obj, httpx.ErrOtherETag
	}
	return obj, err
}

// Delete implements [remote.Store].
func (s *Store) Delete(ctx context.Context, key string) error { return s.delete(ctx, key, nil) }

// DeleteVersion implements [remote.VersionDeleter]. Many servers ignore If-Match
// on DELETE, so it also looks first.
func (s *Store) DeleteVersion(ctx context.Context, obj remote.Object) error {
	return s.delete(ctx, obj.Key, &obj)
}

func (s *Store) delete(ctx context.Context, key string, version *remote.Object) error {
	// WebDAV deletes a directory with all that is in it, so make sure of a file.
	now, err := s.Stat(ctx, key)
	header := http.Header{}
	switch {
	case errors.Is(err, fs.ErrNotExist) || s.isCollection(ctx, key):
		return nil
	case err != nil:
		return err
	case version != nil && !now.SameVersion(*version):
		return remote.ErrChanged
	case version != nil && httpx.StrongETag(version.ETag):
		header.Set("If-Match", version.ETag)
	}
	resp, err := s.exchange(ctx, http.MethodDelete, key, header, nil)
	if err != nil {
		return err
	}
	if resp.StatusCode/100 != 2 && resp.StatusCode != http.StatusNotFound {
		return httpx.Refused(resp)
	}
	return nil
}

// URL implements [remote.Signer]. The client needs credentials of its own, if the server does.
func (s *Store) URL(_ context.Context, key string, _ time.Duration) (string, error) {
	return s.url(key), remote.CheckKey(key)
}

// Replace implements [remote.Replacer].
func (s *Store) Replace(ctx context.Context, old remote.Object, body *io.SectionReader) (remote.Object, error) {
	// Many servers ignore If-Match on PUT, so look first.
	if now, err := s.Stat(ctx, old.Key); err != nil || !now.SameVersion(old) {
		return remote.Object{}, cmp.Or(err, remote.ErrChanged)
	}
	header := http.Header{}
	if httpx.StrongETag(old.ETag) {
		header.Set("If-Match", old.ETag)
	}
	resp, err := s.exchange(ctx, http.MethodPut, old.Key, header, body)
	if err != nil {
		return remote.Object{}, err
	}
	if resp.StatusCode/100 != 2 {
		return remote.Object{}, httpx.Refused(resp)
	}
	return s.written(ctx, old.Key, resp)
}
