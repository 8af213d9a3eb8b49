package upload

import (
	"context"
	"errors"
	"io"
	"sync"
	"time"

	"github.com/tiercache/tiercache/internal/engine/retry"
	"github.com/tiercache/tiercache/tiers"
)

// slowestOrigin is the speed, in bytes a second, at which an origin is given
// time to digest what it has been sent.
const slowestOrigin = 10 << 20

// send repeats a request that makes the origin store size bytes. body may be
// nil. An attempt may take as long as its body keeps moving.
func (up *upload) send(ctx context.Context, body *io.SectionReader, size int64, attempt func(context.Context, *io.SectionReader) error) error {
	cfg := up.Origin.Config()
	timeout := min(time.Duration(cfg.Timeout), 1000*time.Hour) + time.Duration(size/slowestOrigin)*time.Second
	backoff := retry.Start(cfg, up.Counters)
	for tries := 0; ; tries++ {
		if _, isFile := up.src.(*tiers.Staging); isFile && body != nil { // a commit does not queue behind files
			waited, err := up.u.Admission.PaceUpload(ctx, body.Size())
			if err != nil {
				return err
			}
			backoff.Exclude(waited)
		}
		actx, cancel := context.WithCancelCause(ctx)
		w := &watched{timeout: timeout, watchdog: time.AfterFunc(timeout, func() { cancel(retry.Stalled(timeout)) })}
		var watchedBody *io.SectionReader
		if body != nil {
			src, off, n := body.Outer()
			w.src, watchedBody = src, io.NewSectionReader(w, off, n)
		}
		began := time.Now()
		err := attempt(up.Counters.CountCall(actx), watchedBody)
		if err != nil && actx.Err() != nil {
			err = context.Cause(actx)
		}
		rot := w.stop()
		cancel(nil)
		if err != nil && rot != nil {
			return rot // the store's account of it would be retried
		}
		if err == nil {
			if body != nil {
				up.Counters.UploadedBytes.Add(body.Size())
			}
			return nil
		}
		if tries == 0 {
			backoff.Exclude(time.Since(began)) // so a long upload gets a second chance
		}
		if err := backoff.Failed(ctx, err); err != nil {
			return err
		}
	}
}

// watched holds off a watchdog for as long as it is being read.
type watched struct {
	src     io.ReaderAt
	timeout time.Duration

	mu       sync.Mutex
	watchdog *time.Timer // nil once stopped; a transport may read on after its request
	rot      error
}

func (w *watched) ReadAt(p []byte, off int64) (int, error) {
	w.mu.Lock()
	if w.watchdog != nil {
		w.watchdog.Reset(w.timeout)
	}
	w.mu.Unlock()
	n, err := w.src.ReadAt(p, off)
	if errors.Is(err, tiers.ErrCorrupt) {
		w.mu.Lock()
		w.rot = err
		w.mu.Unlock()
	}
	return n, err
}

// stop returns the error of a read that found the staged file damaged, or nil.
func (w *watched) stop() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.watchdog.Stop()
	w.watchdog = nil
	return w.rot
}
