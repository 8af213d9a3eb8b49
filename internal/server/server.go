// Package server is the daemon's HTTP face, built on the public API alone.
package server

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/tiercache/tiercache"
)

// drainFor is how long a shutdown waits for requests under way.
const drainFor = 10 * time.Second

type server struct {
	cache *tiercache.Cache
	log   *slog.Logger
	mux   http.ServeMux
}

// New returns the handler of every route.
func New(c *tiercache.Cache, log *slog.Logger) http.Handler {
	s := &server{cache: c, log: log}
	s.mux.HandleFunc("GET /stats", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		enc := json.NewEncoder(w)
		enc.SetIndent("", "  ")
		_ = enc.Encode(c.Stats())
	})
	s.mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write([]byte("ok\n")) })
	return s
}

func (s *server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	// The mux would redirect a key with ".." in it to some other route.
	if path, ok := strings.CutPrefix(r.URL.Path, "/data/"); ok {
		s.serveData(w, r, path)
		return
	}
	s.mux.ServeHTTP(w, r)
}

// Serve serves h on ln until ctx is done, and then lets requests under way finish.
func Serve(ctx context.Context, ln net.Listener, h http.Handler, log *slog.Logger) error {
	srv := &http.Server{
		Handler:           h,
		ReadHeaderTimeout: 10 * time.Second,
		IdleTimeout:       2 * time.Minute,
		ErrorLog:          slog.NewLogLogger(log.Handler(), slog.LevelWarn),
	}
	failed := make(chan error, 1)
	go func() { failed <- srv.Serve(ln) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	drain, cancel := context.WithTimeout(context.WithoutCancel(ctx), drainFor)
	defer cancel()
	err := srv.Shutdown(drain)
	if errors.Is(err, context.DeadlineExceeded) {
		log.Warn("breaking off requests that outlasted the shutdown", "waited", drainFor)
		err = srv.Close()
	}
	return err
}
