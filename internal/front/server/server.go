// Package server is the daemon's HTTP face, built on the public API alone.
package server

import (
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/policies"
)

// Options configures a [Server].
type Options struct {
	Logger *slog.Logger
	// Load reads the configuration again. Without it there is no reload.
	Load func() (policies.Config, error)
}

// A Server has the routes of one cache.
type Server struct {
	Options
	cache       *tiercache.Cache
	mux         http.ServeMux
	crossOrigin http.CrossOriginProtection
	settings    atomic.Pointer[settings]
	reloading   sync.Mutex
	draining    atomic.Bool
}

// settings is the server's part of the configuration, with its files read.
type settings struct {
	policies.Server
	tokens []token
	tls    *tls.Config // nil without TLS
	slots  chan struct{}
}

// New returns the server of c, under c's configuration.
func New(c *tiercache.Cache, opts Options) (*Server, error) {
	if opts.Logger == nil {
		opts.Logger = slog.Default()
	}
	s := &Server{Options: opts, cache: c}
	set, err := loadSettings(c.Config().Server)
	if err != nil {
		return nil, err
	}
	s.settings.Store(set)
	s.mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	s.mux.HandleFunc("GET /readyz", s.serveReady)
	s.routeStats()
	s.routeAdmin()
	s.routeDashboard()
	return s, nil
}

func loadSettings(cfg policies.Server) (set *settings, err error) {
	set = &settings{Server: cfg, slots: make(chan struct{}, cfg.MaxRequests)}
	if set.tokens, err = loadTokens(cfg.Tokens); err != nil {
		return nil, fmt.Errorf("server.tokens: %w", err)
	}
	if set.tls, err = loadTLS(cfg.TLS); err != nil {
		return nil, fmt.Errorf("server.tls: %w", err)
	}
	return set, nil
}

// Check returns what would keep a server from starting with cfg on this machine.
func Check(cfg policies.Server) error {
	_, err := loadSettings(cfg)
	return err
}

var errNoReload = fmt.Errorf("%w: this cache has no configuration file to read again", errors.ErrUnsupported)

// Reload reads the configuration, the tokens and the certificates again. If
// anything is wrong, nothing changes.
func (s *Server) Reload() error {
	if s.Load == nil {
		return errNoReload
	}
	s.reloading.Lock()
	defer s.reloading.Unlock()
	cfg, err := s.Load()
	if err != nil {
		return err
	}
	set, err := loadSettings(cfg.Server)
	if err != nil {
		return err
	}
	if err := s.cache.Reload(cfg); err != nil {
		return err
	}
	if old := s.settings.Load(); old.MaxRequests == set.MaxRequests {
		set.slots = old.slots
	}
	s.settings.Store(set)
	return nil
}

// ServeHTTP serves every route.
func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	set := s.settings.Load()
	w = patiently(w, r, set)
	w.Header()["X-Content-Type-Options"] = nosniff
	if len(r.URL.Path) > maxPath {
		http.Error(w, fmt.Sprintf("a path has at most %d bytes", maxPath), http.StatusRequestURITooLong)
		return
	}
	if no := s.refusal(r, set); no != nil {
		if no.status == http.StatusUnauthorized {
			w.Header().Set("WWW-Authenticate", `Bearer realm="tiercache"`)
		}
		http.Error(w, no.reason, no.status)
		return
	}
	// The mux would redirect a key with ".." in it to some other route.
	if path, ok := strings.CutPrefix(r.URL.Path, dataRoute); ok {
		s.serveData(w, r, path, set)
		return
	}
	s.mux.ServeHTTP(w, r)
}

var nosniff = []string{"nosniff"}

func (s *Server) serveReady(w http.ResponseWriter, _ *http.Request) {
	switch {
	case s.draining.Load():
		http.Error(w, "draining", http.StatusServiceUnavailable)
	case !s.cache.Ready():
		http.Error(w, "loading the index", http.StatusServiceUnavailable)
	default:
		fmt.Fprintln(w, "ok")
	}
}

func writeJSON[T any](w http.ResponseWriter, value T) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	enc := json.NewEncoder(w)
	enc.SetIndent("", "  ")
	_ = enc.Encode(value)
}
