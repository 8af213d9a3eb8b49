// Package dirstore is a [remote.Store] on a directory, such as a network mount.
//
// No key leads out of the directory, not even through a symbolic link. A
// version is a file's inode, size, modification time and change time.
package dirstore

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"syscall"
	"time"

	"github.com/tiercache/tiercache/internal/iox"
	"github.com/tiercache/tiercache/remote"
)

const tempPrefix = ".tiercache-put-"

// Store reads and writes the files below one directory.
type Store struct {
	dir     string
	cursors cursors
}

// New returns the store on dir, which need not exist yet.
func New(dir string) *Store { return &Store{dir: dir} }

// root opens the directory anew for each call, so that a remount is followed.
func (s *Store) root(ctx context.Context, key string) (*os.Root, error) {
	if err := errors.Join(ctx.Err(), remote.CheckKey(key)); err != nil {
		return nil, err
	}
	root, err := os.OpenRoot(s.dir)
	if err != nil {
		// Only the text: a lost mount must not pass for a missing file.
		return nil, fmt.Errorf("%w: %s", remote.ErrUnreachable, err.Error())
	}
	return root, nil
}

func translate(err error) error {
	_, isErrno := errors.AsType[syscall.Errno](err)
	switch {
	case err == nil:
		return nil
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ENOTDIR), errors.Is(err, syscall.ENAMETOOLONG):
		return fs.ErrNotExist
	case !isErrno, errors.Is(err, syscall.ELOOP): // a link that leaves the root has no error value of its own
		return fmt.Errorf("%w: a link must be relative and stay within the origin: %w", fs.ErrPermission, err)
	}
	return err
}

func describe(key string, info fs.FileInfo) remote.Object {
	var inode uint64
	var changed time.Time
	if st, ok := info.Sys().(*syscall.Stat_t); ok {
		inode, changed = st.Ino, changeTime(st)
	}
	return remote.Object{
		Key: key, Size: info.Size(), ModTime: info.ModTime(), ChangeTime: changed,
		ETag: fmt.Sprintf(`"%x-%x-%x"`, inode, info.Size(), info.ModTime().UnixNano()),
	}
}

func stat(root *os.Root, key string) (remote.Object, error) {
	info, err := root.Stat(key)
	if err != nil {
		return remote.Object{}, translate(err)
	}
	if !info.Mode().IsRegular() {
		return remote.Object{}, fmt.Errorf("%w (it is a directory or a special file)", fs.ErrNotExist)
	}
	return describe(key, info), nil
}

// Stat implements [remote.Store].
func (s *Store) Stat(ctx context.Context, key string) (remote.Object, error) {
	root, err := s.root(ctx, key)
	if err != nil {
		return remote.Object{}, err
	}
	defer root.Close()
	return stat(root, key)
}

// Get implements [remote.Store].
func (s *Store) Get(ctx context.Context, obj remote.Object, off, n int64) (io.ReadCloser, error) {
	root, err := s.root(ctx, obj.Key)
	if err != nil {
		return nil, err
	}
	defer root.Close()
	if err := awaitTick(ctx, obj.ChangeTime); err != nil {
		return nil, err
	}
	f, err := root.OpenFile(obj.Key, os.O_RDONLY|syscall.O_NONBLOCK, 0) // it may have become a FIFO
	if err = translate(err); errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%w: it was deleted", remote.ErrChanged)
	} else if err != nil {
		return nil, err
	}
	b := &body{file: f, r: iox.WithContext(ctx, io.NewSectionReader(f, off, n)), obj: obj}
	if err := b.unchanged(); err != nil {
		_ = f.Close()
		return nil, err
	}
	return iox.Slice(b, 0, n, n), nil
}

// awaitTick waits until the file system's clock has moved on from a file's change time.
// Until then, another write would leave that time as it is.
func awaitTick(ctx context.Context, changed time.Time) error {
	tick := 10 * time.Millisecond // Linux stamps files by its timer interrupt
	if changed.Nanosecond() == 0 {
		tick += time.Second
	}
	left := time.Until(changed.Add(tick))
	if left <= 0 || left > 2*tick { // the latter is by another machine's clock
		return nil
	}
	select {
	case <-time.After(left):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// A body checks the version after every read, since a file, unlike an object,
// can be rewritten in place.
type body struct {
	file *os.File
	r    io.Reader
	obj  remote.Object
}

func (b *body) unchanged() error {
	info, err := b.file.Stat()
	if err == nil && !b.obj.SameVersion(describe(b.obj.Key, info)) {
		return remote.ErrChanged
	}
	return err
}

func (b *body) Read(p []byte) (int, error) {
	n, err := b.r.Read(p)
	if err := b.unchanged(); err != nil {
		return 0, err
	}
	return n, err
}

func (b *body) Close() error { return b.file.Close() }
