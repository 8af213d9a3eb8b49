package server_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/tiercache/tiercache/remote/httpstore"
)

func (d *daemon) originSends(fields http.Header) {
	d.origin.SetFault(func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
		for name, values := range fields {
			w.Header()[name] = values
		}
		serve(w, r)
	})
}

func TestEveryReplyHasALength(t *testing.T) {
	run(t, "", func(d *daemon) {
		d.originSends(http.Header{"Content-Encoding": {"br"}, "Content-Length": {fmt.Sprint(len(data))}})
		for _, path := range []string{"/data/o/f", "/data/o/" + strings.Repeat("x", 4000), "/stats", "/metrics", "/"} {
			r := d.get(path, "Accept-Encoding", "identity")
			if r.ContentLength != int64(len(r.body)) || (r.Header.Get("Content-Encoding") == "br") != (path == "/data/o/f") {
				t.Errorf("%.20s gave %d bytes with %v", path, len(r.body), r.Header)
			}
		}
	})
}

func TestAQueryThatSelectsIsRefused(t *testing.T) {
	run(t, "", func(d *daemon) {
		for _, query := range []string{"versionId=1", "a=%zz&VERSIONID", "a;version%49d=1", "partNumber=2", "tagging", "uploadId=1", "generation=5"} {
			for _, method := range []string{"GET", "PUT", "DELETE"} {
				d.wantText(d.do(method, "/data/o/f?"+query, nil), 400, "query parameter")
			}
		}
		if asked := d.origin.Heads.Load(); asked != 0 {
			t.Errorf("the origin was asked %d times", asked)
		}
		d.want(d.get("/data/o/f?x-id=GetObject&v=2&note=versionId"), 200, data)
	})
}

func TestAPutThatIsNotTheFileIsRefused(t *testing.T) {
	run(t, "", func(d *daemon) {
		d.wantText(d.do("PUT", "/data/o/new", nil, "X-Amz-Copy-Source", "/o/f"), 400, "copy")
		d.wantText(d.do("PUT", "/data/o/new", nil, "Content-Encoding", "aws-chunked"), 400, "aws-chunked")
	})
}

func TestARangeInAnotherUnitIsIgnored(t *testing.T) {
	run(t, "", func(d *daemon) {
		d.want(d.get("/data/o/f", "Range", "items=0-1"), 200, data)
		d.want(d.get("/data/o/f", "Range", "Bytes=0-1"), 206, data[:2])
	})
}

func TestAClientCanAskForRevalidation(t *testing.T) {
	run(t, "origins: {o: {revalidate: never}}", func(d *daemon) {
		d.wantText(d.get("/data/o/g"), 404, "")
		for i, header := range [][]string{{"Cache-Control", "no-cache"}, {"Pragma", "no-cache"}, {"Cache-Control", "max-age=0"}, {"Cache-Control", "max-age=1"}} {
			d.origin.Put("g", data[i:][:10])
			time.Sleep(time.Duration(i) * 500 * time.Millisecond)
			d.want(d.get("/data/o/g", header...), 200, data[i:][:10])
		}
		d.origin.Put("g", nil)
		d.want(d.get("/data/o/g", "Cache-Control", "max-age=60"), 200, data[3:13])

		d.origin.SetFault(func(w http.ResponseWriter, r *http.Request, _ http.HandlerFunc) {
			w.Header().Set("Retry-After", "90")
			w.WriteHeader(map[string]int{"no-cache": 503, "": 500}[r.Header.Get("Cache-Control")])
		})
		r := d.get("/data/o/g", "Cache-Control", "no-cache")
		d.wantText(r, 502, "503")
		if r.Header.Get("Retry-After") != "90" {
			t.Errorf("got %v", r.Header)
		}
	})
}

func TestMetadataGoesDownAChain(t *testing.T) {
	run(t, "", func(d *daemon) {
		d.originSends(http.Header{
			"X-Amz-Meta-Owner": {"me"}, "X-Amz-Server-Side-Encryption": {"aws:kms"}, "Cache-Control": {"max-age=5"}, "Set-Cookie": {"secret"},
		})
		child, err := httpstore.New("http://localhost/data/o", httpstore.Options{Transport: d.client.Transport})
		if err != nil {
			t.Fatal(err)
		}
		obj, err := child.Stat(d.Context(), "f")
		if err != nil || !obj.OpaqueETag || obj.Header.Get("X-Amz-Meta-Owner") != "me" || obj.Header.Get("Cache-Control") != "max-age=5" {
			t.Errorf("got %+v, %v", obj, err)
		}
		if cookie := d.get("/data/o/f").Header.Get("Set-Cookie"); cookie != "" {
			t.Error("the origin's cookie was passed on")
		}
	})
}

func TestAFailedRequestLeavesNoShard(t *testing.T) {
	run(t, "origins: {o: {shard_depth: 1}}", func(d *daemon) {
		d.origin.Put("real/f", data)
		d.wantText(d.get("/data/o/a/f"), 404, "")
		d.wantText(d.get("/data/o/b/f", "Cache-Control", "only-if-cached"), 504, "")
		d.wantText(d.do("PUT", "/data/o/c/f", nil), 403, "")
		d.wantText(d.do("POST", "/admin/warm", strings.NewReader(`{"keys": ["o/d/f"], "globs": ["o/e/*"]}`)), 200, "error")
		d.want(d.get("/data/o/real/f"), 200, data)
		d.wantText(d.get("/data/o/real/g"), 404, "")
		if shards := d.cache.Shards(); len(shards) != 1 || shards[0].Prefix() != "real" || d.cache.Stats().Tier3.Requests < 5 {
			t.Errorf("%d shards are left, and %d requests are counted", len(shards), d.cache.Stats().Tier3.Requests)
		}
	})
}
