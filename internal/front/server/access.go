package server

import (
	"crypto/sha256"
	"crypto/subtle"
	"net"
	"net/http"
	"slices"
	"strings"

	"github.com/tiercache/tiercache/policies"
)

// A right includes those before it.
type right int

const (
	anyone right = iota
	read
	write
	admin
)

func (r right) String() string { return [...]string{"no", "read", "write", "admin"}[r] }

// A token is kept as its hash, so that comparing takes the same time whatever the lengths.
type token struct {
	hash  [sha256.Size]byte
	right right
}

func loadTokens(cfg policies.Tokens) (tokens []token, err error) {
	for r, source := range [...]policies.TokenSource{read: cfg.Read, write: cfg.Write, admin: cfg.Admin} {
		secret, err := source.Load()
		if err != nil {
			return nil, err
		}
		if secret != "" {
			tokens = append(tokens, token{sha256.Sum256([]byte(secret)), right(r)})
		}
	}
	return tokens, nil
}

// needs returns the right that a request takes. What it does not know needs a token.
func needs(r *http.Request) right {
	switch path := r.URL.Path; {
	case strings.HasPrefix(path, "/admin"):
		return admin
	case r.Method != http.MethodGet && r.Method != http.MethodHead:
		return write
	case path == "/healthz", path == "/readyz", isDashboardFile(path):
		return anyone
	}
	return read
}

func (set *settings) rightOf(r *http.Request) right {
	scheme, secret, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	hash, granted := sha256.Sum256([]byte(strings.TrimSpace(secret))), anyone
	for _, t := range set.tokens {
		if subtle.ConstantTimeCompare(hash[:], t.hash[:]) == 1 && strings.EqualFold(scheme, "Bearer") {
			granted = t.right
		}
	}
	return granted
}

// knownHost reports whether a request is addressed in a way that no web page
// can bring about by pointing a name of its own at this machine.
func (set *settings) knownHost(r *http.Request) bool {
	host := r.Host
	if h, _, err := net.SplitHostPort(host); err == nil {
		host = h
	}
	return host == "" || net.ParseIP(strings.Trim(host, "[]")) != nil || strings.EqualFold(host, "localhost") ||
		slices.ContainsFunc(set.Hosts, func(known string) bool { return strings.EqualFold(known, host) })
}

type refusal struct {
	status int
	reason string
}

// refusal returns nil if r may be served.
func (s *Server) refusal(r *http.Request, set *settings) *refusal {
	need := needs(r)
	switch {
	case need == anyone:
		return nil
	case need > read && s.crossOrigin.Check(r) != nil:
		return &refusal{http.StatusForbidden, "a web page may not make this request"}
	case set.tokens == nil:
		// A browser holds no token, and checks a certificate's name.
		if r.TLS != nil || (set.Insecure && need == read) || set.knownHost(r) {
			return nil
		}
		return &refusal{http.StatusForbidden, "unknown host name: add it to server.hosts, or set server.tokens"}
	}
	granted, status := set.rightOf(r), http.StatusForbidden
	if granted >= need {
		return nil
	}
	if granted == anyone {
		status = http.StatusUnauthorized
	}
	return &refusal{status, "this needs the " + need.String() + " token"}
}
