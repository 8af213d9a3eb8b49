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
func (h hop) follow(r *redirection) (hop, error) {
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
	address, _ := xrootx.Place(u)
	return hop{address, cmp.Or(path, h.path), cgi}, nil
}

// route sends r for path, beginning at first, until accept takes a server's answer. If one to which it was
// redirected fails, it goes back for another. It returns that server's connection, for the caller to put back.
func (s *Store) route(ctx context.Context, first string, r xrootx.Request, path string, accept func(c *conn, target string, reply []byte) error) (*conn, error) {
	at := hop{address: first, path: path}
	var tried []string
	var failure error // the first that says more than "not here"
	for range maxHops {
		c, reply, err := s.send(ctx, at, r)
		if err == nil {
			if err = accept(c, at.target(), reply); err == nil {
				return c, nil
			}
		}
		s.pool.put(c)
		if to, ok := errors.AsType[*redirection](err); ok {
			if at, err = at.follow(to); err != nil {
				return nil, err
			}
			continue
		}
		missing := errors.Is(err, fs.ErrNotExist)
		if failure == nil && !missing {
			failure = err
		}
		host, _, _ := net.SplitHostPort(at.address)
		if at.address == first || ctx.Err() != nil || errors.Is(err, fs.ErrPermission) || slices.Contains(tried, host) {
			return nil, passing(cmp.Or(context.Cause(ctx), failure, err), tried)
		}
		cause := "srverr"
		if missing {
			cause = "enoent"
		}
		tried = append(tried, host)
		at = hop{first, path, "tried=" + strings.Join(tried, ",") + "&triedrc=" + cause}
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
	if r.Data = []byte(to.target()); r.Code == xrootx.Dirlist {
		limit = maxListing
	}
	if c = s.pool.take(ctx, func(c *conn) bool { return c.address == to.address }); c != nil {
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
