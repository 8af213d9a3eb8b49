package upload

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"github.com/tiercache/tiercache/internal/engine/fetch"
	"github.com/tiercache/tiercache/internal/engine/retry"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
)

// Adopt uploads the file at path. Only after that has succeeded is it moved into
// tier2, or without keep removed.
func (u *Uploader) Adopt(ctx context.Context, t Target, path string, keep bool) error {
	before, err := os.Stat(path)
	if err != nil {
		return err
	} else if !before.Mode().IsRegular() {
		return fmt.Errorf("%w: %s is not a regular file", fs.ErrInvalid, path)
	}
	f, _, err := u.Table.Stage(path)
	if err != nil {
		return err
	}
	defer f.Close()
	if err := u.claim(ctx, t); err != nil {
		return err
	}
	defer u.release(t)
	ctx, done := retry.Within(ctx, u.ctx)
	defer done(nil)

	up := u.newUpload(t, f)
	up.size = before.Size()
	return u.exclusively(ctx, t, func() error {
		obj, err := up.finish(ctx)
		if err != nil {
			up.abort()
			return err
		}
		after, err := os.Stat(path)
		if err != nil || !os.SameFile(before, after) || after.Size() != before.Size() || !after.ModTime().Equal(before.ModTime()) {
			return errors.Join(fmt.Errorf("%s changed during its upload", path), u.remove(context.WithoutCancel(ctx), t, obj))
		}
		u.settle(up, obj, f, keep)
		if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
			u.Logger.Warn("cannot remove a file that has been uploaded", "error", err)
		}
		return nil
	})
}

// settle enters a file that the origin has taken in the table, and closes its
// local copy. Nothing that goes wrong here fails the write.
func (u *Uploader) settle(up *upload, obj remote.Object, file *tiers.Staging, keep bool) {
	e := up.Origin.Learn(obj, up.Counters)
	defer e.Close()
	e.Amend(obj)
	u.remember(up.name(), obj)
	if obj.Size == up.size {
		verdict, err := u.Admission.Admit(up.Origin.Name(), obj)
		keep = keep && err == nil && verdict.Refusal == nil && obj.Size <= u.Room()
		_ = e.Adopt(file, keep) // if it does not fit, it is fetched on demand
		if keep {
			u.Known(e)
		}
	}
	if err := file.Close(); err != nil {
		u.Logger.Warn("cannot remove a file that has been uploaded", "error", err)
	}
	_ = u.Journal.Sync()
}

// Remove deletes one version of a file, at the origin and in the cache, or fails
// with [remote.ErrChanged].
func (u *Uploader) Remove(ctx context.Context, t Target, version remote.Object) error {
	return u.exclusively(ctx, t, func() error { return u.remove(ctx, t, version) })
}

func (u *Uploader) remove(ctx context.Context, t Target, version remote.Object) error {
	version.Key = t.Key
	err := t.Origin.DeleteVersion(ctx, version, t.Counters)
	if errors.Is(err, remote.ErrChanged) || errors.Is(err, fs.ErrPermission) || errors.Is(err, remote.ErrUnreachable) {
		return err
	}
	if err == nil {
		u.DropReceipt(t.name())
		t.Origin.Deleted(t.Key)
	} else {
		t.Origin.Forget(t.Key) // the request may yet have worked
	}
	_ = u.Journal.Sync()
	return err
}

// Look asks the origin for a file's version, while no write through this cache
// can change it. A file that the origin lacks is forgotten.
func (u *Uploader) Look(ctx context.Context, t Target) (obj remote.Object, err error) {
	err = u.exclusively(ctx, t, func() error {
		if obj, err = t.Origin.Stat(ctx, t.Key, t.Counters); errors.Is(err, fs.ErrNotExist) {
			u.Forget(t)
		}
		return err
	})
	return obj, err
}

// Forget drops all that this node knows of a file.
func (u *Uploader) Forget(t Target) {
	u.DropReceipt(t.name())
	t.Origin.Forget(t.Key)
	_ = u.Journal.Sync()
}

// Changed is [Uploader.Forget] for files that were written or removed past the cache.
// Unless that is settled, the origin may be yet to do it.
func (u *Uploader) Changed(origin *fetch.Origin, keys []string, settled bool) {
	known := false
	for _, key := range keys {
		u.DropReceipt(tiers.Name{Origin: origin.Name(), Key: key})
		known = origin.Changed(key, settled) || known
	}
	if known { // or a crash would bring the old version back
		_ = u.Journal.Sync()
	}
}

// Replace puts what fill writes, which must be the same content, in place of the version old.
func (u *Uploader) Replace(ctx context.Context, t Target, old remote.Object, fill func(io.Writer) error) error {
	store, ok := t.Origin.Store().(remote.Replacer)
	if !ok {
		return fmt.Errorf("%w: the origin cannot replace a file", errors.ErrUnsupported)
	}
	if err := errors.Join(Writable(t.Origin), u.Admission.Write(nil, true)); err != nil {
		return err
	}
	ctx, leave, err := u.Enter(ctx)
	if err != nil {
		return err
	}
	defer leave()
	_, file, err := u.stage()
	if err != nil {
		return err
	}
	defer file.Close()
	if err := fill(io.NewOffsetWriter(file, 0)); err != nil {
		return explainFull(err)
	}
	up := u.newUpload(t, file)
	up.size = old.Size
	return u.exclusively(ctx, t, func() (err error) {
		var obj remote.Object
		err = up.send(ctx, io.NewSectionReader(file, 0, old.Size), old.Size, func(ctx context.Context, body *io.SectionReader) (err error) {
			obj, err = store.Replace(ctx, old, body)
			return err
		})
		if err == nil {
			t.Origin.Forget(t.Key) // the same content may have the same ETag
			u.settle(up, obj, file, true)
		}
		return err
	})
}
