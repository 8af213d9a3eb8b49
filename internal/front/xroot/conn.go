package xroot

import (
	"bufio"
	"context"
	"crypto/tls"
	"io"
	"net"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/tiercache/tiercache/internal/front"
	"github.com/tiercache/tiercache/internal/xrootx"
)

// heartbeat is how long a connection with requests under way may be silent.
const heartbeat = time.Second

const lingerTime = 2 * time.Second

// readBuffer takes a small write and its request in one system call.
const readBuffer = 8 << 10

// A conn is one client's connection. One goroutine reads it, and each request has its own.
type conn struct {
	*Server
	ctx    context.Context
	end    context.CancelFunc
	socket *front.Conn // under any TLS
	in     *bufio.Reader
	// These give the requests of each kind their turns.
	vectors, hits, known, misses *semaphore.Weighted

	// These are set before the first request is started.
	secure bool
	token  string
	issued bool // the token is an issuer's
	// takesURLs and takesAttn are what the login says of the client.
	takesURLs, takesAttn bool
	tls                  *tls.ConnectionState // nil without

	inFlight chan struct{} // has a token for each request under way
	requests sync.WaitGroup
	files    files

	// out is held for the whole of a frame.
	out struct {
		sync.Mutex
		conn net.Conn
		last time.Time
	}
}

func (s *Server) serve(socket *front.Conn) {
	c := &conn{Server: s, socket: socket, in: bufio.NewReaderSize(socket, readBuffer), vectors: semaphore.NewWeighted(maxVectors), inFlight: make(chan struct{}, maxInFlight)}
	c.hits, c.known, c.misses = semaphore.NewWeighted(maxHits), semaphore.NewWeighted(maxKnown), semaphore.NewWeighted(maxMisses)
	c.out.conn = socket
	c.ctx, c.end = context.WithCancel(s.life)
	defer c.end()
	context.AfterFunc(c.ctx, func() { _ = socket.Close() })
	_ = socket.SetDeadline(time.Now().Add(loginTimeout))
	if c.greet() != nil {
		return
	}
	_ = socket.SetDeadline(time.Time{})
	defer context.AfterFunc(s.draining, c.windDown)()
	defer c.files.closeAll()
	if c.takesAttn {
		go c.beat()
	}
	c.dispatch()
	if s.draining.Err() == nil {
		c.end() // the client has gone
	}
	c.requests.Wait()
	if c.ctx.Err() == nil {
		c.linger()
	}
}

// linger lets the last replies arrive. A request that met a closed socket would reset it, and them.
func (c *conn) linger() {
	if c.socket.CloseWrite() == nil {
		_ = c.socket.SetReadDeadline(time.Now().Add(lingerTime))
		_, _ = io.Copy(io.Discard, c.socket)
	}
}

// windDown takes no more requests if the node drains, unless the client is in the middle of a file.
func (c *conn) windDown() {
	c.files.mu.Lock()
	defer c.files.mu.Unlock()
	if c.draining.Err() != nil && len(c.files.open)+c.files.opening == 0 {
		_ = c.socket.SetReadDeadline(time.Now())
	}
}

// next reads a request. One whose data is too long is refused here, and writes are carried out here, in their order.
func (c *conn) next() (xrootx.Request, error) {
	for {
		r, unread, err := xrootx.ReadRequest(c.in, maxData)
		if r.Code == xrootx.PgWrite || r.Code == xrootx.ChkPoint { // these are refused below
			c.files.spoil(r.Params.Extent().Handle)
		}
		switch {
		case err != nil:
		case r.Code == xrootx.Write:
			at := r.Params.Extent()
			at.Length = unread
			err = c.takeWrite(r, []xrootx.Extent{at})
		case r.Code == xrootx.WriteV:
			err = c.takeVectorWrite(r, unread)
		case unread > 0:
			if _, err = io.CopyN(io.Discard, c.in, unread); err == nil && r.Code != xrootx.SigVer {
				c.turnAway(r, xrootx.Errorf(xrootx.ArgTooLong, "a request has at most %d bytes of data", maxData))
			}
		case r.Code != xrootx.SigVer: // which has no answer
			return r, nil
		}
		if err != nil {
			return r, err
		}
	}
}

func (c *conn) dispatch() {
	for {
		r, err := c.next()
		if err != nil {
			return
		}
		select {
		case c.inFlight <- struct{}{}:
		case <-c.ctx.Done():
			return
		}
		req := &request{conn: c, Request: r, set: c.node.Settings()}
		req.borrowFiles() // now, so that a close that follows waits for it
		c.requests.Go(func() {
			defer func() { <-c.inFlight }()
			req.serve()
		})
	}
}

// beat keeps a client waiting through a slow miss. It drops a connection that is silent
// for a minute, and passes over a message that it has not asked for.
func (c *conn) beat() {
	ticks := time.NewTicker(heartbeat / 2)
	defer ticks.Stop()
	for wasBusy := false; ; {
		select {
		case <-ticks.C:
		case <-c.ctx.Done():
			return
		}
		c.out.Lock()
		silent := time.Since(c.out.last) >= heartbeat
		c.out.Unlock()
		busy := len(c.inFlight) > 0
		if silent && busy && wasBusy {
			_ = c.send(0, xrootx.Attn, xrootx.Numbered(xrootx.Message, "waiting for the origin\x00"))
		}
		wasBusy = busy
	}
}

// send writes one frame. A failure ends the connection.
func (c *conn) send(stream uint16, status xrootx.Status, body []byte) error {
	pieces := net.Buffers{xrootx.Frame{Stream: stream, Status: status, Length: len(body)}.Append(nil), body}
	c.out.Lock()
	defer c.out.Unlock()
	c.out.last = time.Now()
	var n int64
	var err error
	if c.secure {
		n, err = pieces.WriteTo(c.out.conn)
	} else {
		n, err = c.socket.Send(&pieces)
	}
	c.node.Traffic.Xroot.SentBytes.Add(n)
	if err != nil {
		c.end()
	}
	return front.FromClient(err)
}

var errnos = [...]xrootx.Errno{
	front.OriginFailed: xrootx.IOError,
	front.Invalid:      xrootx.ArgInvalid,
	front.NotFound:     xrootx.NotFound,
	front.Conflict:     xrootx.Exists,
	front.Denied:       xrootx.NotAuthorized,
	front.NoSpace:      xrootx.NoSpace,
	front.Unavailable:  xrootx.Overloaded,
	front.Unsupported:  xrootx.Unsupported,
	front.TimedOut:     xrootx.IOError,
}

// turnAway refuses a request that has not been dispatched, and so not counted.
func (c *conn) turnAway(r xrootx.Request, err error) {
	req := &request{conn: c, Request: r, set: c.node.Settings()}
	req.run(func() error { return err })
}

func (r *request) refuse(err error) {
	c := r.conn
	e, ours := err.(*xrootx.Error) //nolint:errorlint // one that is wrapped is an origin's
	if !ours {
		e = &xrootx.Error{Errno: errnos[front.Classify(err)], Text: err.Error()}
	}
	r.record.Status = int(e.Errno)
	if c.ctx.Err() != nil {
		return
	}
	if e.Errno == xrootx.IOError || e.Errno == xrootx.Overloaded {
		c.node.Traffic.Xroot.Errors.Add(1)
		c.node.Logger.Warn("request failed", "xroot", r.Code.String(), "error", err)
	} else {
		c.node.Traffic.Xroot.Refusals.Add(1)
	}
	_ = c.send(r.Stream, xrootx.Failed, xrootx.Numbered(int32(e.Errno), e.Text+"\x00"))
}
