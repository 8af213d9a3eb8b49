package xrootstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/tiercache/tiercache/internal/xrootx"
	"github.com/tiercache/tiercache/remote"
)

const (
	maxHops    = 16
	maxListing = 256 << 20
)

// A hop is where a request is sent: a server, and a path with any CGI.
type hop struct{ address, path, cgi string }

func (h hop) target() string { return strings.TrimSuffix(h.path+"?"+h.cgi, "?") }

// follow returns where r sends a request that was sent to h.
func (h hop) follow(r *redirection, secure bool) (hop, error) {
	where, cgi, _ := strings.Cut(r.text, "?")
	cgi, _, _ = strings.Cut(cgi, "?") // a token for the login, which nothing that we speak needs
	if r.port > 0 {
		return hop{net.JoinHostPort(strings.Trim(where, "[]"), strconv.Itoa(int(r.port))), h.path, strings.Trim(cgi, "&")}, nil
	}
	scheme, rest, _ := strings.Cut(where, "://")
	host, path, _ := strings.Cut(rest, "/")
	u, err := url.Parse(scheme + "://" + host)
	if err != nil || !xrootx.IsScheme(u.Scheme) || u.Hostname() == "" {
		return h, fmt.Errorf("%w: %s redirects to something that is not xroot", remote.ErrRejected, h.address)
	}
	if strings.HasSuffix(u.Scheme, "s") && !secure {
		return h, fmt.Errorf("%w: %s redirects to TLS: write roots:// in the url", remote.ErrRejected, h.address)
	}
	address, _ := xrootx.Place(u)
	return hop{address, cmp.Or(path, h.path), cgi}, nil
}

// An acceptor takes a server's answer for target, or says what is wrong with it.
type acceptor func(c *conn, target string, reply []byte) error

// route sends r for path, beginning at first, until accept takes a server's answer. It
// returns that server's connection, for the caller to put back.
func (s *Store) route(ctx context.Context, first string, r xrootx.Request, path string, accept acceptor) (*conn, error) {
	var avoid []string
	for _, address := range s.failures.recent(first) {
		avoid = append(avoid, hostOf(address))
	}
	if avoid != nil && first == s.address {
		if c := s.askNeighbour(ctx, r, path, accept); c != nil {
			return c, nil
		}
		if c, err := s.routeAround(ctx, avoid, first, r, path, accept); err == nil || ctx.Err() != nil {
			return c, err
		} // those may be the only ones that have it
	}
	return s.routeAround(ctx, nil, first, r, path, accept)
}

// askNeighbour returns nil unless a [Store.neighbour] has given an answer that accept takes.
func (s *Store) askNeighbour(ctx context.Context, r xrootx.Request, path string, accept acceptor) *conn {
	if r.Code != xrootx.Open && r.Code != xrootx.Stat {
		return nil
	}
	server := s.neighbour(ctx, path)
	if server == "" {
		return nil
	}
	c, _ := s.routeAround(ctx, nil, server, r, path, accept)
	return c
}

// routeAround goes back to first for another server, if one to which it was redirected fails.
func (s *Store) routeAround(ctx context.Context, tried []string, first string, r xrootx.Request, path string, accept acceptor) (*conn, error) {
	at, cause := hop{address: first, path: path}, "srverr"
	var failure error // the first that says more than "not here"
	for range maxHops {
		if tried != nil { // on every hop, since the next may be a redirector too
			at.cgi = strings.TrimPrefix(at.cgi+"&tried="+strings.Join(tried, ",")+"&triedrc="+cause, "&")
		}
		c, reply, err := s.send(ctx, at, r)
		if err == nil {
			if err = accept(c, at.target(), reply); err == nil {
				return c, nil
			}
		}
		s.pool.put(c)
		if to, ok := errors.AsType[*redirection](err); ok {
			if at, err = at.follow(to, s.secure); err != nil {
				return nil, err
			}
			continue
		}
		cause = "enoent"
		if !errors.Is(err, fs.ErrNotExist) {
			cause, failure = "srverr", cmp.Or(failure, err)
			s.failures.note(ctx, at.address, err)
		}
		host := hostOf(at.address)
		if at.address == first || ctx.Err() != nil || errors.Is(err, fs.ErrPermission) || taken(err) || slices.Contains(tried, host) {
			return nil, passing(cmp.Or(context.Cause(ctx), failure, err), tried)
		}
		if cause == "srverr" && first == s.address {
			if c := s.askNeighbour(ctx, r, path, accept); c != nil {
				return c, nil
			}
		}
		tried, at = append(tried, host), hop{address: first, path: path}
	}
	return nil, fmt.Errorf("%w: too many redirects", remote.ErrRejected)
}

// passing keeps a data server's absence from being taken for the origin's: the redirector will soon know of it.
func passing(err error, tried []string) error {
	if tried != nil && errors.Is(err, remote.ErrUnreachable) {
		return errors.New("a data server is down: " + err.Error())
	}
	return err
}

// send makes one request. It returns the connection, if there is one, also with an error.
func (s *Store) send(ctx context.Context, to hop, r xrootx.Request) (c *conn, reply []byte, err error) {
	if err := context.Cause(ctx); err != nil {
		return nil, nil, err
	}
	limit := maxReply
	r.Data = []byte(to.target())
	if r.Code == xrootx.Dirlist {
		limit = maxListing
	}
	c = s.pool.take(ctx, func(c *conn) bool { return c.address == to.address })
	if c != nil {
		if reply, err = c.ask(ctx, r, limit); c.broken == nil || ctx.Err() != nil {
			return c, reply, err
		}
		s.pool.put(c)
		s.pool.dropTo(to.address)
	}
	if c, err = s.dial(ctx, to.address); err != nil {
		return nil, nil, err
	}
	reply, err = c.ask(ctx, r, limit)
	return c, reply, err
}
