package front

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"sync"
	"time"

	"github.com/tiercache/tiercache/internal/front/peer"
)

// A Listener is a front's port. The connections that it accepts are of type [*Conn].
type Listener struct {
	*net.TCPListener
	node *Node
}

// Listen opens addr. guarded says that its clients need a token or a key.
func (n *Node) Listen(addr string, guarded bool) (*Listener, error) {
	ln, err := net.Listen("tcp", addr)
	if err != nil {
		return nil, err
	}
	l := &Listener{ln.(*net.TCPListener), n}
	if !guarded && n.Settings().asksForUser(l.isPublic()) {
		if err := peer.Check(l.ip()); err != nil {
			_ = ln.Close()
			return nil, fmt.Errorf("this system cannot say which user connects to %s (%w); "+
				"set server.local_users: all to let every local user in, or set tokens and keys", addr, err)
		}
	}
	return l, nil
}

func (l *Listener) ip() net.IP { return l.Addr().(*net.TCPAddr).IP }

func (l *Listener) isPublic() bool { return !l.ip().IsLoopback() }

// Accept implements [net.Listener].
func (l *Listener) Accept() (net.Conn, error) {
	tcp, err := l.AcceptTCP()
	if err != nil {
		return nil, err
	}
	return l.node.NewConn(tcp, l.isPublic()), nil
}

// A Conn is a client's connection. It sets its own deadlines for writes.
type Conn struct {
	net.Conn
	node *Node
	// public is set if its port can be reached from other machines.
	public    bool
	client    client
	user      func() (uint32, error)
	gathering gathering
}

// NewConn returns the connection of a client that has come on socket.
func (n *Node) NewConn(socket net.Conn, public bool) *Conn {
	from, _ := netip.ParseAddrPort(socket.RemoteAddr().String())
	to, _ := netip.ParseAddrPort(socket.LocalAddr().String())
	return &Conn{
		Conn: socket, node: n, public: public, client: client{from.Addr(), to.Port()},
		user: sync.OnceValues(func() (uint32, error) { return peer.UID(socket) }),
	}
}

// CloseWrite tells the client that nothing more will be sent.
func (c *Conn) CloseWrite() error {
	if tcp, ok := c.Conn.(*net.TCPConn); ok {
		return tcp.CloseWrite()
	}
	return errors.ErrUnsupported
}

func (c *Conn) Write(p []byte) (int, error) {
	if c.gathering.add(p) {
		return len(p), nil
	}
	n, err := c.Send(&net.Buffers{p})
	return int(n), err
}

// Send writes pieces, however long that takes. It closes c if the client takes no byte for stall_timeout.
func (c *Conn) Send(pieces *net.Buffers) (sent int64, err error) {
	// The kernel wakes a writer only once much of its buffer is free, so a little progress has to be looked for.
	const looks = 8
	for idle := 0; idle < looks; idle++ {
		_ = c.SetWriteDeadline(time.Now().Add(c.node.Settings().Patience() / looks))
		var n int64
		n, err = pieces.WriteTo(c.Conn)
		sent += n
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			return sent, err
		} else if n > 0 {
			idle = -1
		}
	}
	_ = c.Close()
	return sent, err
}

type connKey struct{}

// WithConn returns the context of the requests that come on c.
func WithConn(ctx context.Context, c *Conn) context.Context {
	return context.WithValue(ctx, connKey{}, c)
}

// ConnOf returns the connection of a request. It is nil if that came through an embedder's own server.
func ConnOf(ctx context.Context) *Conn {
	c, _ := ctx.Value(connKey{}).(*Conn)
	return c
}
