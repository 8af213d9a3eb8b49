package web

import (
	"errors"
	"net/http"
	"strconv"
	"strings"

	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/internal/engine/fetch"
)

// ParseRange returns the part of a file that spec, such as "0-99", stands for.
// n is 0 if that is none of it.
func ParseRange(spec string, size int64) (off, n int64, ok bool) {
	first, last, hasDash := strings.Cut(spec, "-")
	number := func(s string) (int64, bool) {
		// Some clients write "to the end" as a huge number. Any such is beyond every file.
		n, err := strconv.ParseUint(s, 10, 62)
		return int64(n), hasDash && (err == nil || (errors.Is(err, strconv.ErrRange) && strings.Trim(s, "0123456789") == ""))
	}
	if first == "" {
		n, ok = number(last)
		return max(size-n, 0), min(n, size), ok
	}
	end := size - 1
	if off, ok = number(first); ok && last != "" {
		end, ok = number(last)
		ok = ok && end >= off
	}
	return off, max(min(end+1, size)-off, 0), ok
}

// OneRange returns the bytes that a Range header asks for, if that is one range. n is
// 0 if the file has none of them. No header stands for the whole file.
func OneRange(header string, size int64) (off, n int64, ok bool) {
	if header == "" {
		return 0, size, true
	}
	spec, inBytes := strings.CutPrefix(header, "bytes=")
	off, n, ok = ParseRange(spec, size)
	return off, n, inBytes && ok
}

// oneRange is [OneRange] for a range that the file can satisfy.
func oneRange(header string, size int64) (off, n int64, ok bool) {
	off, n, ok = OneRange(header, size)
	return off, n, ok && (n > 0 || header == "")
}

// firstRead returns the bytes that r will be sent first, as far as that can be told without the file.
func firstRead(r *http.Request) fetch.FirstRead {
	const huge = 1 << 60
	for name := range r.Header {
		if strings.HasPrefix(name, "If-") && name != "If-Match" && name != "If-Unmodified-Since" { // which seldom fail
			return fetch.FirstRead{}
		}
	}
	header, _, _ := strings.Cut(r.Header.Get("Range"), ",")
	off, n, ok := oneRange(header, huge)
	if !ok {
		return fetch.FirstRead{}
	} else if strings.HasPrefix(header, "bytes=-") {
		off = -1
	}
	return fetch.FirstRead{Offset: off, Length: n}
}

// CoversRanges reports whether all that r asks of f is cached. It takes a Range
// that it does not understand, or that may not apply, for the whole file.
func CoversRanges(r *http.Request, f *engine.File) bool {
	ranges, ok := strings.CutPrefix(r.Header.Get("Range"), "bytes=")
	if !ok || r.Header.Get("If-Range") != "" {
		return f.Cached(0, f.Size())
	}
	for spec := range strings.SplitSeq(ranges, ",") {
		off, n, ok := ParseRange(strings.TrimSpace(spec), f.Size())
		if !ok {
			off, n = 0, f.Size()
		}
		if !f.Cached(off, n) {
			return false
		}
	}
	return true
}

// CachedFor returns a test of whether all that r, a GET or a HEAD, asks of a file is cached.
func CachedFor(r *http.Request) func(*engine.File) bool {
	return func(f *engine.File) bool { return r.Method == http.MethodHead || CoversRanges(r, f) }
}
