package commit

import (
	"context"
	"errors"
	"fmt"
	"io/fs"

	"github.com/tiercache/tiercache/internal/engine/upload"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/workingset"
)

// Remove deletes the version of a file that this node means, unless the newest
// commit is another writer's and names it.
func (s *Shard) Remove(ctx context.Context, name string) error {
	if err := upload.Writable(s.origin); err != nil {
		return err
	}
	ctx, leave, err := s.Uploader.Enter(ctx)
	if err != nil {
		return err
	}
	defer leave()
	t, standing := s.target(name), s.standing()
	if s.KeyOf(name) != name {
		return fmt.Errorf("%w: a primary has stored the file, so commit without it and leave it to retention", ErrConflict)
	}
	meant, known := s.meant(name, standing)
	obj, err := s.Uploader.Look(ctx, t)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return err
	case known && !obj.SameVersion(meant):
		if !standing.engaged { // there is no recovery to wait for
			s.Uploader.Changed(s.origin, []string{t.Key}, true)
		}
		return fmt.Errorf("%w: it is not the version that this node wrote, recovered or read, and has been left alone", remote.ErrChanged)
	}
	if !standing.engaged {
		// An origin that cannot be listed can have no commits.
		if found, err := s.committed(ctx, s.prefix); err != nil && !errors.Is(err, fs.ErrPermission) && !errors.Is(err, errors.ErrUnsupported) {
			return err
		} else if !found {
			obj.Key = name
			return s.remove(ctx, obj)
		}
	}
	obj.Key = name
	// A writer may break its own commit, but must warn whoever builds on that.
	var broken workingset.ID
	if f, _ := workingset.FindFile(standing.head.files(), name); standing.own && s.livePrimary() == nil && f.Name() == name && f.SameVersion(obj) {
		broken = standing.head.ID
		if _, err := s.Uploader.Put(ctx, s.target(nameOf(brokenPattern, broken)), []byte("broken\n")); err != nil && !errors.Is(err, fs.ErrExist) {
			return err
		}
	}
	files := []workingset.File{{Object: obj}}
	deleted, err := s.erase(ctx, files, func(newest link, b board) ([]workingset.File, error) {
		if has(newest.files(), obj) && (newest.ID != broken || b.fences(newest.Term)) {
			return nil, fmt.Errorf("%w: the file belongs to commit %d, the newest, and has been left alone", ErrConflict, newest.Generation)
		}
		return files, nil
	})
	if err == nil && deleted == nil {
		return fmt.Errorf("%w: it has just been replaced, and has been left alone", remote.ErrChanged)
	}
	return s.explain(ctx, err)
}

// remove deletes one version of the file with that key in the shard, and its pin.
func (s *Shard) remove(ctx context.Context, version remote.Object) error {
	err := s.Uploader.Remove(ctx, s.target(version.Key), version)
	if err == nil {
		s.Unpin(s.fileName(version.Key))
	}
	return err
}

// meant returns the version that this node has written or read since it last
// recovered. Whoever recovers takes over the shard as it is.
func (s *Shard) meant(name string, t standing) (version remote.Object, known bool) {
	if receipt, ok := s.origin.Receipt(s.target(name).Key); ok && receipt.Stamp.After(t.recovered) {
		return receipt.Object, true
	}
	read, known := s.origin.LastRead(s.target(name).Key)
	return read.Object, known && read.Validated.After(t.recovered.Time)
}
