package workingset

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"

	"github.com/cockroachdb/pebble/v2"
	pebblefs "github.com/cockroachdb/pebble/v2/vfs"

	"github.com/tiercache/tiercache/internal/vfs"
)

var errNoWrites = errors.New("its disk takes no writes")

// openDatabase opens the one in dir. If its disk takes no writes, it is opened for reading; see [database.resume].
func openDatabase(dir string, base pebblefs.FS, faults *vfs.FS, log *slog.Logger) (*database, error) {
	d := &database{dir: dir, base: base, faults: faults, log: log}
	d.fatal, d.abort = context.WithCancelCause(context.Background())
	err := d.call(d.open)
	if err == nil {
		d.summary, err = d.readSummary()
	}
	if err != nil {
		_ = d.close()
		return nil, err
	}
	return d, nil
}

func (d *database) open() error {
	err := d.start(false)
	if errors.Is(err, errNoWrites) && !errors.Is(err, fs.ErrPermission) && d.start(true) == nil {
		return nil
	}
	return err
}

// start opens pebble. That would repeat a failed write without pause, so the first
// one ends the attempt, which is left as a crash would leave it.
func (d *database) start(readOnly bool) error {
	fsys := newPatientFS(d.base, d.faults, d.log)
	opts := &pebble.Options{
		FS:                 fsys,
		ReadOnly:           readOnly,
		Logger:             logger{d.log, d.abort},
		FormatMajorVersion: pebble.FormatValueSeparation, // fixed, so that a newer pebble changes no format
		CacheSize:          8 << 20,
		MemTableSize:       4 << 20,
		MaxOpenFiles:       64,
		EventListener: &pebble.EventListener{
			DataCorruption:  func(info pebble.DataCorruptionInfo) { d.damaged(info.Details) },
			BackgroundError: d.damaged,
		},
	}
	if readOnly {
		opts.FS = unlocked{d.base}
	}
	var db *pebble.DB
	opened := make(chan error, 1)
	go func() {
		opened <- d.guard(func() (err error) {
			db, err = pebble.Open(d.dir, opts)
			return err
		})
	}()
	var err error
	select {
	case err = <-opened:
	case <-fsys.refusal.Done():
	}
	if cause := fsys.endStart(); cause != nil {
		return fmt.Errorf("%w: %w", errNoWrites, cause)
	}
	if err == nil {
		d.db = db
		d.fs.Store(fsys)
		d.readOnly.Store(readOnly)
	}
	return err
}

// resume opens d, which is read-only, for writing, if its disk has room now and no call is under way.
func (d *database) resume() {
	if !d.hasRoom() || !d.calls.TryLock() {
		return
	}
	defer d.calls.Unlock()
	if d.closed || d.broken() != nil {
		return
	}
	_ = d.guard(d.db.Close)
	d.db = nil
	if err := d.guard(d.open); err != nil {
		d.abort(err)
	}
}

// hasRoom reports whether the disk takes as much as pebble writes at a start: about the size of its logs and its manifest.
func (d *database) hasRoom() bool {
	need := int64(256 << 10)
	entries, _ := os.ReadDir(d.dir)
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil && filepath.Ext(entry.Name()) != ".sst" {
			need += info.Size()
		}
	}
	trial := filepath.Join(d.dir, "temporary.room")
	defer os.Remove(trial)
	f, err := os.Create(trial)
	if err != nil {
		return false
	}
	_, err = io.CopyN(f, rand.Reader, need) // which no file system can compress
	return errors.Join(err, f.Close(), d.faults.Inject(vfs.OpIndex, "index")) == nil
}
