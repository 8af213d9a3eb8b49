package main

import (
	"bytes"
	"context"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/internal/tool/replay/source"
)

// A trial is one run of a workload, on a new origin and an empty cache.
type trial struct {
	setup
	ctx    context.Context
	origin *source.Source
	client *http.Client
	names  []string
	size   int64 // of each file
	pid    int   // the cache's
	// requests counts those to the origin.
	requests atomic.Int64
}

func measure(ctx context.Context, w workload, c cache, limit time.Duration) ([]float64, error) {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	t := &trial{
		ctx: ctx, size: w.size, client: &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 64}},
		origin: &source.Source{Options: source.Options{Latency: 20 * time.Millisecond, Bandwidth: 100e6, StallEvery: w.stallEvery, StallFor: time.Second}},
	}
	defer t.client.CloseIdleConnections()
	for i := range w.files {
		name := fmt.Sprint("file", i)
		if w.dirs > 0 {
			name = fmt.Sprintf("dir%02d/file%04d", i*w.dirs/w.files, i)
		}
		t.names = append(t.names, source.Key(name, w.size))
	}
	origin := httptest.NewUnstartedServer(t)
	defer origin.Close()
	root, err := os.MkdirTemp("", "tiercache-bench")
	if err != nil {
		return nil, err
	}
	defer syscall.Sync() // or the next cache pays for this one's writes
	defer os.RemoveAll(root)
	ports, err := freePorts(2)
	if err != nil {
		return nil, err
	}
	t.setup = setup{
		Origin: origin.Listener.Addr().String(), Port: ports[0], FrontPort: ports[1], Capacity: w.capacity, ListTTL: w.listTTL, Tier1: w.tier1,
		Dir: filepath.Join(root, "cache"), Run: filepath.Join(root, "run"), Mount: filepath.Join(root, "mount"),
	}
	if !w.byDefault {
		t.Revalidate = "1d" // as nginx is given
	}
	if err := errors.Join(os.Chmod(root, 0o755), os.Mkdir(t.Dir, 0o755), os.Mkdir(t.Run, 0o755), os.Mkdir(t.Mount, 0o755)); err != nil {
		return nil, err
	}

	if err := t.startOrigin(origin, w.tls); err != nil {
		return nil, err
	}
	if c.kind == xrooting {
		stop, err := t.startXrootOrigin(root)
		if err != nil {
			return nil, err
		}
		defer stop()
	}
	var stop func()
	if t.pid, stop, err = c.start(t.setup, func() bool { return t.ready(c.kind) }); err != nil {
		return nil, err
	}
	defer stop()
	return w.run(t)
}

// startOrigin starts the trial's origin. With TLS, the cache is given the same certificate.
func (t *trial) startOrigin(origin *httptest.Server, withTLS bool) error {
	if !withTLS {
		t.Scheme = "http"
		origin.Start()
		return nil
	}
	origin.StartTLS()
	t.Scheme, t.PEM = "https", filepath.Join(t.Run, "tls.pem")
	t.client.Transport.(*http.Transport).TLSClientConfig = origin.Client().Transport.(*http.Transport).TLSClientConfig
	key, err := x509.MarshalPKCS8PrivateKey(origin.TLS.Certificates[0].PrivateKey)
	text := slices.Concat(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: origin.Certificate().Raw}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}))
	return errors.Join(err, os.WriteFile(t.PEM, text, 0o600))
}

// start returns once the cache is ready.
func (c cache) start(s setup, ready func() bool) (pid int, stop func(), err error) {
	cmd, err := c.prepare(s)
	if err != nil {
		return 0, nil, err
	}
	var output bytes.Buffer
	cmd.Stdout, cmd.Stderr = &output, &output
	if err := cmd.Start(); err != nil {
		return 0, nil, err
	}
	stop = func() {
		_ = cmd.Process.Signal(syscall.SIGTERM)
		defer time.AfterFunc(15*time.Second, func() { _ = cmd.Process.Kill() }).Stop()
		_ = cmd.Wait() // some peers exit with the signal
	}
	for began := time.Now(); !ready(); time.Sleep(20 * time.Millisecond) {
		if time.Since(began) > 10*time.Second {
			stop()
			return 0, nil, fmt.Errorf("it did not start:\n%s", &output)
		}
	}
	return cmd.Process.Pid, stop, nil
}

func freePorts(n int) (ports []string, _ error) {
	for range n {
		ln, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			return nil, err
		}
		defer ln.Close()
		ports = append(ports, strconv.Itoa(ln.Addr().(*net.TCPAddr).Port))
	}
	return ports, nil
}

// ready reports whether the cache serves. Through HTTP it is asked for the last
// file's size, which has rclone list the directory before the clock starts.
func (t *trial) ready(k kind) bool {
	switch k {
	case xrooting:
		return kit.Listening("127.0.0.1:"+t.Port) && exec.CommandContext(t.ctx, "xrdfs", "127.0.0.1:"+t.Port, "query", "config", "role").Run() == nil
	case mounting:
		table, _ := os.ReadFile("/proc/self/mounts")
		return bytes.Contains(table, []byte(t.Mount))
	}
	resp, err := t.client.Head(t.url(len(t.names) - 1))
	return err == nil && resp.Body.Close() == nil && resp.StatusCode == http.StatusOK
}

// ServeHTTP is the origin, with the page of links that rclone needs.
func (t *trial) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	t.requests.Add(1)
	if r.URL.Query().Has("prefix") || r.URL.Path == "/data/" {
		t.serveListing(w, r)
		return
	}
	if r.URL.Path != "/data/b/" {
		t.origin.ServeHTTP(w, r)
		return
	}
	w.Header().Set("Content-Type", "text/html")
	for _, name := range t.names {
		fmt.Fprintf(w, "<a href=%q></a>\n", name)
	}
}

func (t *trial) url(file int) string {
	return t.Scheme + "://127.0.0.1:" + t.Port + "/data/b/" + t.names[file]
}

// get reads n bytes of a file from off, and checks them.
func (t *trial) get(file int, off, n int64) error {
	req, err := http.NewRequestWithContext(t.ctx, http.MethodGet, t.url(file), nil)
	if err != nil {
		return err
	}
	if n < t.size {
		req.Header.Set("Range", fmt.Sprintf("bytes=%d-%d", off, off+n-1))
	}
	return t.fetch(req, file, off, n)
}

func (t *trial) fetch(req *http.Request, file int, off, n int64) error {
	resp, err := t.client.Do(req)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if resp.StatusCode/100 != 2 {
		return errors.New(resp.Status)
	}
	return t.check(resp.Body, file, off, n)
}

var buffers = sync.Pool{New: func() any { return new([128 * kib]byte) }}

// check reads r to its end, which must be the n bytes of a file from off.
func (t *trial) check(r io.Reader, file int, off, n int64) error {
	want, _ := source.Parse(t.names[file])
	buf := buffers.Get().(*[128 * kib]byte)
	defer buffers.Put(buf)
	for end := off + n; ; {
		got, err := r.Read(buf[:])
		want.Check(buf[:got], off, func(at int64) { err = fmt.Errorf("byte %d of %s is wrong", at, t.names[file]) })
		off += int64(got)
		if errors.Is(err, io.EOF) && off == end {
			return nil
		} else if err != nil {
			return err
		}
	}
}

// peakDisk watches the cache's directory until the function that it returns is called.
func (t *trial) peakDisk() func() int64 {
	done, result := make(chan struct{}), make(chan int64)
	go func() {
		for peak := int64(0); ; {
			select {
			case <-time.After(250 * time.Millisecond):
				peak = max(peak, kit.DiskUse(t.Dir))
			case <-done:
				result <- max(peak, kit.DiskUse(t.Dir))
				return
			}
		}
	}()
	return func() int64 { close(done); return <-result }
}
