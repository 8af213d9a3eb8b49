// Package peer asks the kernel which local user is at the other end of a TCP connection.
package peer

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
)

// ErrUnknown means that no process on this machine has the other end open.
var ErrUnknown = errors.New("the connection is not from a process on this machine")

// UID returns the user who owns the other end of conn.
func UID(conn net.Conn) (uint32, error) {
	theirs, ours := addressOf(conn.RemoteAddr()), addressOf(conn.LocalAddr())
	s, err := find(theirs, ours)
	if err == nil && s.inode == 0 { // a socket that has been closed shows as root's
		err = ErrUnknown
	}
	return s.uid, err
}

// A socket is what the kernel says of one.
type socket struct {
	uid   uint32
	inode uint64
}

func addressOf(addr net.Addr) netip.AddrPort {
	a := addr.(*net.TCPAddr).AddrPort()
	return netip.AddrPortFrom(a.Addr().Unmap().WithZone(""), a.Port())
}

// Check returns an error unless [UID] works on this system, for connections to that loopback address.
func Check(ip net.IP) error {
	ln, err := net.ListenTCP("tcp", &net.TCPAddr{IP: ip})
	if err != nil {
		return err
	}
	defer ln.Close()
	client, err := net.Dial("tcp", ln.Addr().String())
	if err != nil {
		return err
	}
	defer client.Close()
	server, err := ln.Accept()
	if err != nil {
		return err
	}
	defer server.Close()
	uid, err := UID(server)
	if err == nil && int(uid) != os.Geteuid() {
		err = fmt.Errorf("it takes a connection of user %d for one of user %d", os.Geteuid(), uid)
	}
	return err
}
