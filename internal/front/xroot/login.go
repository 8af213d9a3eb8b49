package xroot

import (
	"bufio"
	"context"
	"crypto/rand"
	"crypto/tls"
	"encoding/binary"
	"fmt"
	"io"
	"net/netip"
	"net/url"
	"strings"
	"time"

	"github.com/tiercache/tiercache/internal/front"
	"github.com/tiercache/tiercache/internal/front/issuer"
	"github.com/tiercache/tiercache/internal/xrootx"
)

func versionAnd(flags uint32) []byte {
	return binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(nil, xrootx.Version), flags)
}

// greet returns nil once the client has logged in, and shown a token if it needs one.
func (c *conn) greet() error {
	var shake [len(xrootx.Handshake)]byte
	if _, err := io.ReadFull(c.in, shake[:]); err != nil || string(shake[:]) != xrootx.Handshake {
		return xrootx.ErrMalformed
	}
	err := c.send(0, xrootx.OK, versionAnd(xrootx.IsServer))
	for loggedIn := false; err == nil; {
		var lacking error
		if loggedIn {
			lacking = c.admit()
			if lacking == nil {
				break
			}
		}
		var r xrootx.Request
		switch r, err = c.next(); {
		case err != nil:
		case r.Code == xrootx.Protocol:
			err = c.negotiate(r)
		case r.Code == xrootx.Ping && loggedIn:
			err = c.send(r.Stream, xrootx.OK, nil)
		case r.Code == xrootx.Login && !c.secure && c.node.TLS() != nil:
			c.turnAway(r, xrootx.Errorf(xrootx.TLSRequired, "this server needs TLS"))
			err = c.standWatch(r)
		case r.Code == xrootx.Login:
			c.takesURLs, c.takesAttn = r.Params[13]&xrootx.TakesURLs != 0, r.Params[14]&xrootx.TakesAttn != 0
			reply := make([]byte, xrootx.SessionSize)
			_, _ = rand.Read(reply)
			if c.node.Settings().HasTokens() {
				reply = fmt.Appendf(reply, "&P=ztn,0:%d:\x00", xrootx.MaxToken)
			}
			loggedIn, err = true, c.send(r.Stream, xrootx.OK, reply)
			if err == nil && c.admit() != nil {
				err = c.standWatch(r)
			}
		case r.Code == xrootx.Auth && loggedIn:
			c.token = xrootx.ParseToken(r.Data)
			if no, _ := c.node.Settings().RefuseLogin(c.caller()); no != nil {
				c.turnAway(r, xrootx.Errorf(xrootx.AuthFailed, "%s", no.Reason))
			} else {
				err = c.send(r.Stream, xrootx.OK, nil)
			}
		case loggedIn: // a client does not show why a login was refused, so the reason comes here
			c.turnAway(r, lacking)
		default:
			c.turnAway(r, xrootx.Errorf(xrootx.Unsupported, "this request cannot come before a login"))
		}
	}
	return err
}

// standWatch lets a cmsd on this machine keep a connection on which it is not admitted, and then returns an error.
// It has no TLS or token, runs as a user of its own, and asks nothing more, but takes the connection's end for the node's.
func (c *conn) standWatch(login xrootx.Request) error {
	peer, _ := netip.ParseAddrPort(c.socket.RemoteAddr().String())
	if user := login.Params[4:12]; xrootx.Text(user) != "cmsd" || !peer.Addr().IsLoopback() || !c.watchers.TryAcquire(1) {
		return nil
	}
	defer c.watchers.Release(1)
	defer context.AfterFunc(c.draining, c.end)()
	_ = c.socket.SetDeadline(time.Time{})
	_, _ = c.in.ReadByte()
	return io.EOF
}

func (c *conn) caller() front.Caller {
	return front.Caller{Token: c.token, TLS: c.secure, Conn: c.socket}
}

// notAuthorized returns nil if no is.
func notAuthorized(no *front.Refusal) error {
	if no == nil {
		return nil
	}
	return xrootx.Errorf(xrootx.NotAuthorized, "%s", no.Reason)
}

// admit returns nil if the client may go on from its login.
func (c *conn) admit() error {
	no, issued := c.node.Settings().RefuseLogin(c.caller())
	c.issued = issued
	return notAuthorized(no)
}

// lacks returns nil if the client has that right.
func (c *conn) lacks(set *front.Settings, need front.Right) error {
	return notAuthorized(set.Refuse(c.caller(), need))
}

// lapsed returns an error if a reload has taken away what the client logged in with. An issuer's
// token is checked at each path instead, so that a file that is open outlasts its expiry.
func (c *conn) lapsed(set *front.Settings, need front.Right) error {
	if c.issued {
		return nil
	}
	return c.lacks(set, need)
}

// permitted returns nil if the client may do op on the origin/key in path. The CGI of raw may have a token in place of the login's.
func (r *request) permitted(op issuer.Op, path, raw string) error {
	caller := r.caller()
	if token := cgiOf(raw).Get("authz"); token != "" && r.issued {
		caller.Token = strings.TrimPrefix(token, "Bearer ")
	}
	return notAuthorized(r.set.RefuseFile(caller, op, path))
}

func cgiOf(raw string) url.Values {
	_, cgi, _ := strings.Cut(raw, "?")
	values, _ := url.ParseQuery(cgi)
	return values
}

func (c *conn) flags() uint32 {
	if c.node.TLS() == nil {
		return xrootx.IsServer
	}
	return xrootx.IsServer | xrootx.HaveTLS | xrootx.TLSLogin | xrootx.TLSData | xrootx.TLSSess
}

// negotiate answers a Protocol request, and goes over to TLS if there is a certificate.
func (c *conn) negotiate(r xrootx.Request) error {
	cfg := c.node.TLS()
	if cfg == nil || c.secure || r.Params[4]&(xrootx.AbleTLS|xrootx.WantTLS) == 0 {
		return c.send(r.Stream, xrootx.OK, versionAnd(c.flags()))
	}
	if err := c.send(r.Stream, xrootx.OK, versionAnd(c.flags()|xrootx.GotoTLS)); err != nil {
		return err
	} else if c.in.Buffered() > 0 {
		return fmt.Errorf("%w: bytes before TLS began", xrootx.ErrMalformed)
	}
	secure := tls.Server(c.socket, cfg)
	c.secure, c.out.conn, c.in = true, secure, bufio.NewReader(secure)
	err := secure.HandshakeContext(c.ctx)
	c.tls = new(secure.ConnectionState())
	return err
}
