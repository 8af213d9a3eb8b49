// Package xrootstore is a [remote.Store] on an XRootD server or redirector.
//
// The protocol has no tag of a version and no conditional read. A version is a size and the
// file's times, in seconds, and the file is looked at again after each piece that is read.
package xrootstore

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"io/fs"
	"math"
	"net/url"
	"path"
	"strings"
	"time"

	"github.com/tiercache/tiercache/internal/xrootx"
	"github.com/tiercache/tiercache/remote"
)

// Options configures a [Store].
type Options struct {
	// TLS holds the trusted roots and a client certificate.
	TLS *tls.Config
	// Token is shown to the servers that ask for ztn. It needs a roots URL.
	Token string
}

// Store reads and writes the files below one URL.
type Store struct {
	address, dir string
	secure       bool
	opts         Options
	pool         pool
	failures     failures
	clocks       clocks
	uploads      uploads
}

// New returns the store at baseURL, such as root://host:1094//store. It makes no request.
func New(baseURL string, opts Options) (*Store, error) {
	u, err := url.Parse(baseURL)
	if err != nil || u.Hostname() == "" || !xrootx.IsScheme(u.Scheme) {
		return nil, fmt.Errorf("xrootstore: %w: not a root or roots URL", fs.ErrInvalid)
	}
	s := &Store{secure: strings.HasSuffix(u.Scheme, "s"), opts: opts}
	if opts.Token != "" && (!s.secure || len(opts.Token) > math.MaxUint16-1) {
		return nil, fmt.Errorf("xrootstore: %w: a token needs a roots URL, and must be under 64 KiB", fs.ErrInvalid)
	}
	s.address, s.dir = xrootx.Place(u)
	return s, nil
}

// Close drops the idle connections.
func (s *Store) Close() error {
	s.pool.drop()
	return nil
}

func (s *Store) path(key string) (string, error) {
	if strings.Contains(key, "?") {
		return "", fmt.Errorf("%w: no xroot path can have a question mark", fs.ErrInvalid)
	}
	return path.Join(s.dir, key), remote.CheckKey(key)
}

var errUnfinished = fmt.Errorf("%w (it is still being written)", fs.ErrNotExist)

// describe returns the version in a stat line from that server. The change time
// counts only without a redirection, since it differs between the replicas of one file.
func (s *Store) describe(server *conn, key string, info xrootx.Info) (remote.Object, error) {
	if info.Flags&(xrootx.Directory|xrootx.Special) != 0 {
		return remote.Object{}, fmt.Errorf("%w (it is a directory or a special file)", fs.ErrNotExist)
	} else if info.Flags&xrootx.Unfinished != 0 {
		return remote.Object{}, errUnfinished
	}
	obj := remote.Object{Key: key, Size: info.Size, ModTime: time.Unix(info.Modified, 0).UTC()}
	if server.address == s.address && info.Changed > 0 {
		obj.ChangeTime = time.Unix(info.Changed, 0).UTC()
	}
	s.clocks.racy(server.address, markOf(obj))
	return obj, nil
}

// markOf returns the time that the next write of obj would move.
func markOf(obj remote.Object) time.Time { return cmp.Or(obj.ChangeTime, obj.ModTime) }

// A statLine is one server's word on a file.
type statLine struct {
	remote.Object
	id int64
}

func (s *Store) parseStat(server *conn, key string, text []byte) (line statLine, err error) {
	info, err := xrootx.ParseInfo(xrootx.Text(text))
	if err != nil {
		return line, err
	}
	line.id = info.ID
	line.Object, err = s.describe(server, key, info)
	return line, err
}

// Stat implements [remote.Store]. A file that has changed in the present second is
// looked at again once that is over, since it may still be growing.
func (s *Store) Stat(ctx context.Context, key string) (remote.Object, error) {
	line, _, err := s.stat(ctx, key)
	if left := time.Until(line.ModTime.Add(time.Second + tickLag)); err == nil && left > 0 && left <= 2*time.Second {
		if err = sleep(ctx, left); err == nil {
			line, _, err = s.stat(ctx, key)
		}
	}
	return line.Object, err
}

// stat also returns the address of the server that answered.
func (s *Store) stat(ctx context.Context, key string) (line statLine, server string, err error) {
	p, err := s.path(key)
	if err != nil {
		return line, "", err
	}
	c, err := s.route(ctx, s.address, xrootx.Request{Code: xrootx.Stat}, p, func(c *conn, _ string, reply []byte) (err error) {
		server = c.address
		line, err = s.parseStat(c, key, reply)
		return err
	})
	s.pool.put(c)
	return line, server, err
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// URL implements [remote.Signer]. The client needs credentials of its own, if the server does.
func (s *Store) URL(_ context.Context, key string, _ time.Duration) (string, error) {
	p, err := s.path(key)
	if s.secure {
		return "roots://" + s.address + "/" + p, err
	}
	return "root://" + s.address + "/" + p, err
}
