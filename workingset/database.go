package workingset

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2"
	pebblefs "github.com/cockroachdb/pebble/v2/vfs"

	"github.com/tiercache/tiercache/internal/vfs"
)

// A database is one opening of pebble.
type database struct {
	dir    string
	base   pebblefs.FS
	faults *vfs.FS
	log    *slog.Logger

	db       *pebble.DB // replaced only by whoever holds calls alone
	fs       atomic.Pointer[patientFS]
	readOnly atomic.Bool
	summary  Summary // as it was at the start

	// fatal is cancelled, with the cause, when pebble gives up.
	fatal context.Context
	abort context.CancelCauseFunc
	// damage is the first error that pebble reported and went on from.
	damage atomic.Pointer[error]
	// calls is held shared by each call, and alone to close db.
	calls  sync.RWMutex
	closed bool
}

// damaged closes the database, which would otherwise repeat a failing compaction without pause.
func (d *database) damaged(err error) {
	if d.damage.CompareAndSwap(nil, &err) {
		go func() { _ = d.close() }()
	}
}

// broken returns why the database is of no more use, or nil.
func (d *database) broken() error {
	cause := context.Cause(d.fatal)
	if damage := d.damage.Load(); damage != nil {
		cause = *damage
	}
	if cause == nil || errors.Is(cause, ErrAbandoned) {
		return cause
	}
	return fmt.Errorf("%w: %s", ErrDamaged, cause.Error())
}

func (d *database) call(op func() error) error {
	d.calls.RLock()
	defer d.calls.RUnlock()
	if err := d.broken(); err != nil {
		return err
	}
	if d.closed {
		return fs.ErrClosed
	}
	if err := d.guard(op); d.broken() == nil {
		return err
	}
	return d.broken()
}

// guard runs op, or stops waiting for it when pebble gives up.
func (d *database) guard(op func() error) error {
	done := make(chan error, 1)
	go func() {
		defer func() {
			if p := recover(); p != nil {
				d.abort(fmt.Errorf("%v", p))
			}
		}()
		done <- op()
	}()
	select {
	case err := <-done:
		return err
	case <-d.fatal.Done():
		return d.broken()
	}
}

func (d *database) abandon() {
	if fsys := d.fs.Load(); fsys != nil && fsys.waiting.Load() > 0 {
		fsys.abandon()
		d.abort(ErrAbandoned)
	}
}

func (d *database) close() (err error) {
	stuck := time.AfterFunc(2*time.Second, d.abandon)
	defer stuck.Stop()
	d.calls.Lock()
	defer d.calls.Unlock()
	if !d.closed && d.fatal.Err() == nil && d.db != nil {
		err = d.guard(d.db.Close)
	}
	d.closed = true
	if fsys := d.fs.Load(); fsys != nil {
		fsys.abandon()
	}
	return err
}

type logger struct {
	log  *slog.Logger
	fail context.CancelCauseFunc
}

func (logger) Infof(string, ...any) {}

func (l logger) Errorf(format string, args ...any) {
	l.log.Debug("pebble: " + fmt.Sprintf(format, args...))
}

func (l logger) Fatalf(format string, args ...any) {
	l.fail(fmt.Errorf(format, args...))
	select {} // pebble does not expect to go on
}
