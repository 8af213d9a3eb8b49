package server

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tiercache/tiercache/policies"
)

// drainFor is how long a shutdown waits for requests under way.
const drainFor = 10 * time.Second

func loadTLS(files policies.ServerTLS) (*tls.Config, error) {
	if files.CertFile == "" {
		return nil, nil
	}
	cert, err := tls.LoadX509KeyPair(files.CertFile, files.KeyFile)
	if err != nil {
		return nil, err
	}
	cfg := &tls.Config{Certificates: []tls.Certificate{cert}, MinVersion: tls.VersionTLS12}
	if files.ClientCAFile != "" {
		pem, err := os.ReadFile(files.ClientCAFile)
		if err != nil {
			return nil, err
		}
		cfg.ClientAuth, cfg.ClientCAs = tls.RequireAndVerifyClientCert, x509.NewCertPool()
		if !cfg.ClientCAs.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("%s holds no PEM certificate", files.ClientCAFile)
		}
	}
	return cfg, nil
}

// Listeners are the sockets of a server.
type Listeners struct {
	s           *Server
	main, admin net.Listener // admin may be nil
}

// Listen opens the configured addresses.
func (s *Server) Listen() (l *Listeners, err error) {
	set := s.settings.Load()
	listen := func(addr string) (net.Listener, error) {
		ln, err := net.Listen("tcp", addr)
		if err != nil || set.tls == nil {
			return ln, err
		}
		current := func(*tls.ClientHelloInfo) (*tls.Config, error) { return s.settings.Load().tls, nil }
		return tls.NewListener(ln, &tls.Config{GetConfigForClient: current}), nil
	}
	l = &Listeners{s: s}
	if l.main, err = listen(set.Listen); err != nil {
		return nil, err
	}
	if set.AdminListen != "" {
		if l.admin, err = listen(set.AdminListen); err != nil {
			return nil, errors.Join(err, l.main.Close())
		}
	}
	return l, nil
}

// URL returns that of the main listener.
func (l *Listeners) URL() string {
	if l.s.settings.Load().tls != nil {
		return "https://" + l.main.Addr().String()
	}
	return "http://" + l.main.Addr().String()
}

// Serve serves until ctx is done, and then lets requests under way finish.
func (l *Listeners) Serve(ctx context.Context) error {
	g, ctx := errgroup.WithContext(ctx)
	var main http.Handler = l.s
	if l.admin != nil {
		g.Go(func() error { return l.s.serve(ctx, l.admin, l.s) })
		main = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if needs(r) == admin {
				http.Error(w, "the admin routes are on server.admin_listen", http.StatusNotFound)
			} else {
				l.s.ServeHTTP(w, r)
			}
		})
	}
	g.Go(func() error { return l.s.serve(ctx, l.main, main) })
	return g.Wait()
}

func (s *Server) serve(ctx context.Context, ln net.Listener, h http.Handler) error {
	express := newExpress(s, h, ln.Addr())
	defer express.abort()
	srv := &http.Server{
		Handler:           express,
		ReadHeaderTimeout: headerTimeout,
		IdleTimeout:       idleTimeout,
		MaxHeaderBytes:    maxHeader,
		ErrorLog:          slog.NewLogLogger(s.Logger.Handler(), slog.LevelDebug),
	}
	failed := make(chan error, 1)
	go func() { failed <- srv.Serve(ln) }()
	go func() { _ = srv.Serve(express) }() // it ends only by being closed
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	s.draining.Store(true)
	time.Sleep(time.Duration(s.settings.Load().DrainDelay)) // for a balancer to notice
	drain, cancel := context.WithTimeout(context.WithoutCancel(ctx), drainFor)
	defer cancel()
	err := srv.Shutdown(drain)
	if err == nil {
		err = express.wait(drain)
	}
	if errors.Is(err, context.DeadlineExceeded) {
		s.Logger.Warn("breaking off requests that outlasted the shutdown", "waited", drainFor)
		err = srv.Close()
	}
	return err
}
