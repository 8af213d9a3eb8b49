// Package safety_test holds the default settings against other users, overload, full disks and careless stores.
package safety_test

import (
	"bytes"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/internal/front"
	"github.com/tiercache/tiercache/internal/front/fronttest"
	"github.com/tiercache/tiercache/internal/front/s3"
	"github.com/tiercache/tiercache/internal/front/server"
	"github.com/tiercache/tiercache/internal/front/xroot"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/remote/dirstore"
)

const kib, mib = 1 << 10, 1 << 20

func TestMain(m *testing.M) {
	kit.Isolate()
	if spec := os.Getenv(stallEnv); spec != "" {
		log.Fatal(stall(spec))
	}
	os.Exit(m.Run())
}

// A daemon is a node with every port open.
type daemon struct {
	*fronttest.Node
	t               *testing.T
	http, s3, xroot string
}

// serve starts one with the keys of yaml, and those of serverKeys under server.
func serve(t *testing.T, scope, yaml, serverKeys string, opts ...tiercache.Option) *daemon {
	t.Helper()
	const ports = `listen: "127.0.0.1:0", s3: {listen: "127.0.0.1:0"}, xroot: {listen: "127.0.0.1:0"}`
	d := &daemon{Node: fronttest.Open(t, fmt.Sprintf("{server: {%s, %s}, %s}", ports, serverKeys, yaml), nil, opts...), t: t}
	var err error
	d.Node.Node, err = front.New(d.Engine, front.Options{Logger: kit.Quiet, Scope: scope})
	kit.Check(t, err)
	d.s3, err = s3.New(d.Node.Node).Listen()
	kit.Check(t, err)
	d.xroot, err = xroot.New(d.Node.Node).Listen()
	kit.Check(t, err)
	d.http = d.Start(t, server.New(d.Node.Node).Listen)
	return d
}

func (d *daemon) do(method, url, body string) (int, string) {
	d.t.Helper()
	req, err := http.NewRequestWithContext(d.t.Context(), method, url, strings.NewReader(body))
	kit.Check(d.t, err)
	resp, err := http.DefaultClient.Do(req)
	kit.Check(d.t, err)
	defer resp.Body.Close()
	reply, err := io.ReadAll(resp.Body)
	kit.Check(d.t, err)
	return resp.StatusCode, string(reply)
}

func (d *daemon) want(status int, method, url string) {
	d.t.Helper()
	if got, body := d.do(method, url, ""); got != status {
		d.t.Errorf("%s %s gives %d %.100q, want %d", method, url, got, body, status)
	}
}

// begin sends a GET, and reads nothing.
func (d *daemon) begin(path string) net.Conn {
	d.t.Helper()
	conn, err := net.Dial("tcp", strings.TrimPrefix(d.http, "http://"))
	kit.Check(d.t, err)
	d.t.Cleanup(func() { _ = conn.Close() })
	_, err = fmt.Fprintf(conn, "GET %s HTTP/1.1\r\nHost: localhost\r\n\r\n", path)
	kit.Check(d.t, err)
	return conn
}

// directory returns a store that has files of these names, each with "secret" in it, and its path.
func directory(t *testing.T, names ...string) (remote.Store, string) {
	dir := t.TempDir()
	for _, name := range names {
		kit.WriteFile(t, filepath.Join(dir, name), []byte("secret"))
	}
	return dirstore.New(dir), dir
}

// open returns a cache in dir, and the shard "s" of its origin "o".
func open(t *testing.T, dir, yaml string, opts ...tiercache.Option) (*tiercache.Cache, *tiercache.Shard) {
	t.Helper()
	cfg, err := policies.Parse([]byte(yaml))
	kit.Check(t, err)
	cfg.Dirs = []string{dir}
	c, err := tiercache.Open(cfg, append(opts, tiercache.WithLogger(kit.Quiet),
		tiercache.WithDiskProbe(func(string) (tiercache.DiskUsage, error) { return tiercache.DiskUsage{FreeBytes: 1 << 40}, nil }))...)
	kit.Check(t, err)
	t.Cleanup(func() { _ = c.Close() })
	s, err := c.Shard("o", "s")
	kit.Check(t, err)
	return c, s
}

func read(t *testing.T, s *tiercache.Shard, name string, off, n int64) ([]byte, error) {
	f, err := s.Open(t.Context(), name)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	var data bytes.Buffer
	_, err = f.WriteRange(t.Context(), &data, off, n)
	return data.Bytes(), err
}

func wantError(t *testing.T, err error, says string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), says) {
		t.Errorf("got %v, want an error that says %q", err, says)
	}
}

// liveMemory returns the size of the heap's live objects and of the stacks.
func liveMemory() int64 {
	var m runtime.MemStats
	runtime.GC()
	runtime.GC() // which empties the pools
	runtime.ReadMemStats(&m)
	return int64(m.HeapAlloc + m.StackInuse)
}
