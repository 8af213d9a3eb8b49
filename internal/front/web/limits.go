package web

import (
	"net/http"
	"time"

	"github.com/tiercache/tiercache/internal/front"
)

// The limits that have no key. docs/http-and-commands.md states them.
const (
	// MaxPath bounds the length of a request's path.
	MaxPath   = 4096
	maxHeader = 32 << 10

	headerTimeout = 10 * time.Second
	idleTimeout   = 2 * time.Minute
)

// ClaimOf returns that of r, a request for origin/key. t is that file, or empty.
func ClaimOf(r *http.Request, path string, t front.Target) front.Claim {
	reads := r.Method == http.MethodGet || r.Method == http.MethodHead
	return front.NewClaim(front.ConnOf(r.Context()), path, reads && t.Has(CachedFor(r)))
}
