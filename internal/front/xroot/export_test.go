package xroot

import "net"

// ServeConn serves a connection that no listener has made.
func (s *Server) ServeConn(socket net.Conn) { s.serve(s.node.NewConn(socket, true)) }
