package upload

import (
	"context"
	"slices"
	"time"

	"github.com/tiercache/tiercache/internal/engine/retry"
	"github.com/tiercache/tiercache/internal/meter"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/workingset"
)

const (
	// abortPatience is how long an abort waits for the origin before it leaves the rest to Sweep.
	abortPatience = 5 * time.Second
	// A part that was on its way can land after an abort, so each is made twice, this far apart.
	abortAgainAfter = 2 * time.Second
)

// litter is a multipart upload that is yet to be aborted.
type litter struct {
	workingset.Upload
	counters *meter.Counters
	aborted  time.Time // when it first was
}

// discard aborts a multipart upload, and leaves it to Sweep if that is not the end of it.
func (u *Uploader) discard(ctx context.Context, l litter) {
	ctx, cancel := context.WithTimeout(ctx, abortPatience)
	defer cancel()
	var err error
	if o := u.Origin(l.Origin); o != nil {
		if store, ok := o.Store().(remote.Multipart); ok {
			err = store.AbortUpload(l.counters.CountCall(ctx), l.Key, l.ID)
		}
	}
	switch {
	case err == nil && l.aborted.IsZero() && l.ID != "":
		l.aborted = time.Now()
	case err == nil || retry.Final(err):
		if err != nil {
			u.Logger.Warn("cannot abort a multipart upload, whose parts stay at the origin", "file", l.String(), "error", err)
		}
		l.Ended = true
		u.Journal.Edit(func(b *workingset.Batch) { b.Uploads = append(b.Uploads, l.Upload) })
		return
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	u.mu.litter = append(u.mu.litter, l)
}

// Sweep aborts the multipart uploads that were left behind, and drops the captures that clients have left.
func (u *Uploader) Sweep(ctx context.Context) {
	u.dropCaptures(captureIdleFor)
	u.mu.Lock()
	var due []litter
	u.mu.litter = slices.DeleteFunc(u.mu.litter, func(l litter) bool {
		// Without its id, an abort takes all of the file's uploads with it.
		if _, writing := u.mu.writing[l.Name]; (writing && l.ID == "") || time.Since(l.aborted) < abortAgainAfter {
			return false
		}
		due = append(due, l)
		return true
	})
	u.mu.Unlock()
	for _, l := range due {
		u.discard(ctx, l)
	}
}
