package server_test

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tiercache/tiercache/internal/front/server"
	kit "github.com/tiercache/tiercache/internal/testkit"
)

func TestEveryRouteWithEveryToken(t *testing.T) {
	dir := t.TempDir()
	kit.WriteFile(t, filepath.Join(dir, "read"), []byte("reader\r\n"))
	t.Setenv("WRITE_TOKEN", "writer")
	t.Setenv("ADMIN_TOKEN", "operator")
	yaml := fmt.Sprintf(`{origins: {w: {url: 'file://%s', writable: true}},
		server: {tokens: {read: {file: %[1]s/read}, write: {env: WRITE_TOKEN}, admin: {env: ADMIN_TOKEN}}}}`, dir)
	run(t, strings.ReplaceAll(yaml, "\t", ""), func(d *daemon) {
		for needed, routes := range [][]string{
			{"GET /healthz", "GET /readyz", "GET /", "GET /dashboard.js", "GET /dashboard.css"},
			{
				"GET /data/o/f", "HEAD /data/o/f", "GET /stats", "GET /stats/shards", "GET /stats/shards/o",
				"GET /stats/files/o/f", "GET /stats/health", "GET /metrics",
			},
			{"PUT /data/w/TOKEN", "DELETE /data/w/TOKEN"},
			{
				"POST /admin/reload", "POST /admin/lifecycle", "GET /admin/inspect/o/f",
				"POST /admin/warm", "POST /admin/pin", "POST /admin/unpin", "POST /admin/evict",
				"GET /admin/damaged", "POST /admin/scan", "POST /admin/repair",
			},
		} {
			for _, route := range routes {
				for token, right := range map[string]int{"": 0, "wrong": 0, "operato": 0, "reader": 1, "writer": 2, "operator": 3} {
					method, path, _ := strings.Cut(strings.ReplaceAll(route, "TOKEN", "by-"+token), " ")
					r := d.do(method, path, strings.NewReader("{}"), "Authorization", "Bearer "+token)
					ok := r.StatusCode/100 == 2
					if right < needed {
						ok = r.StatusCode == map[bool]int{true: 401, false: 403}[right == 0]
					}
					if !ok {
						d.Errorf("%s with the token %q gave %d %.80q", route, token, r.StatusCode, r.body)
					}
				}
			}
		}
	})
}

func TestWebPagesCanNeitherActNorRunScript(t *testing.T) {
	run(t, "server: {hosts: [cache.example]}", func(d *daemon) {
		post := func(header ...string) response { return d.do(http.MethodPost, "/admin/lifecycle", nil, header...) }
		d.wantText(post("Sec-Fetch-Site", "cross-site"), 403, "web page")
		d.wantText(post("Origin", "http://other.example"), 403, "web page")
		d.wantText(post("Origin", "null"), 403, "web page")
		d.wantText(post("Host", "rebound.example", "Sec-Fetch-Site", "same-origin"), 403, "server.hosts")
		d.wantText(d.get("/data/o/f", "Host", "rebound.example:8480"), 403, "server.hosts")
		for _, host := range []string{"cache.example:8480", "127.0.0.1:8480", "[::1]:8480"} {
			d.want(post("Host", host), 204, nil)
		}
		for _, path := range []string{"/data/o/f", "/data/o/%3Cscript%3E"} {
			h := d.get(path).Header
			inert := h.Get("Content-Security-Policy") == "sandbox" || strings.HasPrefix(h.Get("Content-Type"), "text/plain")
			if !inert || h.Get("X-Content-Type-Options") != "nosniff" {
				d.Errorf("%s came with %v", path, h)
			}
		}
	})
}

func TestTLSClientCertificatesAndTheAdminListener(t *testing.T) {
	cert, adminAddr := kit.NewCert(t), kit.FreeAddress(t)
	yaml := fmt.Sprintf("server: {listen: '127.0.0.1:0', admin_listen: '%s', tls: {cert_file: %s, key_file: %s, client_ca_file: %[2]s}}",
		adminAddr, cert.CertFile, cert.KeyFile)
	node := newNode(t, openCache(t, yaml, new(kit.Origin)))
	url, err := server.New(node).Listen()
	kit.Check(t, err)
	ctx, stop := context.WithCancel(t.Context())
	done := make(chan error)
	go func() { done <- node.Serve(ctx) }()
	status := func(certs []tls.Certificate, method, url string) int {
		transport := &http.Transport{TLSClientConfig: &tls.Config{RootCAs: cert.Pool, Certificates: certs}, DisableKeepAlives: true}
		req, _ := http.NewRequest(method, url, nil)
		resp, err := transport.RoundTrip(req)
		if err != nil {
			return 0
		}
		defer resp.Body.Close()
		return resp.StatusCode
	}
	own := []tls.Certificate{cert.Pair}
	got := fmt.Sprint(status(nil, "GET", url+"/stats"), status([]tls.Certificate{kit.NewCert(t).Pair}, "GET", url+"/stats"),
		status(own, "GET", url+"/stats"), status(own, "POST", url+"/admin/lifecycle"), status(own, "POST", "https://"+adminAddr+"/admin/lifecycle"))
	if got != "0 0 200 404 204" {
		t.Errorf("got the statuses %s", got)
	}
	stop()
	kit.Check(t, <-done)
}

func TestSizeLimits(t *testing.T) {
	run(t, "{origins: {o: {shard_depth: 1}}, server: {max_shards: 5}}", func(d *daemon) {
		d.wantText(d.get("/data/o/"+strings.Repeat("k", 5000)), 414, "4096")
		d.wantText(d.get("/data/o/f", "Range", "bytes=0-0"+strings.Repeat(",0-0", 64)), 416, "64 ranges")
		d.wantText(d.do(http.MethodPost, "/admin/warm", strings.NewReader(`{"keys": ["`+strings.Repeat("k", 8<<20)+`"]}`)), 413, "8 MiB")
		d.wantText(d.do(http.MethodPost, "/admin/warm", strings.NewReader(`{"key": []}`)), 400, "unknown field")
		for i := range 50 {
			d.origin.Put(fmt.Sprint(i, "/f"), []byte("x"))
			d.want(d.get(fmt.Sprintf("/data/o/%d/f", i)), 200, []byte("x"))
		}
		if n := len(d.cache.Shards()); n != 5+1 {
			d.Errorf("%d shards, want five and the origin's", n)
		}
	})
}

func TestStalledClientsGiveUpTheirSlotsAndBlocks(t *testing.T) {
	run(t, "{server: {max_requests: 2}, origins: {w: {url: 'file://"+t.TempDir()+"', writable: true}}}", func(d *daemon) {
		d.want(d.get("/data/o/f"), 200, data)
		kit.Check(d, d.cache.Sync(d.Context()))
		reader, err := d.client.Get("http://localhost/data/o/f")
		kit.Check(d, err)
		defer reader.Body.Close()
		body, silent := io.Pipe()
		defer silent.Close()
		go d.do(http.MethodPut, "/data/w/f", body)
		synctest.Wait()

		began, busy := time.Now(), d.get("/data/o/f")
		d.wantText(busy, 503, "too many")
		if busy.Header.Get("Retry-After") == "" || time.Since(began) != time.Second || d.cache.Stats().Tier1.ActiveBytes == 0 {
			d.Errorf("got %v after %v, with %d bytes active", busy.Header, time.Since(began), d.cache.Stats().Tier1.ActiveBytes)
		}
		d.wantText(d.get("/stats"), 200, "tier1")

		time.Sleep(30 * time.Second)
		if active := d.cache.Stats().Tier1.ActiveBytes; active != 0 {
			d.Errorf("%d bytes are still held", active)
		}
		d.wantText(d.get("/data/w/f"), 404, "not exist")
	})
}
