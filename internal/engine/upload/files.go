package upload

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"github.com/tiercache/tiercache/admission"
	"github.com/tiercache/tiercache/internal/engine/retry"
	"github.com/tiercache/tiercache/internal/engine/versions"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
	"github.com/tiercache/tiercache/workingset"
)

// Keep says whether a file stays in tier2 after its upload.
type Keep uint8

// The choices.
const (
	KeepNot Keep = iota
	// KeepIfRoom keeps it only where that evicts nothing that is in use, or a rule wants it kept.
	KeepIfRoom
	KeepAlways
)

// Adopt uploads the file at path. Only after that has succeeded is it moved into tier2, or removed.
func (u *Uploader) Adopt(ctx context.Context, t Target, path string, keep Keep) error {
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
	if err := u.reserveName(ctx, t); err != nil {
		return err
	}
	defer u.releaseName(t)
	ctx, done := retry.WithOwner(ctx, u.ctx)
	defer done(nil)

	up := u.newUpload(t, f)
	up.size = before.Size()
	write := t.Origin.BeginWrite(t.Key)
	obj, err := up.finish(ctx)
	if err != nil {
		up.fail(write, err)
		up.abort()
		return err
	}
	after, err := os.Stat(path)
	if err != nil || !os.SameFile(before, after) || after.Size() != before.Size() || !after.ModTime().Equal(before.ModTime()) {
		write.Failed()
		return errors.Join(fmt.Errorf("%s changed during its upload", path), u.Remove(context.WithoutCancel(ctx), t, obj))
	}
	u.install(up, write, obj, f, keep)
	if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		u.Logger.Warn("cannot remove a file that has been uploaded", "error", err)
	}
	return nil
}

// fail ends a write that gave err.
func (up *upload) fail(write versions.Write, err error) {
	if up.mayHaveLanded || errors.Is(err, fs.ErrExist) {
		write.Failed()
	} else {
		write.Cancel()
	}
}

// install ends a write that the origin has taken, puts the file in tier2 if that
// is wanted, and closes its local copy. Nothing that goes wrong here fails the write.
func (u *Uploader) install(up *upload, write versions.Write, obj remote.Object, file *tiers.Staging, how Keep) {
	e := write.Stored(obj, up.Counters)
	defer e.Close()
	if obj.Size == up.size {
		decision, err := u.Admission.Admit(up.Origin.Name(), obj)
		keep := how != KeepNot && err == nil && decision.Refusal == nil && obj.Size <= u.Room()
		rules := admission.Treat(u.Admission.Config(), e.Name().String())
		keep = keep && (how == KeepAlways || rules.Pin || rules.Mirror || u.MakeIdleRoom(e.Name(), e.Status().Missing))
		_ = e.Adopt(file, keep) // if it does not fit, it is fetched on demand
		if keep {
			u.Known(e)
		}
	}
	if err := file.Close(); err != nil {
		u.Logger.Warn("cannot remove a file that has been uploaded", "error", err)
	}
	u.saveChangeOf(up.Target)
}

// saveChangeOf keeps a crash, or another node, from bringing back an earlier version of t, if it can have one.
func (u *Uploader) saveChangeOf(t Target) {
	if !t.unique() {
		_ = u.Journal.Sync()
		u.Announce(t.Origin, []string{t.Key}, true)
	}
}

// Remove deletes one version of a file, at the origin and in the cache, or fails
// with [remote.ErrChanged].
func (u *Uploader) Remove(ctx context.Context, t Target, version remote.Object) error {
	version.Key = t.Key
	write := t.Origin.BeginWrite(t.Key)
	var err error
	if t.unique() {
		err = t.Origin.Delete(ctx, t.Key, t.Counters)
	} else {
		err = t.Origin.DeleteVersion(ctx, version, t.Counters)
	}
	switch {
	case errors.Is(err, remote.ErrChanged) || errors.Is(err, fs.ErrPermission) || errors.Is(err, remote.ErrUnreachable):
		write.Cancel()
		return err
	case err != nil:
		write.Failed()
	default:
		write.Deleted()
	}
	u.saveChangeOf(t)
	return err
}

// Look asks the origin for the version of a file that is about to be removed. If there is none, that counts as its removal.
func (u *Uploader) Look(ctx context.Context, t Target) (remote.Object, error) {
	write := t.Origin.BeginWrite(t.Key)
	obj, err := t.Origin.Stat(ctx, t.Key, t.Counters)
	if errors.Is(err, fs.ErrNotExist) {
		write.Deleted()
		_ = u.Journal.Sync()
	} else {
		write.Cancel()
	}
	return workingset.Portable(obj), err
}

// Changed takes in that files were written or removed past the cache. Unless that is settled, the origin may be yet to do it.
func (u *Uploader) Changed(origin *versions.Origin, keys []string, settled bool) {
	known := false
	for _, key := range keys {
		known = origin.Changed(key, settled) || known
	}
	if known { // or a crash would bring the old version back
		_ = u.Journal.Sync()
	}
	u.Announce(origin, keys, settled)
}

// Replace puts what fill writes, which must be the same content, in place of the version old.
func (u *Uploader) Replace(ctx context.Context, t Target, old *tiers.Entry, fill func(io.Writer) error) error {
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
	up.size = old.Object().Size
	write := t.Origin.BeginWrite(t.Key)
	var obj remote.Object
	err = up.send(ctx, io.NewSectionReader(file, 0, up.size), up.size, func(ctx context.Context, body *io.SectionReader) (err error) {
		obj, err = store.Replace(ctx, old.Object(), body)
		return err
	})
	if err != nil {
		write.Failed()
		return err
	}
	old.Retire() // the same content may have the same ETag
	u.install(up, write, obj, file, KeepAlways)
	return nil
}
