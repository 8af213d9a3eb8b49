package workingset

import (
	"context"
	"io"
	"log/slog"
	"sync/atomic"
	"time"

	pebblefs "github.com/cockroachdb/pebble/v2/vfs"

	"github.com/tiercache/tiercache/internal/vfs"
)

// patientFS repeats a failed write until it succeeds, so that pebble, for which
// most write errors are fatal, sees a full disk as a slow one.
type patientFS struct {
	pebblefs.FS
	faults *vfs.FS
	log    *slog.Logger

	// refusal is cancelled, with the cause, by a write that fails during the start. That write never returns.
	refusal context.Context
	refuse  context.CancelCauseFunc
	// started is set by endStart, or else by such a write.
	started, abandoned atomic.Bool
	waiting            atomic.Int32
}

func newPatientFS(base pebblefs.FS, faults *vfs.FS, log *slog.Logger) *patientFS {
	p := &patientFS{FS: unlocked{base}, faults: faults, log: log}
	p.refusal, p.refuse = context.WithCancelCause(context.Background())
	return p
}

// endStart has failed writes repeated from now on. It returns the error of one that has failed already.
func (p *patientFS) endStart() error {
	if p.started.Swap(true) {
		<-p.refusal.Done()
	}
	return context.Cause(p.refusal)
}

// abandon makes every write from now on fail to return, so that the directory
// can be given to another.
func (p *patientFS) abandon() { p.abandoned.Store(true) }

func (p *patientFS) retry(op func() error) error {
	for failed := false; ; time.Sleep(time.Second) {
		if p.abandoned.Load() {
			select {}
		}
		err := p.faults.Inject(vfs.OpIndex, "index")
		if err == nil {
			err = op()
		}
		switch {
		case err == nil:
			if failed && p.waiting.Add(-1) == 0 {
				p.log.Info("the index can be written again")
			}
			return nil
		case !p.started.Swap(true):
			p.abandon()
			p.refuse(err)
			select {}
		case !failed:
			failed = true
			if p.waiting.Add(1) == 1 {
				p.log.Warn("cannot write the index; will keep trying", "error", err, "remedy", "free space on its disk")
			}
		}
	}
}

// unlocked takes no lock: the Index holds its own, which it can give up even when
// pebble cannot be closed.
type unlocked struct{ pebblefs.FS }

func (unlocked) Lock(string) (io.Closer, error) { return io.NopCloser(nil), nil }

func (p *patientFS) wrap(open func() (pebblefs.File, error)) (pebblefs.File, error) {
	f := &patientFile{fs: p}
	if err := p.retry(func() (err error) {
		f.File, err = open()
		return err
	}); err != nil {
		return nil, err
	}
	return f, nil
}

func (p *patientFS) Create(name string, c pebblefs.DiskWriteCategory) (pebblefs.File, error) {
	return p.wrap(func() (pebblefs.File, error) { return p.FS.Create(name, c) })
}

// ReuseForWrite starts afresh, so that old logs do not keep their space.
func (p *patientFS) ReuseForWrite(oldname, newname string, c pebblefs.DiskWriteCategory) (pebblefs.File, error) {
	_ = p.Remove(oldname)
	return p.Create(newname, c)
}

func (p *patientFS) OpenDir(name string) (pebblefs.File, error) {
	return p.wrap(func() (pebblefs.File, error) { return p.FS.OpenDir(name) })
}

func (p *patientFS) Rename(oldname, newname string) error {
	return p.retry(func() error { return p.FS.Rename(oldname, newname) })
}

func (p *patientFS) Unwrap() pebblefs.FS { return p.FS }

type patientFile struct {
	pebblefs.File
	fs *patientFS
}

func (f *patientFile) Write(b []byte) (n int, err error) {
	err = f.fs.retry(func() error {
		m, err := f.File.Write(b[n:])
		n += m
		return err
	})
	return n, err
}

func (f *patientFile) Sync() error     { return f.fs.retry(f.File.Sync) }
func (f *patientFile) SyncData() error { return f.fs.retry(f.File.SyncData) }

// SyncTo and Preallocate are only hints.
func (f *patientFile) SyncTo(int64) (bool, error)     { return false, nil }
func (f *patientFile) Preallocate(int64, int64) error { return nil }
