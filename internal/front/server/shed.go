package server

import (
	"net/http"
	"strings"

	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/internal/front"
	"github.com/tiercache/tiercache/internal/front/web"
)

// cachedFor returns a test of whether all that r asks of a file is cached.
func cachedFor(r *http.Request) func(*engine.File) bool {
	return func(f *engine.File) bool { return r.Method == http.MethodHead || coversRanges(r, f) }
}

// shed redirects a read of uncached data to the origin if the node would rather
// not serve it, and reports whether it did.
func shed(w http.ResponseWriter, r *http.Request, t front.Target, set *front.Settings) bool {
	if r.Method != http.MethodGet {
		return false
	}
	url := t.Shed(r.Context(), set, false, cachedFor(r))
	if url != "" {
		w.Header().Set("Cache-Control", "no-store")
		w.Header().Set("Location", url)
		w.WriteHeader(http.StatusTemporaryRedirect)
	}
	return url != ""
}

// coversRanges reports whether all that r asks of f is cached. It takes a Range
// that it does not understand, or that may not apply, for the whole file.
func coversRanges(r *http.Request, f *engine.File) bool {
	ranges, ok := strings.CutPrefix(r.Header.Get("Range"), "bytes=")
	if !ok || r.Header.Get("If-Range") != "" {
		return f.Cached(0, f.Size())
	}
	for spec := range strings.SplitSeq(ranges, ",") {
		off, n, ok := web.ParseRange(strings.TrimSpace(spec), f.Size())
		if !ok {
			off, n = 0, f.Size()
		}
		if !f.Cached(off, n) {
			return false
		}
	}
	return true
}
