package httpstore

import (
	"cmp"
	"net/url"
	"strings"
)

// url returns the address of p, a path below the base. Of p it escapes all that any server
// gives a meaning, such as ; and +. The base keeps the escapes that were written in it.
func (s *Store) url(p string) string {
	u := *s.base
	written := cmp.Or(u.RawPath, u.EscapedPath())
	u.RawPath = escape(strings.TrimSuffix(written, "/"), "%!$&'()*,;=:@") + "/" + escape(p, "")
	u.Path, _ = url.PathUnescape(u.RawPath)
	return u.String()
}

// escape leaves alone slashes, the characters that are never reserved, and those in keep.
func escape(p, keep string) string {
	const hex = "0123456789ABCDEF"
	var out strings.Builder
	for _, c := range []byte(p) {
		if 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9' || strings.IndexByte("/-._~"+keep, c) >= 0 {
			out.WriteByte(c)
		} else {
			out.Write([]byte{'%', hex[c>>4], hex[c&15]})
		}
	}
	return out.String()
}
