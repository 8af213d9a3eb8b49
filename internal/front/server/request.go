package server

import (
	"fmt"
	"io/fs"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/tiercache/tiercache/internal/front/web"
)

// selectors are the query parameters by which S3, GCS, Azure, Swift and code hosts
// name another version of an object, a part of it, or something about it.
var selectors = []string{
	"acl", "attributes", "comp", "generation", "ifgenerationmatch", "ifgenerationnotmatch", "legal-hold", "multipart-manifest",
	"part-number", "partnumber", "ref", "restore", "retention", "rev", "revision", "select", "snapshot", "tagging", "torrent",
	"upload_id", "uploadid", "uploads", "version-id", "version_id", "versionid", "versions",
}

// checkQuery refuses one that would have meant something else than the file. Any other is ignored.
func checkQuery(raw string) error {
	for pair := range strings.FieldsFuncSeq(raw, func(c rune) bool { return c == '&' || c == ';' }) {
		name, _, _ := strings.Cut(pair, "=")
		name, _ = url.QueryUnescape(name)
		if slices.Contains(selectors, strings.ToLower(name)) {
			return fmt.Errorf("%w: the query parameter %s is not supported: a name stands for the file's current version, whole", fs.ErrInvalid, name)
		}
	}
	return nil
}

// keepByteRanges drops a Range in any other unit, as RFC 9110 demands.
func keepByteRanges(r *http.Request) {
	switch unit, ranges, ok := strings.Cut(r.Header.Get("Range"), "="); {
	case !ok || unit == "bytes":
	case strings.EqualFold(strings.TrimSpace(unit), "bytes"):
		r.Header.Set("Range", "bytes="+ranges)
	default:
		r.Header.Del("Range")
	}
}

func onlyIfCached(r *http.Request) bool {
	_, ok := web.Directive(r, "only-if-cached")
	return ok
}
