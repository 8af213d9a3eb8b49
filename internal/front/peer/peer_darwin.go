package peer

import (
	"errors"
	"net/netip"
)

func find(_, _ netip.AddrPort) (socket, error) { return socket{}, errors.ErrUnsupported }
