package dirstore

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/tiercache/tiercache/internal/iox"
	"github.com/tiercache/tiercache/remote"
)

// Put implements [remote.Store]. The file is synced before it gets its name.
func (s *Store) Put(ctx context.Context, key string, body *io.SectionReader) (remote.Object, error) {
	// A link, unlike a rename, never replaces.
	return s.write(ctx, key, body, func(root *os.Root, temp string) error { return root.Link(temp, key) })
}

// Replace implements [remote.Replacer].
func (s *Store) Replace(ctx context.Context, old remote.Object, body *io.SectionReader) (remote.Object, error) {
	return s.write(ctx, old.Key, body, func(root *os.Root, temp string) error {
		return ifStill(ctx, root, old, func() error { return root.Rename(temp, old.Key) })
	})
}

// A publish gives a finished temporary file its name.
type publish func(root *os.Root, temp string) error

func (s *Store) write(ctx context.Context, key string, body *io.SectionReader, name publish) (remote.Object, error) {
	root, err := s.root(ctx, key)
	if err != nil {
		return remote.Object{}, err
	}
	defer root.Close()
	obj, err := put(root, key, iox.WithContext(ctx, io.NewSectionReader(body, 0, body.Size())), name)
	if errors.Is(err, syscall.ENOTDIR) || errors.Is(err, syscall.ENAMETOOLONG) {
		err = fmt.Errorf("%w: %w", fs.ErrInvalid, err)
	}
	return obj, err
}

// put describes the file by its descriptor, since its name may be another's a moment later.
func put(root *os.Root, key string, body io.Reader, name publish) (obj remote.Object, err error) {
	dir := path.Dir(key)
	if err := root.MkdirAll(dir, 0o777); err != nil {
		return obj, err
	}
	temp := path.Join(dir, tempPrefix+rand.Text())
	f, err := root.OpenFile(temp, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o666)
	if err != nil {
		return obj, err
	}
	defer f.Close()
	_, err = io.Copy(f, body)
	err = errors.Join(err, f.Sync())
	if err == nil {
		err = name(root, temp)
	}
	_ = root.Remove(temp) // before the description, since this moves the change time
	if err != nil {
		return obj, err
	}
	info, err := f.Stat()
	if err := errors.Join(err, syncUpward(root, dir)); err != nil {
		return obj, err
	}
	return describe(key, info), nil
}

// MakeDir implements [remote.DirMaker].
func (s *Store) MakeDir(ctx context.Context, dir string) error {
	root, err := s.root(ctx, dir)
	if err != nil {
		return err
	}
	defer root.Close()
	if err := root.MkdirAll(dir, 0o777); errors.Is(err, syscall.ENOTDIR) || errors.Is(err, syscall.ENAMETOOLONG) {
		return fmt.Errorf("%w: %w", fs.ErrInvalid, err)
	} else if err != nil {
		return err
	}
	return syncUpward(root, dir)
}

func syncUpward(root *os.Root, dir string) error {
	for ; ; dir = path.Dir(dir) {
		d, err := root.Open(dir)
		if err != nil {
			return err
		}
		if err := errors.Join(d.Sync(), d.Close()); err != nil || dir == "." {
			return err
		}
	}
}

// Delete implements [remote.Store]. It also removes a directory that has nothing but unfinished files.
func (s *Store) Delete(ctx context.Context, key string) error {
	root, err := s.root(ctx, key)
	if err != nil {
		return err
	}
	defer root.Close()
	if _, err = stat(root, key); err == nil {
		err = translate(root.Remove(key))
	} else if info, statErr := root.Lstat(key); statErr == nil && info.IsDir() {
		removeIfEmpty(root, key)
	}
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

// removeIfEmpty leaves a directory that has files, as a bucket leaves a prefix.
func removeIfEmpty(root *os.Root, dir string) {
	entries, err := fs.ReadDir(root.FS(), dir)
	if err != nil || slices.ContainsFunc(entries, func(e fs.DirEntry) bool { return !strings.HasPrefix(e.Name(), tempPrefix) }) {
		return
	}
	for _, e := range entries {
		_ = root.Remove(path.Join(dir, e.Name()))
	}
	_ = root.Remove(dir)
}

// DeleteVersion implements [remote.VersionDeleter], among the processes that
// share the directory's flock.
func (s *Store) DeleteVersion(ctx context.Context, obj remote.Object) error {
	root, err := s.root(ctx, obj.Key)
	if err != nil {
		return err
	}
	defer root.Close()
	if err = ifStill(ctx, root, obj, func() error { return translate(root.Remove(obj.Key)) }); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

// ifStill runs change if the file is the given version, and keeps other such
// changes out of its directory meanwhile. Where the file system has no lock for
// a directory, it goes without.
func ifStill(ctx context.Context, root *os.Root, version remote.Object, change func() error) error {
	dir, err := root.OpenFile(path.Dir(version.Key), os.O_RDONLY|syscall.O_DIRECTORY, 0)
	if err != nil {
		return translate(err)
	}
	defer dir.Close()
	for errors.Is(syscall.Flock(int(dir.Fd()), syscall.LOCK_EX|syscall.LOCK_NB), syscall.EWOULDBLOCK) {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(time.Millisecond):
		}
	}
	if now, err := stat(root, version.Key); err != nil || !now.SameVersion(version) {
		return cmp.Or(err, remote.ErrChanged)
	}
	return change()
}
