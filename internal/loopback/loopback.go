// Package loopback tells which listeners need no guard.
package loopback

import "net"

// Is reports whether a host and port can be reached from this machine alone.
func Is(addr string) bool {
	host, _, _ := net.SplitHostPort(addr)
	ip := net.ParseIP(host)
	return host == "localhost" || (ip != nil && ip.IsLoopback())
}
