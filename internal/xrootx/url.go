package xrootx

import (
	"cmp"
	"net"
	"net/url"
	"path"
	"strings"
)

// IsScheme reports whether a URL's scheme is one of the protocol's.
func IsScheme(scheme string) bool {
	return scheme == "root" || scheme == "roots" || scheme == "xroot" || scheme == "xroots"
}

// Place returns u's host and port, and its path with one slash before it and none after.
func Place(u *url.URL) (address, dir string) {
	port := cmp.Or(u.Port(), map[string]string{"http": "80", "https": "443"}[u.Scheme], DefaultPort)
	return net.JoinHostPort(strings.ToLower(u.Hostname()), port), path.Clean("/" + u.Path)
}
