package main

import (
	"cmp"
	"context"
	"io"
	"log/syslog"
	"net"
	"os"
	"os/exec"
	"sync/atomic"
	"syscall"

	"golang.org/x/sys/unix"
)

// childEnv marks the process that goes on in the background. It has its parent's pipe at readyFD.
const (
	childEnv = "TIERCACHE_BACKGROUND_CHILD"
	readyFD  = 3
)

// background is how a mount leaves its terminal. Go cannot fork, so the command starts itself again.
type background struct {
	on      bool
	logFile string
}

func (b background) isParent() bool { return b.on && os.Getenv(childEnv) == "" }

// An exitCode is that of a child which has printed its own error.
type exitCode int

func (exitCode) Error() string { return "the mount did not start" }

// start runs the child, and returns when that is ready or has failed.
func (background) start(ctx context.Context) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	ready, childsEnd, err := os.Pipe()
	if err != nil {
		return err
	}
	defer ready.Close()
	child := exec.Command(self, commandLine()...)
	child.Env, child.Stderr, child.ExtraFiles = append(os.Environ(), childEnv+"=1"), os.Stderr, []*os.File{childsEnd}
	child.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	err = child.Start()
	_ = childsEnd.Close()
	if err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { _ = child.Process.Signal(syscall.SIGTERM) })()
	if n, _ := ready.Read(make([]byte, 1)); n == 1 {
		return nil
	}
	_ = child.Wait()
	return exitCode(max(child.ProcessState.ExitCode(), exitFailure))
}

// readiness returns what to call once the mount is up. Until then errors go to the terminal.
func (b background) readiness() (ready func(), err error) {
	var stderr, parent *os.File
	if b.on {
		syscall.CloseOnExec(readyFD)
		parent = os.NewFile(readyFD, "parent")
	}
	if b.on || b.logFile != "" {
		if stderr, err = os.OpenFile(cmp.Or(b.logFile, os.DevNull), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o640); err != nil {
			return nil, err
		}
	}
	return func() {
		if stderr != nil {
			_ = unix.Dup2(int(stderr.Fd()), 2) // or whoever reads the parent's output would wait for ours to end
		}
		if b.on && b.logFile == "" {
			if system, err := syslog.New(syslog.LOG_DAEMON|syslog.LOG_INFO, "tiercache"); err == nil {
				logOutput.system.Store(system)
			}
		}
		if parent != nil {
			_, _ = parent.Write([]byte{1})
			_ = parent.Close()
		}
		notifySystemd()
	}, nil
}

// notifySystemd tells a unit of Type=notify that it has started.
func notifySystemd() {
	socket := os.Getenv("NOTIFY_SOCKET")
	if socket == "" {
		return
	}
	if conn, err := net.Dial("unixgram", socket); err == nil {
		_, _ = io.WriteString(conn, "READY=1")
		_ = conn.Close()
	}
}

// logOutput is standard error, until it is given the system's log.
var logOutput switchedLog

type switchedLog struct{ system atomic.Pointer[syslog.Writer] }

func (l *switchedLog) Write(line []byte) (int, error) {
	if system := l.system.Load(); system != nil {
		return system.Write(line)
	}
	return os.Stderr.Write(line)
}
