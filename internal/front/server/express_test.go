package server_test

import (
	"bufio"
	"bytes"
	"context"
	"crypto/md5"
	"crypto/tls"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/tiercache/tiercache/internal/front/server"
	kit "github.com/tiercache/tiercache/internal/testkit"
)

// dial connects to a test's own server, whose certificate needs no checking.
func dial(t *testing.T, url string) net.Conn {
	scheme, addr, _ := strings.Cut(url, "://")
	conn, err := net.Dial("tcp", addr)
	kit.Check(t, err)
	if scheme == "https" {
		return tls.Client(conn, &tls.Config{InsecureSkipVerify: true})
	}
	return conn
}

// converse sends requests on one connection, in writes of up to piece bytes and
// without waiting for replies. It returns the replies up to the connection's end.
func converse(t *testing.T, url string, requests []string, piece int) (replies []response) {
	conn := dial(t, url)
	defer conn.Close()
	go func() {
		for p := range slices.Chunk([]byte(strings.Join(requests, "")), piece) {
			_, _ = conn.Write(p) // the server may have hung up
		}
	}()
	in := bufio.NewReader(conn)
	for _, request := range requests {
		method, _, _ := strings.Cut(request, " ")
		resp, err := http.ReadResponse(in, &http.Request{Method: method})
		if err != nil {
			break
		}
		body, err := io.ReadAll(resp.Body)
		kit.Check(t, resp.Body.Close())
		for _, name := range []string{"Date", "Age"} {
			if resp.Header.Get(name) != "" {
				resp.Header.Set(name, "some time")
			}
		}
		replies = append(replies, response{resp, body, err})
	}
	return replies
}

// The daemon answers small hits without net/http. No client may be able to tell.
func TestDaemonAnswersAsThePlainHandlerDoes(t *testing.T) {
	t.Run("plain", func(t *testing.T) { compareWithHandler(t, httptest.NewServer, "", "localhost") })
	t.Run("TLS", func(t *testing.T) {
		cert := kit.NewCert(t)
		// Only a request that is known to have come over TLS may name another host.
		compareWithHandler(t, httptest.NewTLSServer, fmt.Sprintf("tls: {cert_file: %q, key_file: %q}, ", cert.CertFile, cert.KeyFile), "cache.example")
	})
}

func compareWithHandler(t *testing.T, serve func(http.Handler) *httptest.Server, settings, host string) {
	t.Setenv("READ_TOKEN", "reader")
	origin := new(kit.Origin)
	origin.Put("page.html", []byte("<p>"))
	origin.Put("empty", nil)
	// A "not found" that is remembered lacks the origin's own words, so it must not lapse between two replies.
	cache := openCache(t, "{origins: {o: {revalidate: never, missing_ttl: never}}, server: {"+settings+"listen: '127.0.0.1:0', tokens: {read: {env: READ_TOKEN}}}}", origin)
	node := newNode(t, cache)
	s := server.New(node)
	plain := serve(s)
	defer plain.Close()
	url, err := s.Listen()
	kit.Check(t, err)
	ctx, shutDown := context.WithCancel(t.Context())
	done := make(chan error)
	go func() { done <- node.Serve(ctx) }()

	admitted := "Host: " + host + "\r\nAuthorization: Bearer reader\r\n"
	get := func(name, header string) string {
		return "GET /data/o/" + name + " HTTP/1.1\r\n" + admitted + header + "\r\n"
	}
	hit := get("f", "Range: bytes=262000-263000\r\n")
	requests := []string{
		hit, get("page.html", ""), get("empty", ""), get("f", "Range: bytes=-10\r\n"), get("page.html", "Range: bytes=1-\r\n"),
		get("page.html", "Range: bytes=1-999\r\n"), get("f", "Range: bytes=0-99999\r\n"), get("missing", ""), get("../f", ""),
		get("page.html", "Range: bytes=3-\r\n"), get("page.html", "Range: bytes=-0\r\n"), get("page.html", "Range: bytes=2-1\r\n"),
		get("page.html", "Range: bytes=1\r\n"), get("page.html", "Range: lines=0-1\r\n"), get("empty", "Range: bytes=0-\r\n"),
		get("page.html", fmt.Sprintf("If-Match: \"%x\"\r\n", md5.Sum([]byte("<p>")))), get("f", ""),
		get("page.html", "If-None-Match: *\r\n"), get("page.html", "If-Match: \"other\"\r\n"),
		get("page.html", "Padding: "+strings.Repeat("x", 5000)+"\r\n"), strings.ReplaceAll(hit, "\r", ""),
		strings.Replace(hit, "GET", "HEAD", 1), strings.Replace(hit, "reader", "wrong", 1),
		get("page.html", fmt.Sprintf("Content-Length: %d\r\n", len(hit))) + hit,
		get("page.html", "Transfer-Encoding: chunked\r\n") + fmt.Sprintf("%x\r\n%s\r\n0\r\n\r\n", len(hit), hit),
	}
	fatal := []string{
		get("page.html", "Connection: close\r\n"), strings.Replace(hit, "1.1", "1.0", 1), "nonsense\r\n\r\n",
		get("page.html", "Content-Length : 5\r\n"), get("page.html", "Host: twice\r\n"), get("page.html", "Expect: more\r\n"),
		strings.Replace(hit, "Host: "+host+"\r\n", "", 1), strings.Replace(hit, host, "a b", 1),
	}
	converse(t, plain.URL, requests, 1<<20)
	kit.Check(t, cache.Sync(ctx))

	random := rand.New(rand.NewPCG(kit.Seed(t), 0))
	for _, last := range fatal {
		var script []string
		for _, i := range random.Perm(len(requests)) {
			script = append(script, hit, requests[i])
		}
		script = append(script, hit, last)
		want, got := converse(t, plain.URL, script, 1<<20), converse(t, url, script, 1<<(3+random.IntN(12)))
		if len(got) != len(script) || len(want) != len(script) {
			t.Fatalf("%d requests had %d and %d replies", len(script), len(got), len(want))
		}
		for i, w := range want {
			if g := got[i]; g.Status != w.Status || g.Close != w.Close || !reflect.DeepEqual(g.Header, w.Header) || !bytes.Equal(g.body, w.body) {
				t.Errorf("%.200q\ngot  %s %v %.40q\nwant %s %v %.40q", script[i], g.Status, g.Header, g.body, w.Status, w.Header, w.body)
			}
		}
	}

	// A connection that is idle after a hit does not hold up the shutdown, nor outlast it.
	conn := dial(t, url)
	defer conn.Close()
	_, err = io.WriteString(conn, get("page.html", ""))
	kit.Check(t, err)
	in := bufio.NewReader(conn)
	_, err = in.ReadString('<')
	kit.Check(t, err)
	if stacks := make([]byte, 1<<20); !bytes.Contains(stacks[:runtime.Stack(stacks, true)], []byte("(*express).serve(")) {
		t.Error("the hit did not take the fast path, so the handler was compared with itself")
	}
	shutDown()
	kit.Check(t, <-done)
	if rest, err := io.ReadAll(in); string(rest) != "p>" || err != nil {
		t.Errorf("the connection ended with %q, error %v", rest, err)
	}
}

func TestAHitThatTurnsOutBadIsStillAnswered(t *testing.T) {
	origin := new(kit.Origin)
	cache := openCache(t, "{origins: {o: {revalidate: never}}, server: {listen: '127.0.0.1:0'}, tier1: {capacity: 0}}", origin)
	node := newNode(t, cache)
	url, err := server.New(node).Listen()
	kit.Check(t, err)
	go func() { _ = node.Serve(t.Context()) }()
	request := []string{"GET /data/o/f HTTP/1.1\r\nHost: localhost\r\nRange: bytes=0-2\r\n\r\n"}
	converse(t, url, request, 100)
	kit.Check(t, cache.Sync(t.Context()))
	local, _ := filepath.Glob(filepath.Join(cache.Config().Dirs[0], "blocks", "*.blk"))
	kit.Check(t, os.Truncate(local[0], 0))
	origin.Put("f", []byte("new version"))
	if got := converse(t, url, request, 100); len(got) != 1 || string(got[0].body) != "new" {
		t.Errorf("got %v", got)
	}
}
