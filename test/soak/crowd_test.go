package soak_test

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/internal/xrootx"
)

// slowestHit is far above what a busy machine takes, and below the origin's time-out, which a starved hit would wait for.
const slowestHit = 9 * time.Second

// silentOrigin returns the URL of a server that has the file "hot", and never answers about any other.
func silentOrigin(t *testing.T) string {
	s := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/hot" {
			<-r.Context().Done()
			return
		}
		w.Header().Set("ETag", `"1"`)
		http.ServeContent(w, r, "", time.Unix(1e9, 0), strings.NewReader("hot"))
	}))
	t.Cleanup(s.Close)
	return s.URL
}

// crowd has clients that wait for the silent origin, more than max_requests of them, and others that
// have stopped reading. They are replaced every other second, until ctx ends.
func crowd(ctx context.Context, web, xroot string) {
	for ctx.Err() == nil {
		var conns []net.Conn
		dial := func(address string, talk func(net.Conn)) {
			if c, err := net.DialTimeout("tcp", address, time.Second); err == nil { // else the daemon is down
				_ = c.SetDeadline(time.Now().Add(2 * time.Second))
				talk(c)
				conns = append(conns, c)
			}
		}
		get := func(path string) {
			dial(web, func(c net.Conn) { _, _ = fmt.Fprintf(c, "GET /data/%s HTTP/1.1\r\nHost: localhost\r\n\r\n", path) })
		}
		for range 2 {
			get("o/steady0")
			dial(xroot, pauseOverXroot)
		}
		for i := range 1100 {
			get(fmt.Sprint("quiet/f", i))
		}
		select {
		case <-ctx.Done():
		case <-time.After(2 * time.Second):
		}
		for _, c := range conns {
			_ = c.Close()
		}
	}
}

// pauseOverXroot opens a file, and asks for 256 pieces of it that it never takes.
func pauseOverXroot(c net.Conn) {
	await := func() {
		for f, err := xrootx.ReadFrame(c); err == nil; f, err = xrootx.ReadFrame(c) {
			_, _ = io.CopyN(io.Discard, c, int64(f.Length))
			if f.Status != xrootx.Attn {
				return
			}
		}
	}
	for _, message := range [][]byte{
		[]byte(xrootx.Handshake),
		(&xrootx.Request{Code: xrootx.Login}).Append(nil),
		(&xrootx.Request{Code: xrootx.Open, Data: []byte("/o/steady0")}).Append(nil),
	} {
		_, _ = c.Write(message)
		await()
	}
	read := xrootx.Request{Code: xrootx.Read}
	binary.BigEndian.PutUint32(read.Params[:], 1) // the first handle
	binary.BigEndian.PutUint32(read.Params[12:], mib)
	for range 256 {
		_, _ = c.Write(read.Append(nil))
	}
}

// timeHits reads a cached file of the silent origin until ctx ends. lives is odd while a daemon is up.
func timeHits(ctx context.Context, t *testing.T, web string, lives *atomic.Int64) {
	var slowest time.Duration
	var hits int
	client := http.Client{Timeout: slowestHit}
	for ; ctx.Err() == nil; time.Sleep(10 * time.Millisecond) {
		life, began := lives.Load(), time.Now()
		req, err := http.NewRequest(http.MethodGet, "http://"+web+"/data/quiet/hot", nil)
		kit.Check(t, err)
		req.Header.Set("Cache-Control", "only-if-cached")
		status := statusOf(client.Do(req))
		switch {
		case life%2 == 0 || lives.Load() != life:
		case status == "200 OK":
			slowest, hits = max(slowest, time.Since(began)), hits+1
		case status == "504 Gateway Timeout": // a kill has taken it, and the crowd keeps its origin busy
			statusOf(client.Get(req.URL.String()))
		default:
			t.Errorf("a hit gave %s after %v", status, time.Since(began))
			return
		}
	}
	t.Logf("the slowest of %d hits took %v", hits, slowest)
	if hits == 0 {
		t.Error("there was no hit")
	}
}

func statusOf(resp *http.Response, err error) string {
	if err != nil {
		return err.Error()
	}
	defer resp.Body.Close()
	_, _ = io.Copy(io.Discard, resp.Body)
	return resp.Status
}
