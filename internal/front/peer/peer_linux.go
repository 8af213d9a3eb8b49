package peer

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// find returns the socket that is bound to local and connected to remote. A look-up by
// sock_diag takes the same time however many sockets there are, but gVisor has only the tables.
func find(local, remote netip.AddrPort) (socket, error) {
	if s, err := askNetlink(local, remote); err == nil {
		return s, nil
	}
	return readTables(local, remote)
}

// These are the structures of sock_diag(7).
type (
	socketID struct {
		Ports         [4]byte // in network order, the local one first
		Local, Remote [16]byte
		Interface     uint32
		Cookie        uint64
	}
	diagRequest struct {
		unix.NlMsghdr
		Family, Protocol uint8
		_                [2]byte
		States           uint32
		ID               socketID
	}
	diagReply struct {
		unix.NlMsghdr
		_          [4]byte
		ID         socketID
		_          [3]uint32
		UID, Inode uint32
	}
)

func askNetlink(local, remote netip.AddrPort) (socket, error) {
	request := diagRequest{Family: unix.AF_INET6, Protocol: unix.IPPROTO_TCP, States: ^uint32(0), ID: socketID{Cookie: ^uint64(0)}}
	request.NlMsghdr = unix.NlMsghdr{Len: uint32(binary.Size(request)), Type: unix.SOCK_DIAG_BY_FAMILY, Flags: unix.NLM_F_REQUEST}
	if local.Addr().Is4() {
		request.Family = unix.AF_INET
	}
	binary.BigEndian.PutUint32(request.ID.Ports[:], uint32(local.Port())<<16|uint32(remote.Port()))
	copy(request.ID.Local[:], local.Addr().AsSlice())
	copy(request.ID.Remote[:], remote.Addr().AsSlice())
	message, _ := binary.Append(nil, binary.NativeEndian, request)

	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_SOCK_DIAG)
	if err != nil {
		return socket{}, err
	}
	defer unix.Close(fd)
	if err := unix.Sendto(fd, message, 0, &unix.SockaddrNetlink{Family: unix.AF_NETLINK}); err != nil {
		return socket{}, err
	}
	buf := make([]byte, 512)
	n, from, err := unix.Recvfrom(fd, buf, 0) // the kernel has answered during the send
	if err != nil {
		return socket{}, err
	}
	var reply diagReply
	_, err = binary.Decode(buf[:n], binary.NativeEndian, &reply)
	sender, _ := from.(*unix.SockaddrNetlink)
	// If there is no such connection, the answer may be of a socket that listens on its port.
	if err != nil || sender == nil || sender.Pid != 0 || reply.Type != unix.SOCK_DIAG_BY_FAMILY || reply.ID.Ports != request.ID.Ports {
		return socket{}, ErrUnknown
	}
	return socket{reply.UID, uint64(reply.Inode)}, nil
}

func readTables(local, remote netip.AddrPort) (s socket, err error) {
	if local.Addr().Is4() {
		s, err = readTable("/proc/self/net/tcp", spell(local.Addr().AsSlice(), local.Port()), spell(remote.Addr().AsSlice(), remote.Port()))
		if !errors.Is(err, ErrUnknown) {
			return s, err
		}
	}
	// An IPv6 socket may have an IPv4 connection.
	from, to := local.Addr().As16(), remote.Addr().As16()
	return readTable("/proc/self/net/tcp6", spell(from[:], local.Port()), spell(to[:], remote.Port()))
}

// spell writes an address as the tables do: in words of the machine's byte order.
func spell(ip []byte, port uint16) string {
	var text []byte
	for word := range slices.Chunk(ip, 4) {
		text = fmt.Appendf(text, "%08X", binary.NativeEndian.Uint32(word))
	}
	return fmt.Sprintf("%s:%04X", text, port)
}

func readTable(path, local, remote string) (socket, error) {
	f, err := os.Open(path)
	if err != nil {
		return socket{}, err
	}
	defer f.Close()
	for lines := bufio.NewScanner(f); lines.Scan(); {
		if fields := strings.Fields(lines.Text()); len(fields) > 9 && fields[1] == local && fields[2] == remote {
			uid, uidErr := strconv.ParseUint(fields[7], 10, 32)
			inode, inodeErr := strconv.ParseUint(fields[9], 10, 64)
			return socket{uint32(uid), inode}, errors.Join(uidErr, inodeErr)
		}
	}
	return socket{}, ErrUnknown
}
