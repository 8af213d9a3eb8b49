package testkit

import (
	"bytes"
	"context"
	"crypto/md5"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/tiercache/tiercache/remote/httpstore"
)

// An Origin is an HTTP server of files in memory, which counts what it sends.
// Its zero value is ready for use as a handler.
type Origin struct {
	// Heads and Gets count requests, and Sent the bytes of files.
	Heads, Gets, Sent atomic.Int64
	// Down makes a piped origin refuse connections and requests.
	Down atomic.Bool

	mu      sync.Mutex
	objects map[string]object
	fault   Fault
}

type object struct {
	data     []byte
	etag     string
	modified time.Time
}

// A Fault handles a request in the origin's place. It may call serve to have
// the origin answer it, perhaps changed or through another writer.
type Fault func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc)

// SetFault applies f to every later request; nil ends that.
func (o *Origin) SetFault(f Fault) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.fault = f
}

// OnGet is SetFault for GET requests only.
func (o *Origin) OnGet(f Fault) {
	o.SetFault(func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
		if r.Method == http.MethodGet {
			f(w, r, serve)
		} else {
			serve(w, r)
		}
	})
}

// Put sets the content of key, with its MD5 as the ETag.
func (o *Origin) Put(key string, data []byte) {
	o.PutAs(key, data, fmt.Sprintf(`"%x"`, md5.Sum(data)))
}

// PutAs sets the content and the ETag of key.
func (o *Origin) PutAs(key string, data []byte, etag string) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.objects == nil {
		o.objects = map[string]object{}
	}
	o.objects[key] = object{data, etag, time.Now()}
}

// Rot flips one byte of key without changing its version.
func (o *Origin) Rot(key string, off int) {
	o.mu.Lock()
	defer o.mu.Unlock()
	obj := o.objects[key]
	obj.data = bytes.Clone(obj.data)
	obj.data[off] ^= 0xff
	o.objects[key] = obj
}

// Delete removes key.
func (o *Origin) Delete(key string) {
	o.mu.Lock()
	defer o.mu.Unlock()
	delete(o.objects, key)
}

func (o *Origin) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if o.Down.Load() {
		panic(http.ErrAbortHandler)
	}
	switch r.Method {
	case http.MethodHead:
		o.Heads.Add(1)
	case http.MethodGet:
		o.Gets.Add(1)
	}
	o.mu.Lock()
	fault := o.fault
	o.mu.Unlock()
	if fault != nil {
		fault(w, r, o.serve)
	} else {
		o.serve(w, r)
	}
}

func (o *Origin) serve(w http.ResponseWriter, r *http.Request) {
	if r.Method != http.MethodGet && r.Method != http.MethodHead {
		w.WriteHeader(http.StatusMethodNotAllowed)
		return
	}
	o.mu.Lock()
	obj, ok := o.objects[strings.TrimPrefix(r.URL.Path, "/")]
	o.mu.Unlock()
	if !ok {
		w.WriteHeader(http.StatusNotFound)
		return
	}
	if obj.etag != "" {
		w.Header().Set("ETag", obj.etag)
	}
	w.Header().Set("Content-Type", "application/octet-stream")
	counted := Filter(w, func(p []byte) (int, error) {
		o.Sent.Add(int64(len(p)))
		return w.Write(p)
	})
	http.ServeContent(counted, r, "", obj.modified, bytes.NewReader(obj.data))
}

// Filter returns w with write in place of its Write.
func Filter(w http.ResponseWriter, write func([]byte) (int, error)) http.ResponseWriter {
	return filter{w, write}
}

type filter struct {
	http.ResponseWriter
	write func([]byte) (int, error)
}

func (f filter) Write(p []byte) (int, error) { return f.write(p) }

// ReadFrom writes in large pieces, which matters to benchmarks.
func (f filter) ReadFrom(r io.Reader) (int64, error) {
	buf := copyBuffers.Get().(*[256 << 10]byte)
	defer copyBuffers.Put(buf)
	return io.CopyBuffer(struct{ io.Writer }{f}, r, buf[:])
}

var copyBuffers = sync.Pool{New: func() any { return new([256 << 10]byte) }}

// After returns w, but calls then once n bytes of the body have been sent. If
// then returns, the body goes on.
func After(w http.ResponseWriter, n int, then func()) http.ResponseWriter {
	return Filter(w, func(p []byte) (int, error) {
		if n < 0 || len(p) <= n {
			n -= len(p)
			return w.Write(p)
		}
		head, _ := w.Write(p[:n])
		_ = http.NewResponseController(w).Flush()
		n = -1
		then()
		tail, err := w.Write(p[head:])
		return head + tail, err
	})
}

// BreakOff ends the connection of the request being handled.
func BreakOff() { panic(http.ErrAbortHandler) }

// Throttle is a Fault that answers after latency, and sends bytesPerSecond.
func Throttle(latency time.Duration, bytesPerSecond float64) Fault {
	return func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
		time.Sleep(latency)
		began, sent := time.Now(), 0
		serve(Filter(w, func(p []byte) (int, error) {
			sent += len(p)
			time.Sleep(time.Duration(float64(sent)/bytesPerSecond*1e9) - time.Since(began))
			return w.Write(p)
		}), r)
	}
}

// Pipe serves o over connections in memory, and returns a store on it. Unlike
// sockets, they let [testing/synctest] run the clock.
func (o *Origin) Pipe(t testing.TB) *httpstore.Store {
	t.Helper()
	transport := Pipe(t, o)
	dial := transport.DialContext
	transport.DialContext = func(ctx context.Context, network, addr string) (net.Conn, error) {
		if o.Down.Load() {
			return nil, &net.OpError{Op: "dial", Net: network, Err: syscall.ECONNREFUSED}
		}
		return dial(ctx, network, addr)
	}
	store, err := httpstore.New("http://origin.test", httpstore.Options{Transport: transport})
	Check(t, err)
	return store
}

// Pipe returns a transport that reaches h, whatever the URL, without a socket.
func Pipe(t testing.TB, h http.Handler) *http.Transport {
	ln := &pipeListener{conns: make(chan net.Conn), closed: make(chan struct{})}
	server := &http.Server{Handler: h, ErrorLog: log.New(io.Discard, "", 0)}
	go func() { _ = server.Serve(ln) }()
	transport := &http.Transport{DialContext: ln.dial, DisableCompression: true, MaxIdleConnsPerHost: 256}
	t.Cleanup(func() {
		_ = server.Close()
		transport.CloseIdleConnections()
	})
	return transport
}

type pipeListener struct {
	conns  chan net.Conn
	closed chan struct{}
	once   sync.Once
}

func (l *pipeListener) dial(context.Context, string, string) (net.Conn, error) {
	client, server := net.Pipe()
	select {
	case l.conns <- server:
		return client, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *pipeListener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.conns:
		return conn, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *pipeListener) Close() error {
	l.once.Do(func() { close(l.closed) })
	return nil
}

func (l *pipeListener) Addr() net.Addr { return &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)} }
