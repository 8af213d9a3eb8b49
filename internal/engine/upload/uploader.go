// Package upload is the write path: staging files, and their way to the origin
// and into tier2.
package upload

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"slices"
	"sync"

	"github.com/tiercache/tiercache/admission"
	"github.com/tiercache/tiercache/internal/engine/retry"
	"github.com/tiercache/tiercache/internal/engine/versions"
	"github.com/tiercache/tiercache/internal/meter"
	"github.com/tiercache/tiercache/internal/stored"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
	"github.com/tiercache/tiercache/workingset"
)

// A Journal is where changes are made to outlive a crash.
type Journal interface {
	Edit(func(*workingset.Batch))
	// Sync returns once the edits, and the table as it is, are on disk. Its
	// error does not fail a write, whose home is the origin.
	Sync() error
}

// Options configures an [Uploader].
type Options struct {
	Table     *tiers.Table
	Admission *admission.Controller
	Journal   Journal
	// Counters takes the requests that are made for no shard.
	Counters *meter.Counters
	// Origin returns the origin of that name, or nil.
	Origin func(name string) *versions.Origin
	// Known is told of each file that has been uploaded and is to be kept.
	Known func(*tiers.Entry)
	// Room returns the most that tier2 could make room for.
	Room func() int64
	// MakeIdleRoom makes room in tier2 for n bytes of a file, if it can without evicting what is in use.
	MakeIdleRoom func(name tiers.Name, n int64) bool
	// Announce returns once the other nodes of a fleet know that keys have changed. Unless that is settled, they may yet.
	Announce func(o *versions.Origin, keys []string, settled bool)
	Logger   *slog.Logger
}

// A Target is a file to be written, on behalf of a shard.
type Target struct {
	Origin   *versions.Origin
	Key      string
	Counters *meter.Counters
}

func (t Target) name() tiers.Name { return tiers.Name{Origin: t.Origin.Name(), Key: t.Key} }

// unique reports whether t's key is a primary's, and so is never used for another file.
func (t Target) unique() bool { return stored.Plain(t.name().String()) != t.name().String() }

// Writable returns an error unless o is writable.
func Writable(o *versions.Origin) error {
	if !o.Config().Writable {
		return fmt.Errorf("%w: origin %s is read-only; set writable: true to write to it", fs.ErrPermission, o.Name())
	}
	return nil
}

// An Uploader holds a cache's writes.
type Uploader struct {
	Options
	ctx      context.Context // ends with the cause fs.ErrClosed
	cancel   context.CancelCauseFunc
	busy     sync.WaitGroup // counts the names in writing, and the calls that have entered
	captures captures
	backlog  backlog

	mu struct {
		sync.Mutex
		// writing holds the names that are being written, each with its Writer if it has one.
		writing map[tiers.Name]*Writer
		litter  []litter
		proofs  map[*versions.Origin]proof
		// proving has a token for each origin whose proof is being made.
		proving map[*versions.Origin]chan struct{}
	}
}

// New returns an Uploader, which is to abort the uploads that a crash left behind.
func New(opts Options, left []workingset.Upload) *Uploader {
	u := &Uploader{Options: opts}
	u.ctx, u.cancel = context.WithCancelCause(context.Background())
	u.mu.proofs, u.mu.proving = map[*versions.Origin]proof{}, map[*versions.Origin]chan struct{}{}
	u.captures.multipart, u.captures.keeping = map[captureName]*Capture{}, map[*Capture]chan struct{}{}
	u.backlog.init()
	u.mu.writing = map[tiers.Name]*Writer{}
	for _, record := range left {
		u.mu.litter = append(u.mu.litter, litter{Upload: record, counters: opts.Counters})
	}
	return u
}

// Stop fails every write that has not finished, and waits for nothing.
func (u *Uploader) Stop() {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.cancel(fs.ErrClosed)
}

// Close aborts every write that has not finished.
func (u *Uploader) Close() {
	u.Stop()
	u.AbortAll(nil)
	u.busy.Wait()
	u.dropCaptures(0)
}

// AbortAll aborts the open writers of one shard, or of all if that is nil.
func (u *Uploader) AbortAll(shard *meter.Counters) {
	u.mu.Lock()
	writers := slices.Collect(maps.Values(u.mu.writing))
	u.mu.Unlock()
	var all sync.WaitGroup
	for _, w := range writers {
		if w != nil && (shard == nil || w.up.Counters == shard) {
			all.Go(func() { _ = w.Abort() })
		}
	}
	all.Wait()
}

// reserveName makes sure that the file is new, here and at the origin. After a
// success the caller must call releaseName.
func (u *Uploader) reserveName(ctx context.Context, t Target) error {
	if err := errors.Join(Writable(t.Origin), u.Admission.Write(nil, true)); err != nil {
		return err
	}
	u.mu.Lock()
	_, taken := u.mu.writing[t.name()]
	err := context.Cause(u.ctx)
	if err == nil && taken {
		err = fmt.Errorf("%w (it is being written)", fs.ErrExist)
	}
	if err == nil {
		u.mu.writing[t.name()] = nil
		u.busy.Add(1)
	}
	u.mu.Unlock()
	if err != nil {
		return err
	}
	ctx, done := retry.WithOwner(ctx, u.ctx)
	defer done(nil)
	if !t.unique() {
		err = checkFree(ctx, t)
	}
	if err == nil {
		err = u.Prove(ctx, t)
	}
	if err != nil {
		u.releaseName(t)
	}
	return err
}

// checkFree returns an error if the origin is seen to have t.
func checkFree(ctx context.Context, t Target) error {
	switch _, err := t.Origin.Stat(ctx, t.Key, t.Counters); {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err == nil:
		return fs.ErrExist
	case remote.RefusalIn(err).Code != "AccessDenied":
		return err
	case !unconditional(t.Origin):
		return nil // S3 says so of a missing key to one who may not list; the upload's condition will tell
	default:
		return fmt.Errorf("with conditional_writes: off, a writer needs s3:ListBucket to learn that a name is free: %w", err)
	}
}

func (u *Uploader) releaseName(t Target) {
	u.mu.Lock()
	defer u.mu.Unlock()
	delete(u.mu.writing, t.name())
	u.busy.Done()
}

// Enter makes Close cancel the returned context, and wait for the call of leave.
func (u *Uploader) Enter(ctx context.Context) (_ context.Context, leave func(), err error) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if err := context.Cause(u.ctx); err != nil {
		return nil, nil, err
	}
	u.busy.Add(1)
	ctx, done := retry.WithOwner(ctx, u.ctx)
	return ctx, func() {
		done(nil)
		u.busy.Done()
	}, nil
}
