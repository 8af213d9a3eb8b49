package s3_test

import (
	"context"
	"encoding/xml"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/net/webdav"

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/internal/front/fronttest"
	"github.com/tiercache/tiercache/internal/front/s3"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote"
)

// listed is a page of a listing.
type listed struct {
	IsTruncated              bool
	Contents, CommonPrefixes []struct{ Key, Prefix, ETag string }
}

func parse(t *testing.T, r reply) (l listed) {
	kit.Check(t, xml.Unmarshal([]byte(r.body), &l))
	return l
}

// startOn returns a client of a front whose "bucket" is that origin.
func startOn(t *testing.T, origin policies.Origin, opts ...tiercache.Option) (client, *fronttest.Node) {
	node := fronttest.Open(t, `server: {s3: {listen: "127.0.0.1:0"}}`, map[string]policies.Origin{"bucket": origin}, opts...)
	return client{T: t, url: node.Start(t, s3.New(node.Node).Listen)}, node
}

// The listing that is made from a directory is compared with what S3's rules give for its keys.
func TestADirectoryIsListedInS3sOrder(t *testing.T) {
	dir, random, files := t.TempDir(), rand.New(rand.NewPCG(kit.Seed(t), 2)), map[string]bool{}
	word := func() string { return []string{"a", "a-", "a-b", "a.b", "a0", "a b", "é", "b"}[random.IntN(8)] }
	for range 80 {
		key := word()
		for range random.IntN(3) {
			key += "/" + word()
		}
		key += []string{"", "x"}[random.IntN(2)]
		if path := filepath.Join(dir, key); os.MkdirAll(filepath.Dir(path), 0o755) == nil && os.WriteFile(path, nil, 0o644) == nil {
			files[key] = true
		}
	}
	c, _ := startOn(t, policies.Origin{URL: "file://" + dir})
	for range 200 {
		prefix, delimiter := []string{"", "a", "a/", "a-b/a", "../", "a//"}[random.IntN(6)], []string{"", "/", "-", "/a"}[random.IntN(4)]
		var want, got []string
		for key := range files {
			if rest, ok := strings.CutPrefix(key, prefix); ok && delimiter != "" && strings.Contains(rest, delimiter) {
				want = append(want, key[:len(prefix)+strings.Index(rest, delimiter)+len(delimiter)])
			} else if ok {
				want = append(want, key)
			}
		}
		slices.Sort(want)
		query := url.Values{"prefix": {prefix}, "delimiter": {delimiter}, "max-keys": {fmt.Sprint(1 + random.IntN(9))}, "encoding-type": {"url"}}
		if random.IntN(2) == 0 {
			query.Set("list-type", "2")
		}
		for more := true; more; {
			var page struct {
				listed
				NextMarker, NextContinuationToken string
			}
			kit.Check(t, xml.Unmarshal([]byte(c.do("GET", "/bucket?"+query.Encode(), "").body), &page))
			from := len(got)
			for _, e := range append(page.Contents, page.CommonPrefixes...) {
				key, _ := url.QueryUnescape(e.Key + e.Prefix)
				got = append(got, key)
			}
			slices.Sort(got[from:])
			marker, _ := url.QueryUnescape(page.NextMarker)
			query["marker"], query["continuation-token"], more = []string{marker}, []string{page.NextContinuationToken}, page.IsTruncated
		}
		want = slices.Compact(want)
		if !slices.Equal(got, want) {
			t.Fatalf("prefix %q, delimiter %q:\ngot  %q\nwant %q", prefix, delimiter, got, want)
		}
	}
}

func TestAFileHasOneTagThatIsNoMD5(t *testing.T) {
	dir := t.TempDir()
	for _, name := range []string{"a", "b", "c"} {
		kit.WriteSettled(t, filepath.Join(dir, name), []byte("data"), 1e9)
	}
	// dav returns a server that sends each listing through edit.
	dav := func(edit func(string) string) string {
		files := &webdav.Handler{FileSystem: webdav.Dir(dir), LockSystem: webdav.NewMemLS()}
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.Method != "PROPFIND" {
				files.ServeHTTP(w, r)
				return
			}
			listing := httptest.NewRecorder()
			files.ServeHTTP(listing, r)
			w.WriteHeader(listing.Code)
			_, _ = io.WriteString(w, edit(listing.Body.String()))
		}))
		t.Cleanup(server.Close)
		return server.URL
	}
	for kind, url := range map[string]string{
		"a directory":       "file://" + dir,
		"the same tags":     dav(strings.Clone),
		"no tags listed":    dav(strings.NewReplacer("getetag", "other").Replace),
		"other tags listed": dav(strings.NewReplacer(`getetag>"`, `getetag>"x`).Replace),
		"weak tags listed":  dav(strings.NewReplacer(`getetag>"`, `getetag>W/"`).Replace),
	} {
		c, _ := startOn(t, policies.Origin{URL: url})
		files := parse(t, c.do("GET", "/bucket?list-type=2", "")).Contents
		if len(files) != 3 {
			t.Errorf("with %s, the listing is %v", kind, files)
		}
		for _, f := range files {
			got := c.do("GET", "/bucket/"+f.Key+"?partNumber=1", "", "If-Match", f.ETag)
			if got.status != 206 || got.body != "data" || got.header.Get("ETag") != f.ETag || !strings.HasSuffix(f.ETag, `-1"`) {
				t.Errorf("with %s, %v is read as %v", kind, f, got)
			}
			c.want(c.do("GET", "/bucket/"+f.Key+"?partNumber=2", ""), 416, "InvalidPartNumber")
		}
	}
}

func TestAnEmptyDirectoryIsAMarker(t *testing.T) {
	dir := t.TempDir()
	kit.WriteFile(t, filepath.Join(dir, "full/f"), nil)
	kit.Check(t, os.Mkdir(filepath.Join(dir, "empty"), 0o755))
	c, _ := startOn(t, policies.Origin{URL: "file://" + dir})
	c.want(c.do("GET", "/bucket?prefix=empty/", ""), 200, "<Key>empty/</Key>")
	c.want(c.do("GET", "/bucket?versions", ""), 200, "<Key>full/f</Key>")
	c.want(c.do("GET", "/bucket/full/f?versionId=null", ""), 200, "")
	c.want(c.do("GET", "/bucket/full/f?tagging", ""), 200, "TagSet")
	for key, status := range map[string]int{"empty/": 200, "empty": 404, "full/": 404, "full": 404, "none/": 404} {
		c.want(c.do("GET", "/bucket/"+key, ""), status, "")
	}
}

// guarded is a store with a directory that may not be listed.
type guarded struct{ remote.Store }

func (g guarded) List(ctx context.Context, dir, token string) (remote.Page, error) {
	if dir == "closed" {
		return remote.Page{}, fs.ErrPermission
	}
	return g.Store.List(ctx, dir, token)
}

func TestADirectoryThatCannotBeReadHidesNothingElse(t *testing.T) {
	store := new(kit.Objects)
	store.Set("closed/f", "x")
	store.Set("open/f", "x")
	c, _ := startOn(t, policies.Origin{}, tiercache.WithStore("bucket", guarded{store}))
	c.want(c.do("GET", "/bucket?list-type=2", ""), 200, "<Key>open/f</Key>")
	c.want(c.do("GET", "/bucket?list-type=2&prefix=closed/", ""), 403, "AccessDenied")
}

func TestPagingListsADirectoryOnce(t *testing.T) {
	store := new(kit.Objects)
	for i := range 50 {
		store.Set(fmt.Sprintf("part-%02d", i), "x")
	}
	c, node := startOn(t, policies.Origin{ListTTL: policies.Immediately}, tiercache.WithStore("bucket", store))
	pages := 0
	for marker, more := "", true; more; pages++ {
		page := parse(t, c.do("GET", "/bucket?max-keys=10&marker="+marker, ""))
		marker, more = page.Contents[9].Key, page.IsTruncated
	}
	if listings := node.Cache.Stats().Catalog.Misses; pages != 5 || listings != 1 {
		t.Errorf("%d pages took %d listings", pages, listings)
	}
	store.Set("part-09x", "x")
	c.want(c.do("GET", "/bucket?list-type=2&start-after=part-09", ""), 200, "part-09x") // which is no further page
}
