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
)

// A database is one opening of pebble.
type database struct {
	fs      *patientFS
	db      *pebble.DB
	summary Summary // as it was at the start

	// fatal is cancelled, with the cause, when pebble gives up.
	fatal context.Context
	abort context.CancelCauseFunc
	// damage is the first error that pebble reported and went on from.
	damage atomic.Pointer[error]
	// calls is held shared by each call, and alone to close db.
	calls  sync.RWMutex
	closed bool
}

func openDatabase(dir string, fsys *patientFS, log *slog.Logger) (*database, error) {
	d := &database{fs: fsys}
	d.fatal, d.abort = context.WithCancelCause(context.Background())
	opts := &pebble.Options{
		FS:                 d.fs,
		Logger:             logger{log, d.abort},
		FormatMajorVersion: pebble.FormatValueSeparation, // fixed, so that a newer pebble changes no format
		CacheSize:          8 << 20,
		MemTableSize:       4 << 20,
		MaxOpenFiles:       64,
		EventListener: &pebble.EventListener{
			DataCorruption:  func(info pebble.DataCorruptionInfo) { d.damaged(info.Details) },
			BackgroundError: d.damaged,
		},
	}
	err := d.call(func() (err error) {
		d.db, err = pebble.Open(dir, opts)
		return err
	})
	if err == nil {
		d.summary, err = d.readSummary()
	}
	if err != nil {
		_ = d.close()
		return nil, err
	}
	d.fs.bePatient()
	return d, nil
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
	if cause == nil {
		return nil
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
	if d.fs.waiting.Load() > 0 {
		d.fs.abandon()
		d.abort(errors.New("its disk took no writes"))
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
	d.fs.abandon()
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
