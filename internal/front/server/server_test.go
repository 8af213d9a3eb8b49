package server_test

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"io"
	"mime"
	"mime/multipart"
	"net/http"
	"strings"
	"testing"
	"testing/iotest"
	"testing/synctest"

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/internal/front"
	"github.com/tiercache/tiercache/internal/front/server"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
)

const block = 256 << 10

var data = kit.Data(1, 20*block)

// A daemon serves the origin "o", which has the file "f", on a fake clock.
type daemon struct {
	*testing.T
	origin *kit.Origin
	cache  *tiercache.Cache
	client *http.Client
}

func openCache(t *testing.T, yaml string, origin *kit.Origin, more ...tiercache.Option) *tiercache.Cache {
	cfg, err := policies.Parse([]byte(yaml))
	kit.Check(t, err)
	cfg.Dirs = []string{t.TempDir()}
	origin.Put("f", data)
	c, err := tiercache.Open(cfg, append([]tiercache.Option{
		tiercache.WithStore("o", origin.Pipe(t)), tiercache.WithLogger(kit.Quiet),
		tiercache.WithDiskProbe(func(string) (tiercache.DiskUsage, error) { return tiercache.DiskUsage{FreeBytes: 1 << 40}, nil }),
	}, more...)...)
	kit.Check(t, err)
	t.Cleanup(func() { kit.Check(t, c.Close()) })
	return c
}

func newNode(t *testing.T, c *tiercache.Cache) *front.Node {
	node, err := front.New((*engine.Engine)(c), front.Options{Logger: kit.Quiet, Load: func() (policies.Config, error) { return c.Config(), nil }})
	kit.Check(t, err)
	return node
}

func newServer(t *testing.T, c *tiercache.Cache) *server.Server { return server.New(newNode(t, c)) }

func run(t *testing.T, yaml string, test func(*daemon)) {
	synctest.Test(t, func(t *testing.T) {
		d := &daemon{T: t, origin: new(kit.Origin)}
		d.cache = openCache(t, yaml, d.origin)
		d.client = &http.Client{Transport: kit.Pipe(t, newServer(t, d.cache))}
		test(d)
	})
}

type response struct {
	*http.Response
	body []byte
	err  error // of reading the body
}

// do sends a request; header is names and values by turns.
func (d *daemon) do(method, path string, body io.Reader, header ...string) response {
	d.Helper()
	req, err := http.NewRequestWithContext(d.Context(), method, "http://localhost"+path, body)
	kit.Check(d, err)
	for i := 0; i < len(header); i += 2 {
		req.Header.Set(header[i], header[i+1])
	}
	req.Host = cmp.Or(req.Header.Get("Host"), req.Host)
	resp, err := d.client.Do(req)
	if err != nil {
		return response{Response: &http.Response{}, err: err}
	}
	defer resp.Body.Close()
	got, err := io.ReadAll(resp.Body)
	return response{resp, got, err}
}

func (d *daemon) get(path string, header ...string) response {
	d.Helper()
	return d.do(http.MethodGet, path, nil, header...)
}

func (d *daemon) want(r response, status int, body []byte) {
	d.Helper()
	if r.StatusCode != status || r.err != nil || !bytes.Equal(r.body, body) {
		d.Errorf("got %d with %d bytes (%.80q), error %v; want %d with %d", r.StatusCode, len(r.body), r.body, r.err, status, len(body))
	}
}

func (d *daemon) wantText(r response, status int, says string) {
	d.Helper()
	if r.StatusCode != status || !strings.Contains(string(r.body), says) {
		d.Errorf("got %d %.200q, error %v; want %d saying %q", r.StatusCode, r.body, r.err, status, says)
	}
}

func TestRanges(t *testing.T) {
	run(t, "", func(d *daemon) {
		for range 2 { // cold, then warm
			d.want(d.get("/data/o/f", "Range", "bytes=262000-263000"), 206, data[262000:263001])
			d.want(d.get("/data/o/f", "Range", "bytes=-10"), 206, data[len(data)-10:])
			d.want(d.get("/data/o/f", "Range", "bytes=5000000-"), 206, data[5000000:])
			d.want(d.get("/data/o/f", "Range", "bytes=5000000-9999999"), 206, data[5000000:])
			d.want(d.get("/data/o/f"), 200, data)
		}
		d.origin.Put("empty", nil)
		d.want(d.get("/data/o/empty"), 200, nil)
		if sent := d.origin.Sent.Load(); sent != int64(len(data)) {
			d.Errorf("the origin sent %d bytes", sent)
		}
	})
}

func TestMultipleRanges(t *testing.T) {
	run(t, "", func(d *daemon) {
		r := d.get("/data/o/f", "Range", "bytes=0-9,1000000-1000019")
		_, params, err := mime.ParseMediaType(r.Header.Get("Content-Type"))
		kit.Check(d, err)
		parts := multipart.NewReader(bytes.NewReader(r.body), params["boundary"])
		for _, want := range [][]byte{data[:10], data[1000000:1000020]} {
			part, err := parts.NextPart()
			kit.Check(d, err)
			if got, _ := io.ReadAll(part); !bytes.Equal(got, want) {
				d.Errorf("got the part %x, want %x", got, want)
			}
		}
	})
}

func TestConditionalRequestsAndHEAD(t *testing.T) {
	run(t, "origins: {o: {revalidate: 1m}}", func(d *daemon) {
		head := d.do(http.MethodHead, "/data/o/f", nil)
		etag := head.Header.Get("ETag")
		if head.ContentLength != int64(len(data)) || etag == "" {
			d.Fatalf("HEAD gave %v", head.Header)
		}
		d.want(d.get("/data/o/f", "If-None-Match", etag), 304, nil)
		d.want(d.get("/data/o/f", "If-Modified-Since", head.Header.Get("Last-Modified")), 304, nil)
		d.want(d.get("/data/o/f", "If-Match", `"other"`), 412, nil)
		if gets := d.origin.Gets.Load(); gets != 0 {
			d.Errorf("%d downloads for replies with no body", gets)
		}
		d.want(d.get("/data/o/f", "If-Range", etag, "Range", "bytes=1-2"), 206, data[1:3])
		d.want(d.get("/data/o/f", "If-Range", `"other"`, "Range", "bytes=1-2"), 200, data)
	})
}

func TestBadRequestsGetTheFittingStatus(t *testing.T) {
	run(t, "", func(d *daemon) {
		d.wantText(d.get("/data/nope/f"), 404, "unknown origin")
		d.wantText(d.get("/data/o/missing"), 404, "does not exist")
		d.wantText(d.get("/data/o/../../stats"), 400, "climb")
		d.wantText(d.get("/data/o/a/%2e%2e/%2e%2e/f"), 400, "climb")
		d.wantText(d.get("/data/o/"), 400, "/data/ORIGIN/KEY")
		d.wantText(d.get("/data/o/f", "Range", "bytes=99999999-"), 416, "has 5242880 bytes")
		d.wantText(d.get("/data/o/f", "Range", "bytes=-0"), 416, "invalid range")
		d.wantText(d.do(http.MethodPost, "/data/o/f", nil), 405, "method")

		d.origin.SetFault(func(w http.ResponseWriter, _ *http.Request, _ http.HandlerFunc) { w.WriteHeader(403) })
		d.wantText(d.get("/data/o/f"), 403, "permission")
		d.origin.SetFault(func(_ http.ResponseWriter, r *http.Request, _ http.HandlerFunc) { <-r.Context().Done() })
		d.wantText(d.get("/data/o/f", "Range", "bytes=0-1"), 504, "silent")
		d.origin.Down.Store(true)
		d.wantText(d.get("/data/o/other"), 502, "unreachable")
	})
}

func TestFailureAfterTheHeadersBreaksTheConnection(t *testing.T) {
	run(t, "", func(d *daemon) {
		d.want(d.get("/data/o/f", "Range", "bytes=0-9"), 206, data[:10])
		d.origin.OnGet(func(w http.ResponseWriter, _ *http.Request, _ http.HandlerFunc) {
			w.WriteHeader(http.StatusInternalServerError)
		})
		for _, ranges := range []string{"bytes=0-", "bytes=0-99999,2000000-2000009"} {
			if r := d.get("/data/o/f", "Range", ranges); r.err == nil {
				d.Errorf("%s: status %d and a body that ends cleanly", ranges, r.StatusCode)
			}
		}
	})
}

func TestChangeBeforeTheFirstByteServesTheNewVersion(t *testing.T) {
	run(t, "", func(d *daemon) {
		d.do(http.MethodHead, "/data/o/f", nil)
		d.origin.Put("f", []byte("new"))
		d.want(d.get("/data/o/f"), 200, []byte("new"))
	})
}

func TestPutAndDelete(t *testing.T) {
	run(t, "origins: {w: {url: 'file://"+t.TempDir()+"', writable: true}}", func(d *daemon) {
		put := func(path string, body io.Reader, header ...string) response {
			return d.do(http.MethodPut, path, body, header...)
		}
		d.want(put("/data/w/a/b", bytes.NewReader(data)), 201, nil)
		d.want(d.get("/data/w/a/b"), 200, data)
		d.wantText(put("/data/w/a/b", nil), 409, "exists")
		d.wantText(put("/data/w/a/b", nil, "If-None-Match", "*"), 412, "exists")
		d.wantText(put("/data/w/.tiercache/commits/1", nil), 400, "reserved")
		d.wantText(put("/data/o/new", nil), 403, "read-only")
		d.wantText(d.do(http.MethodDelete, "/data/o/f", nil), 403, "read-only")
		d.wantText(put("/data/w/other", nil, "If-Match", `"x"`), 412, "only creates")
		d.wantText(put("/data/w/sum", nil, "Content-MD5", "AAAA"), 400, "Content-MD5")
		d.wantText(d.do(http.MethodDelete, "/data/w/a/b", nil, "If-Match", `"x"`), 501, "conditional")
		d.want(d.do(http.MethodDelete, "/data/w/a/b", nil), 204, nil)
		d.wantText(d.get("/data/w/a/b"), 404, "not exist")

		put("/data/w/cut", io.MultiReader(bytes.NewReader(data), iotest.ErrReader(io.ErrClosedPipe)))
		synctest.Wait()
		d.wantText(d.get("/data/w/cut"), 404, "not exist")
	})
}

func TestStatsHaveTheirFields(t *testing.T) {
	run(t, "", func(d *daemon) {
		d.get("/data/o/f", "Range", "bytes=0-9")
		kit.Check(d, d.cache.Sync(d.Context()))
		d.get("/data/o/f", "Range", "bytes=0-9")
		var got struct {
			Tier1 struct {
				HitRate float64 `json:"hit_rate"`
			}
			Tier3 struct {
				Downloaded int `json:"downloaded_bytes"`
			}
		}
		kit.Check(d, json.Unmarshal(d.get("/stats").body, &got))
		if got.Tier1.HitRate != 0.5 || got.Tier3.Downloaded != block {
			d.Errorf("got %+v", got)
		}
	})
}

func TestShutdownLetsRequestsFinish(t *testing.T) {
	addr := kit.FreeAddress(t)
	ctx, shutDown := context.WithCancel(t.Context())
	origin := new(kit.Origin)
	origin.OnGet(func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
		shutDown()
		kit.Eventually(t, "the listener to close", func() bool { return !kit.Listening(addr) })
		serve(w, r)
	})
	node := newNode(t, openCache(t, "server: {listen: '"+addr+"'}", origin))
	url, err := server.New(node).Listen()
	kit.Check(t, err)
	done := make(chan error)
	go func() { done <- node.Serve(ctx) }()

	resp, err := http.Get(url + "/data/o/f")
	kit.Check(t, err)
	defer resp.Body.Close()
	if got, err := io.ReadAll(resp.Body); !bytes.Equal(got, data) {
		t.Errorf("got %d bytes, error %v", len(got), err)
	}
	kit.Check(t, <-done)
}
