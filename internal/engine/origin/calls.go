package origin

import (
	"context"
	"errors"
	"io/fs"
	"time"

	"github.com/tiercache/tiercache/internal/engine/retry"
	"github.com/tiercache/tiercache/internal/meter"
	"github.com/tiercache/tiercache/remote"
)

// Do is [retry.Do] under the origin's settings, until the cache is closed.
func (o *Origin) Do(ctx context.Context, counters *meter.Counters, attempt func(context.Context) error) error {
	ctx, done := retry.WithOwner(ctx, o.pool.ctx)
	defer done(nil)
	return retry.Do(ctx, o.Config(), counters, attempt)
}

// Stat asks the origin about key, whatever the cache knows.
func (o *Origin) Stat(ctx context.Context, key string, counters *meter.Counters) (obj remote.Object, err error) {
	err = o.Do(ctx, counters, func(ctx context.Context) error {
		obj, err = o.Store().Stat(ctx, key)
		return err
	})
	return described(key, obj, err)
}

// PossibleSize reports whether a file can have that size.
func PossibleSize(n int64) bool { return n >= 0 && n <= 1<<60 }

// described checks a store's answer about key.
func described(key string, obj remote.Object, err error) (remote.Object, error) {
	obj.Key = key
	if err == nil && !PossibleSize(obj.Size) {
		err = errors.New("origin gave an impossible size")
	}
	return obj, err
}

// Delete removes key at the origin, and leaves the cache as it is.
func (o *Origin) Delete(ctx context.Context, key string, counters *meter.Counters) error {
	return o.Do(ctx, counters, func(ctx context.Context) error { return o.Store().Delete(ctx, key) })
}

// SameUpload is [remote.Object.SameVersion], but tells the same bytes uploaded
// again from the first, as far as the store shows it.
func SameUpload(a, b remote.Object) bool {
	return a.SameVersion(b) && (a.ModTime.IsZero() || b.ModTime.IsZero() || a.ModTime.Equal(b.ModTime)) &&
		(a.VersionID == "" || b.VersionID == "" || a.VersionID == b.VersionID)
}

// DeleteVersion removes one version of an object, or fails with
// [remote.ErrChanged]. Each attempt looks first, since a store may ignore the
// condition, or have none.
func (o *Origin) DeleteVersion(ctx context.Context, version remote.Object, counters *meter.Counters) error {
	err := o.Do(ctx, counters, func(ctx context.Context) error {
		store := o.Store()
		look := func() error {
			now, err := store.Stat(ctx, version.Key)
			if err == nil && !SameUpload(now, version) {
				return remote.ErrChanged
			}
			if err == nil {
				counters.CountCall(ctx) // the delete that follows
			}
			return err
		}
		if err := look(); err != nil {
			return err
		}
		if conditional, ok := store.(remote.VersionDeleter); ok {
			err := conditional.DeleteVersion(ctx, version)
			if !errors.Is(err, errors.ErrUnsupported) && !errors.Is(err, remote.ErrChanged) {
				return err
			}
			counters.CountCall(ctx)
			if err := look(); err != nil { // some stores refuse any condition
				return err
			}
		}
		return store.Delete(ctx, version.Key)
	})
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

// List calls each with every page of the listing of dir, until it returns false.
func (o *Origin) List(ctx context.Context, dir string, counters *meter.Counters, each func(remote.Page) bool) error {
	return o.ListFor(ctx, NewQuestion(), dir, counters, each)
}

// ListFor is [Origin.List] on behalf of those who wait for q.
func (o *Origin) ListFor(ctx context.Context, q Question, dir string, counters *meter.Counters, each func(remote.Page) bool) error {
	for token, seen := "", map[string]bool{}; ; {
		var page remote.Page
		err := o.Do(ctx, counters, func(ctx context.Context) (err error) {
			if err := o.gate.enter(ctx, asking); err != nil {
				return err
			}
			defer o.gate.leave(asking)
			sent := time.Now()
			page, err = o.Store().List(ctx, dir, token)
			o.Attempted(q, sent, err)
			return err
		})
		if err != nil || !each(page) || page.Next == "" {
			return err
		}
		seen[token] = true
		if seen[page.Next] {
			return errors.New("origin's listing does not advance")
		}
		token = page.Next
	}
}
