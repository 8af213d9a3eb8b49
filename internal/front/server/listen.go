package server

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"

	"github.com/tiercache/tiercache/internal/front"
)

// Listeners are the sockets of a server.
type Listeners struct {
	node     *front.Node
	url      string
	services []front.Service
}

// URL returns that of the main socket.
func (l Listeners) URL() string { return l.url }

// Serve serves until ctx is done, and then lets requests under way finish.
func (l Listeners) Serve(ctx context.Context) error { return l.node.Serve(ctx, l.services...) }

// Listen opens the configured addresses.
func (s *Server) Listen() (Listeners, error) {
	set := s.node.Settings()
	main, err := s.node.Listen(set.Listen)
	if err != nil {
		return Listeners{}, err
	}
	url := "http://" + main.Addr().String()
	if s.node.TLS() != nil {
		url = "https://" + main.Addr().String()
	}
	if set.AdminListen == "" {
		return Listeners{s.node, url, []front.Service{s.newService(main, s)}}, nil
	}
	admin, err := s.node.Listen(set.AdminListen)
	if err != nil {
		return Listeners{}, errors.Join(err, main.Close())
	}
	return Listeners{s.node, url, []front.Service{s.newService(main, http.HandlerFunc(s.serveAllButAdmin)), s.newService(admin, s)}}, nil
}

func (s *Server) serveAllButAdmin(w http.ResponseWriter, r *http.Request) {
	if needs(r) == front.Admin {
		http.Error(w, "the admin routes are on server.admin_listen", http.StatusNotFound)
	} else {
		s.ServeHTTP(w, r)
	}
}

// A service implements [front.Service].
type service struct {
	ln      net.Listener
	http    *http.Server
	express *express
}

func (s *Server) newService(ln net.Listener, h http.Handler) service {
	x := newExpress(s, h, ln.Addr())
	return service{ln, &http.Server{
		Handler:           x,
		ReadHeaderTimeout: headerTimeout,
		IdleTimeout:       idleTimeout,
		MaxHeaderBytes:    maxHeader,
		ErrorLog:          slog.NewLogLogger(s.node.Logger.Handler(), slog.LevelDebug),
	}, x}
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
	_ = s.http.Close()
	s.express.abort()
}
