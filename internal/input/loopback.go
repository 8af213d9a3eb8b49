package input

import (
	"net"
	"net/url"
)

// IsLoopback reports whether a host and port can be reached from this machine alone.
func IsLoopback(addr string) bool {
	host, _, _ := net.SplitHostPort(addr)
	ip := net.ParseIP(host)
	return host == "localhost" || (ip != nil && ip.IsLoopback())
}

// IsSecureURL reports whether text is a URL whose answers nobody on the network can forge.
func IsSecureURL(text string) bool {
	u, err := url.Parse(text)
	return err == nil && u.Hostname() != "" && (u.Scheme == "https" || (u.Scheme == "http" && IsLoopback(net.JoinHostPort(u.Hostname(), "80"))))
}
