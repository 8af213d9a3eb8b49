package mount

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
)

var errInterrupted = errors.New("interrupted")

const (
	signalsEvery = 50 * time.Millisecond
	// blindGrace is how long a request goes on after a signal, if there is no telling which it was.
	blindGrace = time.Second
	// readPatience is how long a read goes on before its caller is watched. The kernel
	// reads ahead in the background, and says nothing of a signal to one who waits for that.
	readPatience = time.Second

	// A signal that kills shows as SIGKILL, whichever it was.
	stopsRead = 1<<(syscall.SIGKILL-1) | 1<<(syscall.SIGINT-1) | 1<<(syscall.SIGTERM-1) | 1<<(syscall.SIGQUIT-1)
	// A read may be for a mapping, where a failure is SIGBUS, so it sits these out.
	stopsOthers = stopsRead | 1<<(syscall.SIGHUP-1) | 1<<(syscall.SIGALRM-1)
)

// interruptible returns a child of ctx that ends when the request's caller is told to stop.
// The kernel's own ends at any signal, even Go's for preemption, and few programs expect
// EINTR from a file. The kernel says so only once, so from then on the caller is watched.
func interruptible(ctx, request context.Context) (context.Context, context.CancelFunc) {
	return watchCaller(ctx, request, stopsOthers, nil)
}

func interruptibleRead(ctx, request context.Context) (context.Context, context.CancelFunc) {
	return watchCaller(ctx, request, stopsRead, time.After(readPatience))
}

func watchCaller(ctx, request context.Context, signals uint64, late <-chan time.Time) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancelCause(ctx)
	caller, _ := fuse.FromContext(request)
	pid, signalled := caller.Pid, request.Done()
	go func() {
		var told bool
		select {
		case <-signalled:
			told = true
		case <-late:
		case <-ctx.Done():
		}
		for since := time.Now(); ctx.Err() == nil; time.Sleep(signalsEvery) {
			if pending, known := pendingSignals(pid); pending&signals != 0 || (told && !known && time.Since(since) >= blindGrace) {
				cancel(errInterrupted)
			}
		}
	}()
	return ctx, func() { cancel(nil) }
}

// pendingSignals returns those that a thread has yet to take, as Linux shows them.
func pendingSignals(thread uint32) (pending uint64, known bool) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", thread))
	mask := func(field string) uint64 {
		_, rest, _ := strings.Cut(string(status), "\n"+field+":\t")
		value, _, _ := strings.Cut(rest, "\n")
		bits, _ := strconv.ParseUint(value, 16, 64)
		return bits
	}
	return (mask("SigPnd") | mask("ShdPnd")) &^ mask("SigBlk"), err == nil
}
