package replay

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/internal/xrootx"
	"github.com/tiercache/tiercache/remote/xrootstore"
)

// A Target is the cache under test.
type Target interface {
	Open(ctx context.Context, key string) (File, error)
}

// A File is open on a [Target].
type File interface {
	ReadAtContext(ctx context.Context, p []byte, off int64) (int, error)
	Close() error
}

// Embedded is one origin of a cache in this process.
type Embedded struct {
	Cache  *tiercache.Cache
	Origin string
}

// Open implements [Target].
func (e Embedded) Open(ctx context.Context, key string) (File, error) {
	at, err := (*engine.Engine)(e.Cache).Locate(e.Origin + "/" + key)
	if err != nil {
		return nil, err
	}
	defer at.Done()
	return at.Shard.Open(ctx, at.Name, engine.OpenOptions{})
}

// xrootTarget is any cache that serves keys below a root URL.
type xrootTarget struct{ store *xrootstore.Store }

func (x xrootTarget) Open(ctx context.Context, key string) (File, error) {
	ctx, cancel := context.WithTimeout(ctx, readTimeout)
	defer cancel()
	return x.store.OpenFile(ctx, key)
}

// HTTP is any cache that serves keys below a URL. Each read is one ranged GET,
// which is never repeated, so that the cache's faults show.
type HTTP struct {
	base   *url.URL
	token  string
	client *http.Client
}

// NewTarget returns the one at baseURL, which speaks HTTP or xroot. token may be empty.
func NewTarget(baseURL, token string) (Target, error) {
	base, err := url.Parse(baseURL)
	switch {
	case err == nil && xrootx.IsScheme(base.Scheme):
		store, err := xrootstore.New(baseURL, xrootstore.Options{Token: token})
		return xrootTarget{store}, err
	case err != nil || base.Host == "" || !strings.HasPrefix(base.Scheme, "http"):
		return nil, fmt.Errorf("%q is not a URL, such as http://127.0.0.1:8480/data/source or root://127.0.0.1:1094//source", baseURL)
	}
	return &HTTP{base, token, &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 1024, DisableCompression: true}}}, nil
}

// Open implements [Target].
func (h *HTTP) Open(_ context.Context, key string) (File, error) {
	u := *h.base
	u.Path = strings.TrimSuffix(u.Path, "/") + "/" + key
	return httpFile{h, u.String()}, nil
}

type httpFile struct {
	*HTTP
	url string
}

func (httpFile) Close() error { return nil }

func (f httpFile) ReadAtContext(ctx context.Context, p []byte, off int64) (int, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, f.url, nil)
	if err != nil {
		return 0, err
	}
	req.Header.Set("Range", fmt.Sprintf("bytes=%d-%d", off, off+int64(len(p))-1))
	if f.token != "" {
		req.Header.Set("Authorization", "Bearer "+f.token)
	}
	resp, err := f.client.Do(req)
	if err != nil {
		return 0, err
	}
	defer resp.Body.Close()
	switch resp.StatusCode {
	case http.StatusPartialContent:
	case http.StatusOK: // it ignored the range
		if _, err := io.CopyN(io.Discard, resp.Body, off); err != nil {
			return 0, err
		}
	default:
		text, _ := io.ReadAll(io.LimitReader(resp.Body, 200))
		return 0, fmt.Errorf("%s: %s", resp.Status, strings.TrimSpace(string(text)))
	}
	return io.ReadFull(resp.Body, p)
}
