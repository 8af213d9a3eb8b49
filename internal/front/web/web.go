// Package web is what the fronts that speak HTTP have in common: the listener with
// its quick path for hits, the limits, ranges, and the headers of a file.
package web

import (
	"context"
	"crypto/tls"
	"log/slog"
	"net"
	"net/http"

	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/internal/front"
	"github.com/tiercache/tiercache/internal/meter"
	"github.com/tiercache/tiercache/remote"
)

// A Protocol is what the quick path needs to answer as a front's handler would.
type Protocol interface {
	// Name returns what the access log calls the front.
	Name() string
	// Quick fills in the path, which is origin/key, of a plain GET, and what else the front logs of it.
	// It reports false unless r asks for just that file's bytes, and may have them.
	Quick(r *http.Request, conn *front.Conn, set *front.Settings, record *front.Record) bool
	// Guarded reports whether a client needs a token or a key.
	Guarded(set *front.Settings) bool
	// ETag returns the tag of a file in shard, and Describe sets all of its headers.
	ETag(shard *engine.Shard, obj remote.Object) string
	Describe(h http.Header, shard *engine.Shard, obj remote.Object)
	// ShowsAge reports whether a reply of that age, in seconds, has an Age header.
	ShowsAge(seconds int64) bool
}

// Listen opens addr for h, as a service of node, and returns its URL.
func Listen(node *front.Node, addr string, h http.Handler, p Protocol, traffic *meter.Front) (url string, err error) {
	var ln net.Listener
	ln, err = node.Listen(addr, p.Guarded(node.Settings()))
	if err != nil {
		return "", err
	}
	url = "http://" + ln.Addr().String()
	if cfg := node.TLS(); cfg != nil {
		ln, url = tls.NewListener(ln, cfg), "https://"+ln.Addr().String()
	}
	x := newExpress(site{node, p, traffic}, h, ln.Addr())
	node.Add(service{ln, &http.Server{
		Handler:           x,
		ConnContext:       withConn,
		ReadHeaderTimeout: headerTimeout,
		IdleTimeout:       idleTimeout,
		MaxHeaderBytes:    maxHeader,
		ErrorLog:          slog.NewLogLogger(node.Logger.Handler(), slog.LevelDebug),
	}, x})
	return url, nil
}

func withConn(ctx context.Context, conn net.Conn) context.Context {
	return front.WithConn(ctx, rewindableOf(conn).socket())
}

type site struct {
	node     *front.Node
	protocol Protocol
	traffic  *meter.Front
}

// A service implements [front.Service].
type service struct {
	ln      net.Listener
	http    *http.Server
	express *express
}

func (s service) Serve() error {
	go func() { _ = s.http.Serve(s.express) }() // it ends only by being closed
	return s.http.Serve(s.ln)
}

func (s service) Shutdown(ctx context.Context) error {
	if err := s.http.Shutdown(ctx); err != nil {
		return err
	}
	return s.express.wait(ctx)
}

func (s service) Abort() {
	_ = s.ln.Close() // it may never have been served
	_ = s.http.Close()
	s.express.abort()
}
