package server

import (
	"math"
	"net/http"
	"slices"
	"strconv"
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

// coversRanges takes a Range that it does not understand, or that may not apply, for the whole file.
func coversRanges(r *http.Request, f *tiercache.File) bool {
	ranges, ok := strings.CutPrefix(r.Header.Get("Range"), "bytes=")
	if !ok || r.Header.Get("If-Range") != "" {
		return f.Cached(0, f.Size())
	}
	for spec := range strings.SplitSeq(ranges, ",") {
		first, last, _ := strings.Cut(strings.TrimSpace(spec), "-")
		from, fromErr := strconv.ParseUint(first, 10, 62)
		to, toErr := strconv.ParseUint(last, 10, 62)
		off, n := int64(0), int64(math.MaxInt64)
		switch {
		case fromErr == nil && toErr == nil:
			off, n = int64(from), int64(to)-int64(from)+1
		case fromErr == nil:
			off = int64(from)
		case first == "" && toErr == nil:
			off = f.Size() - int64(to)
		}
		if !f.Cached(off, n) {
			return false
		}
	}
	return true
}

// shed redirects a read of uncached data to the origin if the node would rather
// not serve it, and reports whether it did.
func shed(w http.ResponseWriter, r *http.Request, shard *tiercache.Shard, name string, set *settings) bool {
	if r.Method != http.MethodGet || !set.redirects[shard.Origin()] {
		return false
	}
	if f := cached(r, shard, name); f != nil {
		_ = f.Close()
		return false
	}
	url := shard.Redirect(r.Context(), name, len(set.slots) == cap(set.slots))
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
