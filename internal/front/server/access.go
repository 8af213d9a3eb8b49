package server

import (
	"net/http"
	"strings"

	"github.com/tiercache/tiercache/internal/front"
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

type refusal struct {
	status int
	reason string
}

// refusal returns nil if r may be served.
func (s *Server) refusal(r *http.Request, set *front.Settings) *refusal {
	need := needs(r)
	if need > front.Read && s.crossOrigin.Check(r) != nil {
		return &refusal{http.StatusForbidden, "a web page may not make this request"}
	}
	caller := front.Caller{Host: r.Host, TLS: r.TLS != nil}
	if scheme, secret, _ := strings.Cut(r.Header.Get("Authorization"), " "); strings.EqualFold(scheme, "Bearer") {
		caller.Token = strings.TrimSpace(secret)
	}
	switch no := set.Refuse(caller, need); {
	case no == nil:
		return nil
	case no.Unknown:
		return &refusal{http.StatusUnauthorized, no.Reason}
	default:
		return &refusal{http.StatusForbidden, no.Reason}
	}
}
