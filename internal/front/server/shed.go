package server

import (
	"net/http"

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/internal/front"
)

// cachedFor returns a test of whether all that r asks of a file is cached.
func cachedFor(r *http.Request) func(*tiercache.File) bool {
	return func(f *tiercache.File) bool { return r.Method == http.MethodHead || coversRanges(r, f) }
}

// shed redirects a read of uncached data to the origin if the node would rather
// not serve it, and reports whether it did.
func shed(w http.ResponseWriter, r *http.Request, t front.Target, set *front.Settings) bool {
	if r.Method != http.MethodGet {
		return false
	}
	url := t.Shed(r.Context(), set, cachedFor(r))
	if url != "" {
		w.Header().Set("Cache-Control", "no-store")
		w.Header().Set("Location", url)
		w.WriteHeader(http.StatusTemporaryRedirect)
	}
	return url != ""
}
