package server

import (
	"net/http"
	"strings"

	"github.com/tiercache/tiercache/internal/front"
	"github.com/tiercache/tiercache/internal/front/issuer"
	"github.com/tiercache/tiercache/internal/front/web"
)

// needs returns the right that a request takes. What it does not know needs a token.
func needs(r *http.Request) front.Right {
	switch path := r.URL.Path; {
	case strings.HasPrefix(path, "/admin"):
		return front.Admin
	case r.Method != http.MethodGet && r.Method != http.MethodHead:
		return front.Write
	case path == "/healthz", path == "/readyz", isDashboardFile(path):
		return front.Anyone
	}
	return front.Read
}

// opOf returns what a request for data does. What it does not know counts as the most.
func opOf(method, path string) issuer.Op {
	switch {
	case method == http.MethodHead && !strings.HasSuffix(path, "/"):
		return issuer.Stat
	case method == http.MethodGet || method == http.MethodHead:
		return issuer.Read
	case method == http.MethodPut:
		return issuer.Create
	}
	return issuer.Delete
}

// Routes names groups of routes.
type Routes struct{ Data, Admin bool }

// optionFor returns the name of r's group, if that is one of these, or "".
func (g Routes) optionFor(r *http.Request) string {
	switch {
	case g.Data && strings.HasPrefix(r.URL.Path, dataRoute):
		return "Data"
	case g.Admin && needs(r) == front.Admin:
		return "Admin"
	}
	return ""
}

// CloseWithoutTokens has routes served only while tokens are set. It comes before the first request.
func (s *Server) CloseWithoutTokens(routes Routes) { s.closed = routes }

type refusal struct {
	status int
	reason string
}

// refusal returns nil if r may be served.
func (s *Server) refusal(r *http.Request, conn *front.Conn, set *front.Settings) *refusal {
	need := needs(r)
	if option := s.closed.optionFor(r); option != "" && !set.HasTokens() {
		return &refusal{http.StatusNotFound, "this route is served only with server.tokens, or with httpapi.Options." + option}
	}
	if need > front.Read && s.crossOrigin.Check(r) != nil {
		return &refusal{http.StatusForbidden, "a web page may not make this request"}
	}
	caller := front.Caller{Host: r.Host, TLS: r.TLS != nil, Conn: conn, Token: web.BearerToken(r)}
	var no *front.Refusal
	if path, isData := strings.CutPrefix(r.URL.Path, dataRoute); isData {
		no = set.RefuseFile(caller, opOf(r.Method, path), path)
	} else {
		no = set.Refuse(caller, need)
	}
	switch {
	case no == nil:
		return nil
	case no.Passing:
		return &refusal{http.StatusServiceUnavailable, no.Reason}
	case no.Unknown:
		return &refusal{http.StatusUnauthorized, no.Reason}
	default:
		return &refusal{http.StatusForbidden, no.Reason}
	}
}
