package xrootstore

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"time"

	"github.com/tiercache/tiercache/internal/xrootx"
)

// maxReply bounds those that are neither data nor a listing.
const maxReply = 1 << 20

// A conn is a connection that has logged in. It has one user at a time, who may send several requests
// before awaiting any: a stock server works through them in turn, so parallel reads need several connections.
type conn struct {
	address string
	socket  net.Conn // under any TLS
	out     io.Writer
	in      *bufio.Reader
	flags   uint32 // of the server, from its answer to Protocol

	calls  map[uint16]*call // those not yet answered
	serial uint16
	// answered counts the calls that have been, which tells their order.
	answered int
	// waited is how long it has waited at the server's request, in all.
	waited time.Duration
	broken error
	unbind func() bool

	file *openFile   // may be nil
	idle *time.Timer // set while it is in the pool
}

// A call is a request, and what has come of its answer.
type call struct {
	xrootx.Request
	limit  int
	status xrootx.Status
	body   []byte
	waited time.Duration // the connection's, when it was sent
	rank   int           // among the answers; 0 until it has its own
}

// bind has the connection break when ctx is done, until it is put back.
func (c *conn) bind(ctx context.Context) {
	c.unbind = context.AfterFunc(ctx, func() { _ = c.socket.Close() })
}

func (c *conn) fail(err error) error {
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	if c.broken == nil {
		c.broken = fmt.Errorf("%s: %w", c.address, err)
		_ = c.socket.Close()
	}
	return c.broken
}

// start sends r. Its answer, of at most limit bytes, is appended to buffer. A failure shows in await.
func (c *conn) start(r xrootx.Request, limit int, buffer []byte) *call {
	for c.serial++; c.calls[c.serial] != nil; {
		c.serial++
	}
	r.Stream = c.serial
	cl := &call{Request: r, limit: limit, body: buffer, waited: c.waited}
	c.calls[r.Stream] = cl
	if _, err := c.out.Write(r.Append(nil)); err != nil {
		_ = c.fail(err)
	}
	return cl
}

// A redirection is the error for a request that is to be sent elsewhere.
type redirection struct {
	port int32
	text string
}

func (*redirection) Error() string { return "the server sent us elsewhere" }

// await returns the call that has the answer to cl. That is another, if the server asked for it to be sent again.
func (c *conn) await(ctx context.Context, cl *call) (*call, error) {
	for {
		for cl.rank == 0 && c.broken == nil {
			if err := c.receive(); err != nil {
				_ = c.fail(err)
			}
		}
		if cl.rank == 0 {
			return cl, cmp.Or(context.Cause(ctx), c.broken)
		} else if cl.status == xrootx.OK {
			return cl, nil
		}
		number, text, err := xrootx.ParseNumbered(cl.body)
		switch {
		case err != nil:
			return cl, c.fail(err)
		case cl.status == xrootx.Failed:
			return cl, &xrootx.Error{Errno: xrootx.Errno(number), Text: text}
		case cl.status == xrootx.Redirect:
			return cl, &redirection{number, text}
		case cl.status != xrootx.Wait:
			return cl, c.fail(fmt.Errorf("%w: the status %d", xrootx.ErrMalformed, cl.status))
		}
		// A busy server says so to every request under way, and one wait serves for all of them.
		if left := max(time.Duration(number)*time.Second, 100*time.Millisecond) - (c.waited - cl.waited); left > 0 {
			if err := sleep(ctx, left); err != nil {
				return cl, err
			}
			c.waited += left
		}
		cl = c.start(cl.Request, cl.limit, cl.body[:0])
	}
}

func (c *conn) ask(ctx context.Context, r xrootx.Request, limit int) ([]byte, error) {
	cl, err := c.await(ctx, c.start(r, limit, nil))
	return cl.body, err
}

// receive reads one frame.
func (c *conn) receive() error {
	f, err := xrootx.ReadFrame(c.in)
	if err == nil && f.Status == xrootx.Attn {
		f, err = c.unwrap(f)
	}
	cl := c.calls[f.Stream]
	switch {
	case err != nil:
		return err
	case f.Status == xrootx.Attn || f.Status == xrootx.WaitResp: // the answer may have overtaken the latter
		_, err = c.in.Discard(f.Length)
		return err
	case cl == nil:
		return fmt.Errorf("%w: an answer to no request", xrootx.ErrMalformed)
	}
	limit := cl.limit
	if f.Status != xrootx.OK && f.Status != xrootx.OKSoFar {
		cl.body, limit = cl.body[:0], maxReply
	}
	have := len(cl.body)
	if f.Length > limit-have {
		return fmt.Errorf("%w: an answer of over %d bytes", xrootx.ErrMalformed, limit)
	}
	for want := have + f.Length; have < want; have = len(cl.body) { // no more is allocated than comes
		step := min(want-have, maxReply)
		cl.body = slices.Grow(cl.body, step)[:have+step]
		if _, err := io.ReadFull(c.in, cl.body[have:]); err != nil {
			return err
		}
	}
	if f.Status != xrootx.OKSoFar {
		c.answered++
		cl.status, cl.rank = f.Status, c.answered
		delete(c.calls, f.Stream)
	}
	return nil
}

// unwrap returns the late answer in an Attn, or else what is left of that.
func (c *conn) unwrap(attn xrootx.Frame) (xrootx.Frame, error) {
	const before = 8
	if attn.Length < before+xrootx.FrameSize {
		return attn, nil
	}
	head, err := c.in.Peek(before)
	if action, _, _ := xrootx.ParseNumbered(head); err != nil || action != xrootx.LateAnswer {
		return attn, err
	}
	_, _ = c.in.Discard(before)
	f, err := xrootx.ReadFrame(c.in)
	if err == nil && f.Length != attn.Length-before-xrootx.FrameSize {
		err = fmt.Errorf("%w: a late answer of the wrong length", xrootx.ErrMalformed)
	}
	return f, err
}
