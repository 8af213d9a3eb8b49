package web

import (
	"bufio"
	"crypto/tls"
	"net"
	"slices"

	"github.com/tiercache/tiercache/internal/front"
)

// A stream is a [front.Conn], or TLS over one.
type stream interface {
	net.Conn
	CloseWrite() error
}

// A rewindable is a connection that can take back what was read from it.
type rewindable struct {
	stream
	unread []byte
}

// A secureRewindable is one over TLS, as net/http has to see it to fill in a request's TLS.
type secureRewindable struct{ *rewindable }

func (c secureRewindable) ConnectionState() tls.ConnectionState {
	return c.stream.(*tls.Conn).ConnectionState()
}

// rewindableOf takes any connection that net/http has been given.
func rewindableOf(conn net.Conn) *rewindable {
	switch c := conn.(type) {
	case *rewindable:
		return c
	case secureRewindable:
		return c.rewindable
	}
	return &rewindable{stream: conn.(stream)}
}

// forServer returns c as net/http is to be given it.
func (c *rewindable) forServer() net.Conn {
	if _, secure := c.stream.(*tls.Conn); secure {
		return secureRewindable{c}
	}
	return c
}

// socket returns the connection beneath c.
func (c *rewindable) socket() *front.Conn {
	if secure, ok := c.stream.(*tls.Conn); ok {
		return secure.NetConn().(*front.Conn)
	}
	return c.stream.(*front.Conn)
}

// rewind takes back what is buffered in r, which must be reset before it is used again.
func (c *rewindable) rewind(r *bufio.Reader) {
	buffered, _ := r.Peek(r.Buffered())
	c.unread = slices.Concat(buffered, c.unread)
}

func (c *rewindable) Read(p []byte) (int, error) {
	if len(c.unread) == 0 {
		return c.stream.Read(p)
	}
	n := copy(p, c.unread)
	c.unread = c.unread[n:]
	return n, nil
}
