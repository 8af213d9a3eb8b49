package server_test

import (
	"bytes"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/tiercache/tiercache"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
)

func TestOnlyIfCached(t *testing.T) {
	run(t, "", func(d *daemon) {
		only := func(ranges string) response {
			return d.get("/data/o/f", "Cache-Control", "max-age=0, only-if-cached", "Range", ranges)
		}
		d.wantText(only("bytes=0-9"), 504, "not cached")
		d.get("/data/o/f", "Range", "bytes=0-9")
		kit.Check(d, d.cache.Sync(d.Context()))
		d.want(only("bytes=5-9"), 206, data[5:10])
		for _, ranges := range []string{"", "bytes=0-", "bytes=-1", "bytes=0-1,300000-300001"} {
			d.wantText(only(ranges), 504, "not cached")
		}
		if heads, gets := d.origin.Heads.Load(), d.origin.Gets.Load(); heads != 1 || gets != 1 {
			d.Errorf("%d HEADs and %d GETs; want the first read's GET, and one confirmation", heads, gets)
		}
		d.origin.Put("f", data[1:])
		d.wantText(only("bytes=5-9"), 504, "not cached")
	})
}

func TestUncachedDataIsShedOnlyWhenItShouldBe(t *testing.T) {
	run(t, "{origins: {o: {redirect: true}}, rules: [{match: o/tmp/**, cache: false}], server: {max_requests: 1}}", func(d *daemon) {
		d.client.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
		wantShed := func(key string) {
			d.Helper()
			heads, r := d.origin.Heads.Load(), d.get("/data/o/"+key, "Range", "bytes=999999-")
			if r.StatusCode != 307 || r.Header.Get("Location") != "http://origin.test/"+key || d.origin.Heads.Load() != heads {
				d.Errorf("%s gave %d %v", key, r.StatusCode, r.Header)
			}
		}
		d.want(d.get("/data/o/f", "Range", "bytes=0-9"), 206, data[:10])
		kit.Check(d, d.cache.Sync(d.Context()))
		wantShed("tmp/x")

		slow, err := d.client.Get("http://localhost/data/o/f")
		kit.Check(d, err)
		synctest.Wait()
		wantShed("other")
		kit.Check(d, slow.Body.Close())
		synctest.Wait()

		cfg := d.cache.Config()
		cfg.Admission.Frozen = true
		kit.Check(d, d.cache.Reload(cfg))
		wantShed("other")
		d.want(d.get("/data/o/f", "Range", "bytes=0-9"), 206, data[:10])
	})
}

// node serves one origin, called "o", on loopback.
func node(t *testing.T, origin policies.Origin, frozen bool) string {
	cfg := policies.Default()
	cfg.Dirs, cfg.Origins["o"], cfg.Admission.Frozen = []string{t.TempDir()}, origin, frozen
	c, err := tiercache.Open(cfg, tiercache.WithLogger(kit.Quiet))
	kit.Check(t, err)
	daemon := httptest.NewServer(newServer(t, c))
	t.Cleanup(func() {
		daemon.Close()
		kit.Check(t, c.Close())
	})
	return daemon.URL
}

func TestRedirectToS3IsPresigned(t *testing.T) {
	kit.Isolate()
	s3 := kit.StartS3(t, false)
	s3.Put(t, "a b", data)
	origin := s3.Origin()
	origin.Redirect = true
	resp, err := http.Get(node(t, origin, true) + "/data/o/a%20b")
	kit.Check(t, err)
	defer resp.Body.Close()
	got, _ := io.ReadAll(resp.Body)
	if url := resp.Request.URL.String(); !bytes.Equal(got, data) || !strings.HasPrefix(url, s3.Endpoint) || !strings.Contains(url, "X-Amz-Expires=300") {
		t.Errorf("got %d bytes from %s", len(got), url)
	}
}

func TestOneCacheIsAnothersOriginWithVersionsIntact(t *testing.T) {
	origin := new(kit.Origin)
	origin.PutAs("f", data, `"one"`)
	web := httptest.NewServer(origin)
	defer web.Close()
	outer := node(t, policies.Origin{URL: node(t, policies.Origin{URL: web.URL}, false) + "/data/o"}, false)
	for _, version := range []struct {
		etag, ranges string
		want         []byte
	}{{`"one"`, "bytes=0-9", data[:10]}, {`"two"`, "bytes=999990-999999", data[999991:1000001]}} {
		req, _ := http.NewRequest(http.MethodGet, outer+"/data/o/f", nil)
		req.Header.Set("Range", version.ranges)
		resp, err := http.DefaultClient.Do(req)
		kit.Check(t, err)
		if got, _ := io.ReadAll(resp.Body); !bytes.Equal(got, version.want) || resp.Header.Get("ETag") != version.etag {
			t.Errorf("got %.40q with %v", got, resp.Header)
		}
		kit.Check(t, resp.Body.Close())
		origin.PutAs("f", data[1:], `"two"`)
	}
}
