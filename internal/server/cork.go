package server

import (
	"context"
	"net"
	"sync"
)

// maxCorked is the largest body that leaves in one write with its header.
const maxCorked = 32 << 10

// A corkedConn can gather writes. net/http flushes every 4 KiB, which would cost
// a small range a second system call and its client a second packet. Only the
// goroutine that handles the connection's request may write.
type corkedConn struct {
	*net.TCPConn
	held *[]byte // nil unless corked
}

var corkBuffers = sync.Pool{New: func() any { return new([]byte) }}

func (c *corkedConn) Write(p []byte) (int, error) {
	if c.held == nil {
		return c.TCPConn.Write(p)
	}
	*c.held = append(*c.held, p...)
	return len(p), nil
}

func (c *corkedConn) cork() { c.held = corkBuffers.Get().(*[]byte) }

func (c *corkedConn) uncork() (err error) {
	if len(*c.held) > 0 {
		_, err = c.TCPConn.Write(*c.held)
	}
	*c.held = (*c.held)[:0]
	corkBuffers.Put(c.held)
	c.held = nil
	return err
}

// A corkedListener leaves TLS connections as they are.
type corkedListener struct{ net.Listener }

func (l corkedListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if tcp, ok := conn.(*net.TCPConn); ok {
		return &corkedConn{TCPConn: tcp}, nil
	}
	return conn, err
}

type connKey struct{}

func withConn(ctx context.Context, conn net.Conn) context.Context {
	return context.WithValue(ctx, connKey{}, conn)
}
