package iox

import (
	"sync/atomic"
	"time"
)

// Overdue counts the calls that were given up on and have yet to return, such as reads of a disk that hangs.
type Overdue struct{ calls atomic.Int32 }

// Any reports whether there is such a call.
func (o *Overdue) Any() bool { return o.calls.Load() > 0 }

// Run makes a call that cannot be interrupted in another goroutine, and reports whether it returned within
// patience. If it did not, it goes on, and the caller must leave alone what it uses.
func (o *Overdue) Run(patience time.Duration, call func()) (inTime bool) {
	done, abandoned := make(chan struct{}), make(chan struct{})
	go func() {
		call()
		select {
		case done <- struct{}{}:
		case <-abandoned:
			o.calls.Add(-1)
		}
	}()
	timer := time.NewTimer(patience)
	defer timer.Stop()
	select {
	case <-done:
		return true
	case <-timer.C:
		o.calls.Add(1)
		close(abandoned)
		return false
	}
}
