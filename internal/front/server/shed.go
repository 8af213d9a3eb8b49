package server

import (
	"net/http"
	"slices"
	"strings"

	"github.com/tiercache/tiercache"
)

// cached returns the file, open, if all that r asks of it is cached.
func cached(r *http.Request, shard *tiercache.Shard, name string) *tiercache.File {
	f, err := shard.OpenCached(name)
	if err != nil {
		return nil
	}
	if r.Method == http.MethodHead || coversRanges(r, f) {
		return f
	}
	_ = f.Close()
	return nil
}

// shed redirects a read of uncached data to the origin if the node would rather
// not serve it, and reports whether it did.
func shed(w http.ResponseWriter, r *http.Request, shard *tiercache.Shard, name string, set *settings) bool {
	if r.Method != http.MethodGet {
		return false
	}
	if f := cached(r, shard, name); f != nil {
		_ = f.Close()
		return false
	}
	url := shard.RedirectURL(r.Context(), name, len(set.slots) == cap(set.slots))
	if url != "" {
		w.Header().Set("Cache-Control", "no-store")
		w.Header().Set("Location", url)
		w.WriteHeader(http.StatusTemporaryRedirect)
	}
	return url != ""
}

func onlyIfCached(r *http.Request) bool {
	return slices.ContainsFunc(r.Header["Cache-Control"], func(v string) bool { return strings.Contains(strings.ToLower(v), "only-if-cached") })
}
