package xrootstore

import (
	"bufio"
	"cmp"
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/tiercache/tiercache/internal/httpx"
	"github.com/tiercache/tiercache/internal/xrootx"
	"github.com/tiercache/tiercache/remote"
)

const user = "tiercach" // as much as fits

// dial returns a new connection, bound to ctx.
func (s *Store) dial(ctx context.Context, address string) (*conn, error) {
	socket, err := (&net.Dialer{Timeout: 5 * time.Second}).DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, cmp.Or(context.Cause(ctx), httpx.TransportError(err))
	}
	c := &conn{address: address, socket: socket, out: socket, in: bufio.NewReader(socket), calls: map[uint16]*call{}}
	c.bind(ctx)
	if err := s.logIn(ctx, c); err != nil {
		c.unbind()
		_ = socket.Close()
		return nil, httpx.TransportError(err)
	}
	return c, nil
}

func (s *Store) logIn(ctx context.Context, c *conn) error {
	flags, err := s.greet(ctx, c)
	if err != nil {
		return err
	}
	c.flags = flags
	if s.secure && flags&xrootx.HaveTLS == 0 {
		return fmt.Errorf("%w: %s does not speak TLS", remote.ErrRejected, c.address)
	}
	early := s.secure || flags&(xrootx.GotoTLS|xrootx.TLSLogin) != 0
	if early {
		if err := s.startTLS(ctx, c); err != nil {
			return err
		}
	}
	const dualStack, version5 = 0x8, 5
	login := xrootx.Request{Code: xrootx.Login, Params: xrootx.Params{13: xrootx.TakesURLs | dualStack, 14: xrootx.TakesAttn | version5}.With32(0, uint32(os.Getpid()))}
	copy(login.Params[4:12], user)
	reply, err := c.ask(ctx, login, maxReply)
	if err == nil && len(reply) > xrootx.SessionSize {
		err = s.authenticate(ctx, c, xrootx.Text(reply[xrootx.SessionSize:]))
	}
	if err == nil && !early && flags&xrootx.TLSSess != 0 {
		err = s.startTLS(ctx, c)
	}
	return err
}

// greet returns the server's flags.
func (s *Store) greet(ctx context.Context, c *conn) (uint32, error) {
	const expectLogin = 3
	protocol := xrootx.Request{Stream: 1, Code: xrootx.Protocol, Params: xrootx.Params{4: xrootx.AbleTLS, 5: expectLogin}.With32(0, xrootx.Version)}
	if s.secure {
		protocol.Params[4] |= xrootx.WantTLS
	}
	// The reply to the handshake is a frame on stream 0.
	shake, cl := &call{limit: 8}, &call{limit: maxReply}
	c.calls[0], c.calls[1], c.serial = shake, cl, 1
	if _, err := c.out.Write(protocol.Append([]byte(xrootx.Handshake))); err != nil {
		return 0, err
	}
	cl, err := c.await(ctx, cl)
	if errors.Is(err, xrootx.ErrMalformed) || (err == nil && (shake.rank == 0 || len(cl.body) < 8)) {
		return 0, fmt.Errorf("%w: %s does not speak xroot", remote.ErrRejected, c.address)
	} else if err != nil {
		return 0, err
	}
	return binary.BigEndian.Uint32(cl.body[4:]), nil
}

func (s *Store) startTLS(ctx context.Context, c *conn) error {
	cfg := cmp.Or(s.opts.TLS.Clone(), &tls.Config{})
	cfg.ServerName, _, _ = net.SplitHostPort(c.address)
	secure := tls.Client(c.socket, cfg)
	c.out, c.in = secure, bufio.NewReader(secure) // nothing that came before it is believed
	return secure.HandshakeContext(ctx)
}

// authenticate meets an offer, such as "&P=ztn,0:4096:&P=unix".
func (s *Store) authenticate(ctx context.Context, c *conn, offer string) (err error) {
	var names []string
	for _, entry := range strings.Split(offer, "&P=")[1:] {
		name, _, _ := strings.Cut(entry, ",")
		names = append(names, name)
	}
	if names == nil {
		return nil
	}
	err = fmt.Errorf("%w: %s asks for %s; only unix is spoken, and ztn with a bearer_token", remote.ErrRejected, c.address, strings.Join(names, " or "))
	if s.opts.Token != "" && slices.Contains(names, "ztn") {
		_, err = c.ask(ctx, xrootx.TokenRequest(s.opts.Token), maxReply)
	}
	if err != nil && c.broken == nil && slices.Contains(names, "unix") {
		unix := xrootx.Request{Code: xrootx.Auth, Data: []byte("unix\x00tiercache tiercache\x00")}
		copy(unix.Params[12:], "unix")
		_, err = c.ask(ctx, unix, maxReply)
	}
	return err
}
