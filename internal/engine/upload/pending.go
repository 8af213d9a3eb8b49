package upload

import (
	"context"
	"fmt"
	"io/fs"
	"sync"
	"time"

	"github.com/tiercache/tiercache/internal/engine/origin"
	"github.com/tiercache/tiercache/internal/engine/retry"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
	"github.com/tiercache/tiercache/workingset"
)

const (
	// maxPending bounds the files that wait for upload, each of which has a descriptor.
	maxPending = 1024
	// pendingWorkers is how many of them are sent at once.
	pendingWorkers = 32
	// retryPendingAfter is the pause after an upload has run out of its own retries.
	retryPendingAfter = time.Second
)

// A backlog is the files of a node that are closed, and not yet at their origins.
type backlog struct {
	workers chan struct{} // has a token for each that is being sent

	mu           sync.Mutex
	files, bytes int64
	shrunk       chan struct{} // closed and replaced whenever one leaves
}

func (b *backlog) init() {
	b.workers, b.shrunk = make(chan struct{}, pendingWorkers), make(chan struct{})
}

// add counts a file of t's shard in, or with a sign of -1 out.
func (b *backlog) add(t Target, sign, size int64) {
	t.Counters.Commits.PendingFiles.Add(sign)
	t.Counters.Commits.PendingBytes.Add(sign * size)
	b.mu.Lock()
	defer b.mu.Unlock()
	b.files, b.bytes = b.files+sign, b.bytes+sign*size
	if sign < 0 {
		close(b.shrunk)
		b.shrunk = make(chan struct{})
	}
}

// AwaitBacklog returns once few enough files wait for upload that another may be begun.
func (u *Uploader) AwaitBacklog(ctx context.Context) error {
	for b := &u.backlog; ; {
		limit := u.Admission.Config().Admission.UploadBacklog.Of(u.Table.Space(tiers.Tier2).Capacity)
		b.mu.Lock()
		full, shrunk := b.files >= maxPending || (b.files > 0 && b.bytes >= limit), b.shrunk
		b.mu.Unlock()
		if !full {
			return nil
		}
		select {
		case <-shrunk:
		case <-ctx.Done():
			return fmt.Errorf("too many files wait for upload; see admission.upload_backlog: %w", context.Cause(ctx))
		}
	}
}

// A Pending is a closed file that is uploaded in the background, for as long as that takes.
// Meanwhile it is in the table like any other, and its misses are read from its staging file.
type Pending struct {
	w     *Writer
	entry *tiers.Entry  // it has a handle on this until done
	hurry chan struct{} // has a token while a caller wants the next try now
	done  chan struct{}

	mu      sync.Mutex
	version remote.Object // has no marks until the upload has succeeded
	err     error         // of the last try
	tried   chan struct{} // closed and replaced after each try that fails
}

// CloseBehind ends the writing of a file whose key is never used twice, and begins its upload.
func (w *Writer) CloseBehind() (*Pending, error) {
	_, leave, err := w.u.Enter(context.Background())
	if err != nil {
		return nil, err
	}
	if !w.advance(sealed) {
		leave()
		return nil, fs.ErrClosed
	}
	t := w.up.Target
	p := &Pending{w: w, hurry: make(chan struct{}, 1), done: make(chan struct{}), tried: make(chan struct{})}
	p.version = remote.Object{Key: t.Key, Size: w.Size()}
	p.entry = t.Origin.Entry(p.version, t.Counters)
	unstage := t.Origin.Stage(t.Key, stagedFile{p})
	w.u.backlog.add(t, 1, w.Size())
	go func() {
		defer leave()
		defer close(p.done)
		defer w.u.backlog.add(t, -1, w.Size())
		defer p.entry.Close()
		defer unstage()
		p.run()
	}()
	return p, nil
}

func (p *Pending) run() {
	for warned := false; ; warned = true {
		version, err := p.try()
		aborted := err != nil && p.w.ctx.Err() != nil
		p.mu.Lock()
		p.err = err
		if err == nil {
			p.version = workingset.Portable(version)
		} else {
			close(p.tried)
			p.tried = make(chan struct{})
		}
		p.mu.Unlock()
		if err == nil || aborted {
			_ = p.w.Abort()
			return
		}
		if !warned {
			p.w.u.Logger.Warn("cannot upload a file; it stays on this node, and will be tried again", "file", p.w.up.name().String(), "error", err)
		}
		pause := retryPendingAfter
		if retry.Final(err) {
			pause = time.Minute
		}
		select {
		case <-time.After(pause):
		case <-p.hurry:
		case <-p.w.ctx.Done():
		}
	}
}

func (p *Pending) try() (remote.Object, error) {
	ctx, workers := p.w.ctx, p.w.u.backlog.workers
	select {
	case workers <- struct{}{}:
		defer func() { <-workers }()
	case <-ctx.Done():
		return remote.Object{}, context.Cause(ctx)
	}
	if err := context.Cause(ctx); err != nil {
		return remote.Object{}, err
	}
	version, err := p.w.store(remote.WithCreation(context.Background(), remote.Strict))
	version.Key = p.w.up.Key
	return version, err
}

// Version returns the file's, as far as it is known.
func (p *Pending) Version() remote.Object {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.version
}

// Ended reports whether the file has been uploaded or aborted.
func (p *Pending) Ended() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

// Stored reports whether the upload has succeeded.
func (p *Pending) Stored() bool {
	ended := p.Ended()
	p.mu.Lock()
	defer p.mu.Unlock()
	return ended && p.err == nil
}

// Await returns nil once the origin has the file, or the error of the next try that fails.
func (p *Pending) Await(ctx context.Context) error {
	p.mu.Lock()
	tried := p.tried
	p.mu.Unlock()
	select {
	case p.hurry <- struct{}{}:
	default:
	}
	select {
	case <-p.done:
	case <-tried:
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.err
}

// Abandon gives up the upload, unless the file is open. It does not wait.
func (p *Pending) Abandon() {
	if !p.entry.Shared() {
		p.w.cancel(fs.ErrClosed)
	}
}

// Abort gives up the upload, and waits until the staging file is gone.
func (p *Pending) Abort() {
	p.w.cancel(fs.ErrClosed)
	<-p.done
}

// stagedFile is the local copy of a [Pending].
type stagedFile struct{ *Pending }

func (f stagedFile) ReadAt(p []byte, off int64) (int, error) {
	n, err := f.w.file.ReadAt(p, off)
	if err == nil || f.w.Open() {
		return n, err
	}
	// The copy has just been moved into tier2, or deleted.
	return 0, origin.ErrUploaded
}
