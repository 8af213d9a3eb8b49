package server_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/internal/front/fronttest"
	"github.com/tiercache/tiercache/internal/front/server"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
)

func runListing(t *testing.T, yaml string, test func(*daemon, *kit.Objects)) {
	synctest.Test(t, func(t *testing.T) {
		store, d := new(kit.Objects), &daemon{T: t, origin: new(kit.Origin)}
		for _, key := range []string{"d/a", "d/a/f", `d/javascript:<b>"x"#?`} {
			store.Set(key, "data")
		}
		d.cache = openCache(t, yaml, d.origin, tiercache.WithStore("o", store))
		d.client = &http.Client{Transport: kit.Pipe(t, newServer(t, d.cache))}
		test(d, store)
	})
}

func TestDirectoriesAreListedOnlyOnRequest(t *testing.T) {
	runListing(t, "", func(d *daemon, _ *kit.Objects) {
		d.wantText(d.get("/data/o/d/"), 400, "server.listing")
		d.wantText(d.get("/admin/list/o/d"), 200, `"name":"a"`)
	})
}

func TestAListingIsJSONOrAPage(t *testing.T) {
	runListing(t, "server: {listing: true}", func(d *daemon, store *kit.Objects) {
		r := d.get("/data/o/d/")
		var listing server.Listing
		kit.Check(d, json.Unmarshal(r.body, &listing))
		var got string
		for _, e := range listing.Entries {
			got += fmt.Sprintln(e.Name, e.Dir, e.Size)
		}
		if got != "a false 4\na true 0\njavascript:<b>\"x\"#? false 4\n" || r.ContentLength != int64(len(r.body)) {
			t.Errorf("got %q, with the length %d", got, r.ContentLength)
		}
		page := d.get("/data/o/d/", "Accept", "text/html,*/*")
		d.wantText(page, 200, `<a href="./javascript:%3Cb%3E%22x%22%23%3F">javascript:&lt;b&gt;&#34;x&#34;#?</a>`)
		d.wantText(d.get("/data/o/"), 200, `"name":"d"`)
		d.wantText(d.get("/data/o/none/"), 404, "o/none/")
		d.wantText(d.get("/data/p/"), 404, "unknown origin")
		for _, path := range []string{"/data/o//", "/data/o/d/../", "/data/o/d//"} {
			d.wantText(d.get(path), 400, "invalid")
		}
		store.Set("d/new", "")
		if strings.Contains(string(d.get("/data/o/d/").body), "new") {
			t.Error("the listing was not trusted")
		}
		d.wantText(d.get("/data/o/d/", "Cache-Control", "no-cache"), 200, "new")
		if r := d.get("/data/o/d/a"); r.Header.Get("Content-Type") != "text/plain" {
			t.Errorf("a listed file has the type %q", r.Header.Get("Content-Type"))
		}
	})
}

func TestStatsShowFrontsAndTheCatalog(t *testing.T) {
	dir := t.TempDir()
	kit.WriteFile(t, filepath.Join(dir, "f"), []byte("bytes"))
	node := fronttest.Open(t, "server: {listing: true}", map[string]policies.Origin{"d": {URL: "file://" + dir, ListTTL: policies.Never}})
	d := &daemon{T: t, client: &http.Client{Transport: kit.Pipe(t, server.New(node.Node))}}
	for _, path := range []string{"/data/d/", "/data/d/", "/data/d/", "/data/d/none"} {
		d.get(path)
	}
	for _, want := range []string{`front_requests_total{front="http"} 4`, `front_refusals_total{front="http"} 1`, "catalog_hits_total 2", "catalog_misses_total 1"} {
		d.wantText(d.get("/metrics"), 200, "tiercache_"+want)
	}
}
