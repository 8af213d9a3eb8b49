package server_test

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tiercache/tiercache"
	kit "github.com/tiercache/tiercache/internal/testkit"
)

var screenshot = flag.String("screenshot", "", "write a picture of the dashboard to this PNG file")

func TestDashboardInChromium(t *testing.T) {
	const hostile = `<img src=x onerror=document.title="owned">`
	shards := []string{"logs-0", "logs-1", "orders", "archive"}
	if *screenshot == "" {
		shards[3] = hostile
	}
	origin := new(kit.Origin)
	origin.SetFault(kit.Throttle(15*time.Millisecond, 100e6))
	c := openCache(t, fmt.Sprintf(`{origins: {o: {shard_depth: 1, revalidate: 1m}, d: {url: "file://%s", list_ttl: 1h}},
		tier1: {capacity: 32MiB}, tier2: {capacity: 320MiB}}`, t.TempDir()), origin)
	mux := http.NewServeMux() // as an embedder would
	mux.Handle("/cache/", http.StripPrefix("/cache", newServer(t, c)))
	daemon := httptest.NewServer(mux)
	defer daemon.Close()
	content, random := make([]byte, 64<<20), rand.New(rand.NewPCG(1, 1))
	for _, shard := range shards {
		origin.PutAs(shard+"/_0.cfs", content, `"1"`)
	}
	origin.Put("orders/export", data)
	for _, path := range []string{"data/o/orders/export", "data/o/missing", "admin/list/d/", "admin/list/d/", "admin/list/d/"} {
		fetch(t, daemon.URL+"/cache/"+path)
	}
	zipf, began := rand.NewZipf(random, 1.3, 6, 255), time.Now()
	for i := 0; i < 40 || (*screenshot != "" && time.Since(began) < 50*time.Second); i++ {
		s, err := c.Shard("o", shards[min(random.IntN(5), i)%4])
		kit.Check(t, err)
		f, err := s.OpenFor(t.Context(), "_0.cfs", tiercache.Random)
		kit.Check(t, err)
		_, err = f.ReadAt(make([]byte, block), int64(zipf.Uint64()*101%255)*block)
		kit.Check(t, errors.Join(err, f.Close()))
		time.Sleep(time.Millisecond)
	}

	b := kit.StartBrowser(t, 1200, 1380)
	b.Open(daemon.URL + "/cache/#file=o/logs-0/_0.cfs")
	for _, want := range []string{">healthy<", ">o/orders</a>", "of 320 MiB", "block 255: tier3", "estimated hit ratio today", "<title>tiercache<",
		"<td>http</td><td>2</td>", "evicted unread", "2 hits · 1 misses"} {
		b.Await("document.documentElement.outerHTML", want)
	}
	if *screenshot != "" {
		kit.WriteFile(t, *screenshot, b.Call("Page.captureScreenshot", "{}").Data)
		return
	}
	b.Await("document.body.innerHTML", ">o/&lt;img src=x")
}

// A visit is a browser on the dashboard of a daemon that has the origins o and other.
type visit struct {
	*kit.Browser
	*httptest.Server
	t             *testing.T
	origin, other *kit.Origin
	// paused has requests wait for as long as their client does.
	paused atomic.Bool
}

const (
	text    = "document.body.innerText"
	badge   = `$("health").textContent`
	summary = `$("summary").textContent`
)

func startVisit(t *testing.T, yaml string, width int) *visit {
	v := &visit{t: t, origin: new(kit.Origin), other: new(kit.Origin)}
	s := newServer(t, openCache(t, yaml, v.origin, tiercache.WithStore("other", v.other.Pipe(t))))
	v.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if v.paused.Load() {
			<-r.Context().Done()
			return
		}
		s.ServeHTTP(w, r)
	}))
	t.Cleanup(v.Close)
	v.Browser = kit.StartBrowser(t, width, 800)
	return v
}

// get reads a range of a file, whatever comes of it.
func (v *visit) get(path string, off, n int) {
	req, err := http.NewRequestWithContext(v.t.Context(), http.MethodGet, v.URL+"/data/"+path, nil)
	kit.Check(v.t, err)
	req.Header.Set("Range", fmt.Sprintf("bytes=%d-%d", off, off+n-1))
	resp, err := v.Client().Do(req)
	kit.Check(v.t, err)
	_, err = io.Copy(io.Discard, resp.Body)
	kit.Check(v.t, errors.Join(err, resp.Body.Close()))
}

func TestACacheThatStoresNothingClaimsNothing(t *testing.T) {
	for _, yaml := range []string{"rules: [{match: '**', cache: false}]", "tier2: {capacity: 100KiB}"} {
		v := startVisit(t, yaml, 1200)
		for range 2 {
			for off := 0; off < len(data); off += block / 4 {
				v.get("o/f", off, block/4)
			}
		}
		v.Open(v.URL)
		v.Await(badge, "needs attention")
		v.Await(text, "not being stored")
		got := v.Eval(`parseFloat(` + summary + `.split("spared ")[1]) < 10 && [...$("curve").querySelectorAll(".value")].every((bar) => parseFloat(bar.textContent) < 10)`)
		if got != "true" {
			t.Errorf("with %s, the page says:\n%s", yaml, v.Eval(text))
		}
	}
}

func TestAFailingOriginIsNamedUntilItRecovers(t *testing.T) {
	v := startVisit(t, "", 1200)
	v.other.Put("f", data)
	v.other.SetFault(func(w http.ResponseWriter, _ *http.Request, _ http.HandlerFunc) { w.WriteHeader(http.StatusForbidden) })
	for range 200 {
		v.get("o/f", 0, 1)
	}
	v.get("other/f", 0, 1)
	v.Open(v.URL + "/#file=other/f")
	v.Await(`$("advice").innerText`, "Requests to origin other fail")
	v.Await(`$("origins").innerText`, "403 Forbidden). Check its credentials")
	v.Await(`[...$("shards").rows].some((r) => r.cells[0].innerText === "other" && r.lastChild.innerText > 0)`, "true")
	v.Await(`$("file").innerHTML`, "bad")

	v.other.SetFault(nil)
	kit.Eventually(t, "the advice to go", func() bool {
		v.get("other/f", 0, 1)
		return v.Eval(badge) == "healthy"
	})
	v.Await(`$("file").innerText`, "a square")
}

func TestFiguresAreMarkedWhenTheDaemonStopsAnswering(t *testing.T) {
	v := startVisit(t, "", 1200)
	v.Open(v.URL)
	v.Await(badge, "healthy")
	v.paused.Store(true)
	v.Await(summary, "does not answer")
	v.paused.Store(false)
	v.Await(badge+` + document.body.className + "."`, "healthy.")
	v.Close()
	v.Await(badge+` + " " + document.body.className + " " + `+summary, "stale stale figures as of ")
	v.Await(summary, "cannot be reached")
}

func TestATokenIsRefusedInWordsAndAskedForAgain(t *testing.T) {
	t.Setenv("READ_TOKEN", "reader")
	v := startVisit(t, "server: {tokens: {read: {env: READ_TOKEN}}}", 1200)
	v.Open(v.URL)
	v.Await(badge, "needs a token")
	give := func(token string) { v.Eval(`($("token").value = "` + token + `", $("login").requestSubmit())`) }
	give("wrong")
	v.Await(text, "That token was refused")
	give("r€ader")
	v.Await(text, "only ASCII")
	v.Eval("window.old = true")
	v.Open(v.URL)
	v.Await(`!window.old && `+text, "needs its read token")
	give(" “reader” ")
	v.Await(badge+` + $("login").hidden`, "healthytrue")
}

func TestOneOfManyShardsIsFoundOnAPhone(t *testing.T) {
	v := startVisit(t, "origins: {o: {shard_depth: 1}}", 360)
	long := strings.Repeat("a-long-name-", 6)
	for i := range 300 {
		v.origin.Put(fmt.Sprint(long, i, "/f"), data[:10])
		v.get(fmt.Sprint("o/", long, i, "/f"), 0, 1)
	}
	v.Open(v.URL)
	v.Await(`$("shown").innerText`, "300 of 300")
	v.Await(`(($("shards").parentNode.scrollTop = 2000), Math.round($("shards").querySelector("th").getBoundingClientRect().top - $("shards").parentNode.getBoundingClientRect().top) === 0)`, "true")
	v.Await(`document.documentElement.scrollWidth <= innerWidth && [...$("shards").rows].every((r) => r.cells[0].scrollWidth <= r.cells[0].clientWidth)`, "true")

	v.Await(`["fronts", "origins"].every((id) => $(id).parentNode.scrollWidth <= $(id).parentNode.clientWidth)`, "true")

	v.Eval(`getSelection().selectAllChildren($("shards").rows[5].cells[0])`)
	selected := v.Eval("getSelection()")
	v.origin.Put(long+"299/g", data)
	v.get("o/"+long+"299/g", 0, len(data)) // which would sort that shard first
	v.Await(summary, "files: 301")
	if now := v.Eval("getSelection()"); now != selected || !strings.Contains(now, long) {
		t.Errorf("the selection %q became %q", selected, now)
	}

	v.Eval(`($("filter").value = " NAME-217", $("filter").dispatchEvent(new Event("input")))`)
	v.Await(`$("shown").innerText`, "1 of 300")
	v.Eval(`$("shards").querySelector("a").click()`)
	v.Await(`$("node").hidden && `+text, "o/"+long+"217\nOffload")
}

func TestABrowserWalksFromTheOriginsToAFile(t *testing.T) {
	dir := t.TempDir()
	files := map[string][]byte{"a.csv": []byte("a,b\n"), "b.parquet": data}
	for name, content := range files {
		kit.WriteFile(t, filepath.Join(dir, "my dir", name), content)
	}
	v := startVisit(t, fmt.Sprintf(`{server: {listing: true}, origins: {d: {url: "file://%s"}}}`, dir), 1200)
	for path, want := range map[string]string{"/data": "d/\no/\nother/", "/data/d": "my dir/", "/data/d/none": "not"} {
		v.Open(v.URL + path)
		v.Await(text, want)
	}
	v.Open(v.URL + "/data/d/my%20dir")
	v.Await("location.pathname", "/data/d/my%20dir/")
	for name, content := range files {
		v.Await(text, name)
		v.Eval(`document.querySelector('a[href="./` + name + `"]').click()`)
		kit.Eventually(t, "the download of "+name, func() bool {
			got, _ := os.ReadFile(filepath.Join(v.Downloads, name))
			return bytes.Equal(got, content)
		})
	}
}
