package testkit

import (
	"bytes"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"
)

const secludedEnv = "TIERCACHE_SECLUDED"

func secluded() bool { return os.Getenv(secludedEnv) != "" }

// PublicDir returns a new directory that any user can reach and write, as a server that gives up root must.
func PublicDir(t testing.TB) string {
	dir, err := os.MkdirTemp("", "tiercache-")
	Check(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	Check(t, os.Chmod(dir, 0o777))
	return dir
}

// WriteSettled is [WriteFile] for a file that last changed at that Unix time.
func WriteSettled(t testing.TB, path string, data []byte, modified int64) {
	t.Helper()
	WriteFile(t, path, data)
	Check(t, os.Chtimes(path, time.Time{}, time.Unix(modified, 0)))
}

// An Xrootd is the configuration of a stock server, and of its cmsd. Both need [Seclude].
type Xrootd struct {
	// Address is that of the server.
	Address string
	dir     string
}

// NewXrootd returns one with those directives, beside its port and its own directories.
func NewXrootd(t testing.TB, directives string, args ...any) *Xrootd {
	t.Helper()
	if !secluded() {
		Lack(t, "xrootd listens on every interface, and a network namespace cannot be made")
	}
	x := &Xrootd{Address: FreeAddress(t), dir: PublicDir(t)}
	_, port, _ := net.SplitHostPort(x.Address)
	WriteFile(t, filepath.Join(x.dir, "config"), fmt.Appendf(nil, "if exec xrootd\nxrd.port %s\nfi\nall.adminpath %s\nall.pidpath %[2]s\n%s\n", port, x.dir, fmt.Sprintf(directives, args...)))
	return x
}

// Start starts program, which is xrootd or cmsd, and returns a function that kills it.
func (x *Xrootd) Start(t testing.TB, program string) (kill func()) {
	t.Helper()
	cmd := exec.Command(Program(t, program, "apt-get install xrootd-server"), "-I", "v4", "-c", filepath.Join(x.dir, "config"),
		"-s", filepath.Join(x.dir, program+".own.pid")) // or it needs a file in /tmp, which another user may have
	cmd.Dir = x.dir
	if os.Getuid() == 0 {
		const nobody = 65534
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
	}
	var log bytes.Buffer
	cmd.Stdout, cmd.Stderr = &log, &log
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("%s said:\n%s", program, log.Bytes()[max(log.Len()-1000, 0):])
		}
	})
	kill = Start(t, cmd)
	if program == "xrootd" {
		Eventually(t, "xrootd to listen", func() bool { return Listening(x.Address) })
	}
	return kill
}

// StartXrootd starts a server that exports dir, and returns its address.
func StartXrootd(t testing.TB, dir, more string) string {
	t.Helper()
	x := NewXrootd(t, "all.export / r/o\noss.localroot %s\nxrootd.chksum adler32 crc32c md5\n%s", dir, more)
	x.Start(t, "xrootd")
	return x.Address
}
