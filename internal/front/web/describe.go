package web

import (
	"cmp"
	"fmt"
	"mime"
	"net/http"
	"path"
	"strings"
	"time"

	"github.com/tiercache/tiercache/internal/httpx"
	"github.com/tiercache/tiercache/remote"
)

var sandbox, nosniff, byteRanges = []string{"sandbox"}, []string{"nosniff"}, []string{"bytes"}

// Inert marks a reply that may be a web page, which must not run with the rights of this host.
func Inert(h http.Header) {
	h["Content-Security-Policy"], h["X-Content-Type-Options"] = sandbox, nosniff
}

// Describe sets the headers that follow from a file's version.
func Describe(h http.Header, obj remote.Object) {
	Inert(h)
	h["Accept-Ranges"] = byteRanges
	h.Set("Content-Type", cmp.Or(obj.ContentType, mime.TypeByExtension(path.Ext(obj.Key)), "application/octet-stream"))
	if obj.ContentEncoding != "" {
		h.Set("Content-Encoding", obj.ContentEncoding)
	}
	for name, value := range obj.Header.All() {
		if name != "Age" && name != "Date" { // this reply has its own
			h[name] = []string{value}
		}
	}
	if obj.OpaqueETag && !httpx.OpaqueETag(h) {
		h.Set(httpx.OpaqueETagField, "true")
	}
	if etag := ETag(obj); etag != "" {
		h.Set("ETag", etag)
	}
	if !obj.ModTime.IsZero() && !obj.ModTime.Equal(time.Unix(0, 0)) {
		h.Set("Last-Modified", obj.ModTime.UTC().Format(http.TimeFormat))
	}
}

// ETag returns the origin's, or else one made of time and size, or "". A change time is part of it,
// since a client must be able to tell the same versions apart as the cache can.
func ETag(obj remote.Object) string {
	etag := obj.ETag
	switch {
	case strings.HasSuffix(etag, `"`):
	case etag != "":
		etag = `"` + etag + `"`
	case !obj.ModTime.IsZero() && !obj.Volatile:
		etag = fmt.Sprintf(`"%x-%x"`, obj.ModTime.UnixNano(), obj.Size)
	}
	if etag == "" || obj.ChangeTime.IsZero() {
		return etag
	}
	return fmt.Sprintf(`%s-%x"`, strings.TrimSuffix(etag, `"`), obj.ChangeTime.UnixNano())
}
