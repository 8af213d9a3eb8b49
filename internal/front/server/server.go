// Package server is the daemon's HTTP face.
package server

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"

	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/internal/front"
	"github.com/tiercache/tiercache/internal/front/web"
	"github.com/tiercache/tiercache/internal/meter"
)

// A Server has the routes of one cache.
type Server struct {
	node        *front.Node
	engine      *engine.Engine
	mux         http.ServeMux
	crossOrigin http.CrossOriginProtection
	closed      Routes
}

// New returns the HTTP front of node.
func New(node *front.Node) *Server {
	s := &Server{node: node, engine: node.Engine}
	s.mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	s.mux.HandleFunc("GET /readyz", s.serveReady)
	s.mux.HandleFunc("GET /data", addSlash)
	s.routeStats()
	s.routeAdmin()
	s.routeDashboard()
	return s
}

// ServeHTTP serves every route.
func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	set := s.node.Settings()
	path, isData := strings.CutPrefix(r.URL.Path, dataRoute)
	traffic := &s.node.Traffic.HTTP
	if !isData {
		traffic = new(meter.Front) // a dashboard's polling is none
	}
	x := web.Attend(w, r, set, s.Name(), traffic)
	defer x.End()
	w, r, x.Record.Path = x, x.Request, path
	w.Header()["X-Content-Type-Options"] = nosniff
	if len(r.URL.Path) > web.MaxPath {
		http.Error(w, fmt.Sprintf("a path has at most %d bytes", web.MaxPath), http.StatusRequestURITooLong)
		return
	}
	if no := s.refusal(r, front.ConnOf(r.Context()), set); no != nil {
		if no.status == http.StatusUnauthorized {
			w.Header().Set("WWW-Authenticate", `Bearer realm="tiercache"`)
		}
		http.Error(w, no.reason, no.status)
		return
	}
	// The mux would redirect a key with ".." in it to some other route.
	if isData {
		s.serveData(w, r, path, set)
		return
	}
	m := &measured{ResponseWriter: w}
	s.mux.ServeHTTP(m, r)
	m.finish()
}

var nosniff = []string{"nosniff"}

func (s *Server) serveReady(w http.ResponseWriter, _ *http.Request) {
	switch {
	case s.node.Draining():
		http.Error(w, "draining", http.StatusServiceUnavailable)
	case !s.engine.Ready():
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
