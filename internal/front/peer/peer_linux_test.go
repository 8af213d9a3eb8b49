package peer

import (
	"errors"
	"net"
	"os"
	"testing"

	kit "github.com/tiercache/tiercache/internal/testkit"
)

func TestTheOwnerIsKnownOnlyWhileItsEndIsOpen(t *testing.T) {
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	kit.Check(t, err)
	defer ln.Close()
	client, err := net.Dial("tcp", ln.Addr().String())
	kit.Check(t, err)
	server, err := ln.Accept()
	kit.Check(t, err)
	defer server.Close()

	if uid, err := UID(server); err != nil || int(uid) != os.Geteuid() {
		t.Errorf("got user %d, %v", uid, err)
	}
	theirs, ours := addressOf(server.RemoteAddr()), addressOf(server.LocalAddr())
	listed, err := readTables(theirs, ours)
	if err != nil || int(listed.uid) != os.Geteuid() || listed.inode == 0 {
		t.Errorf("the tables give %+v, %v", listed, err)
	}
	if asked, err := askNetlink(theirs, ours); err != nil {
		t.Log("there is no sock_diag here:", err)
	} else if asked != listed {
		t.Errorf("sock_diag gives %+v, and the tables %+v", asked, listed)
	}

	kit.Check(t, client.Close())
	if uid, err := UID(server); !errors.Is(err, ErrUnknown) {
		t.Errorf("a client that has hung up is user %d, %v", uid, err)
	}
}
