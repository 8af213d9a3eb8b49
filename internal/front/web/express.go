package web

import (
	"bytes"
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/tiercache/tiercache/internal/front"
)

// An express keeps a connection for as long as it asks for bytes that are
// cached. What net/http does around each request, such as watching for a hang-up
// from a second goroutine, costs more than all the rest of a small read.
//
// At the first request that has a [quickReply], it takes the connection from
// net/http. At the first that has none it gives the connection back, with that
// request unread: it is the listener of those connections. So it never refuses
// a request, nor reads a body.
type express struct {
	site
	next     http.Handler
	addr     net.Addr
	returned chan net.Conn
	ctx      context.Context // ends at Close
	stop     context.CancelFunc
	aborted  context.Context // ends the connections at once
	abort    context.CancelFunc
	serving  sync.WaitGroup // added to only while net/http has the connection
}

func newExpress(s site, next http.Handler, addr net.Addr) *express {
	x := &express{site: s, next: next, addr: addr, returned: make(chan net.Conn)}
	x.aborted, x.abort = context.WithCancel(context.Background())
	x.ctx, x.stop = context.WithCancel(x.aborted)
	return x
}

func (x *express) Addr() net.Addr { return x.addr }

func (x *express) Accept() (net.Conn, error) {
	select {
	case conn := <-x.returned:
		return conn, nil
	case <-x.ctx.Done():
		return nil, net.ErrClosed
	}
}

// Close has each connection end after the reply that it is sending.
func (x *express) Close() error {
	x.stop()
	return nil
}

// wait returns once the connections have ended. net/http must have shut down.
func (x *express) wait(ctx context.Context) error {
	ended := make(chan struct{})
	go func() {
		x.serving.Wait()
		close(ended)
	}()
	select {
	case <-ended:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (x *express) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	q := newQuickReply(x.aborted, x.site, front.ConnOf(r.Context()))
	if !q.prepare(r) {
		x.next.ServeHTTP(w, r)
		return
	}
	x.serving.Add(1)
	defer x.serving.Done()
	taken, buffers, err := http.NewResponseController(w).Hijack()
	if err != nil {
		q.done()
		panic(http.ErrAbortHandler) // the connection has failed
	}
	conn := rewindableOf(taken)
	q.secure, _ = conn.stream.(*tls.Conn)
	conn.rewind(buffers.Reader)
	buffers.Reader.Reset(conn)
	defer context.AfterFunc(x.aborted, func() { _ = q.conn.Close() })()
	returned := false
	defer func() {
		if !returned {
			_ = conn.Close()
		}
	}()
	if x.serve(conn, headReader{Reader: buffers.Reader, tls: r.TLS}, q, r) {
		select {
		case x.returned <- conn.forServer():
			returned = true
		case <-x.ctx.Done():
		}
	}
}

// serve sends q, the reply to r, and answers the requests after it. It reports whether it
// stopped at one that is for net/http.
func (x *express) serve(conn *rewindable, in headReader, q *quickReply, r *http.Request) bool {
	// Should this come after a return, the server is shutting down anyway.
	defer context.AfterFunc(x.ctx, func() { _ = conn.SetReadDeadline(time.Now()) })()
	for {
		if err := q.send(); err != nil {
			if len(q.head) > 0 { // the cached bytes were bad, and the handler may yet find others
				x.next.ServeHTTP(&lastReply{conn: conn, header: http.Header{}}, r.WithContext(front.WithConn(x.aborted, q.conn)))
			}
			return false
		}
		_ = conn.SetReadDeadline(time.Now().Add(idleTimeout))
		if x.ctx.Err() != nil {
			return false
		}
		if _, err := in.Peek(1); err != nil {
			return false
		}
		var size int
		r, size = in.peek()
		if r == nil || !q.prepare(r) {
			conn.rewind(in.Reader)
			return conn.SetDeadline(time.Time{}) == nil
		}
		_, _ = in.Discard(size)
	}
}

// A lastReply lets a handler answer on a connection that net/http no longer has, and that then ends.
type lastReply struct {
	conn   net.Conn
	header http.Header
	begun  bool
}

func (l *lastReply) Header() http.Header { return l.header }

func (l *lastReply) WriteHeader(status int) {
	if !l.begun {
		l.begun = true
		l.header.Set("Connection", "close")
		head := bytes.NewBufferString(fmt.Sprintf("HTTP/1.1 %d %s\r\n", status, http.StatusText(status)))
		_ = l.header.Write(head)
		_, _ = l.conn.Write(append(head.Bytes(), "\r\n"...)) // the body will fail too
	}
}

func (l *lastReply) Write(p []byte) (int, error) {
	l.WriteHeader(http.StatusOK)
	return l.conn.Write(p)
}
