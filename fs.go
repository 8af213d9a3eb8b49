package tiercache

import (
	"cmp"
	"context"
	"errors"
	"io"
	"io/fs"
	"path"
	"slices"
	"syscall"
	"time"

	"github.com/tiercache/tiercache/remote"
)

// FS returns the shard as a read-only file system. Its regular files are of
// type *[File]. Listings always come from the origin.
func (s *Shard) FS() fs.FS { return shardFS{s} }

// ReadDir lists a directory at the origin, sorted by name; "." is the top of
// the shard. Where a file and a directory have one name, it lists the file.
func (s *Shard) ReadDir(ctx context.Context, name string) ([]fs.DirEntry, error) {
	var entries []fs.DirEntry
	err := s.list(ctx, name, func(page remote.Page) bool {
		for _, obj := range page.Objects {
			entries = append(entries, fileInfo{obj: obj})
		}
		for _, dir := range page.Dirs {
			entries = append(entries, dirInfo(dir))
		}
		return true
	})
	if err != nil {
		return nil, pathError("readdir", name, err)
	}
	slices.SortFunc(entries, func(a, b fs.DirEntry) int {
		return cmp.Or(cmp.Compare(a.Name(), b.Name()), cmp.Compare(a.Type(), b.Type()))
	})
	return slices.CompactFunc(entries, func(a, b fs.DirEntry) bool { return a.Name() == b.Name() }), nil
}

func (s *Shard) list(ctx context.Context, name string, each func(remote.Page) bool) (err error) {
	dir, err := s.name.prefix, s.usable()
	if name != "." {
		dir, err = s.key(name)
	}
	if err != nil {
		return err
	}
	err = s.origin.List(ctx, dir, &s.counters, func(page remote.Page) bool {
		page.Dirs = slices.DeleteFunc(page.Dirs, reserved)
		return each(page)
	})
	if name == "." && errors.Is(err, fs.ErrNotExist) {
		return nil // a shard with no files yet
	}
	return err
}

type shardFS struct{ s *Shard }

func (sf shardFS) Open(name string) (fs.File, error) { return sf.open(name, sf.s.OpenFor) }

// Stat sets off no prefetch or mirroring, as an open would.
func (sf shardFS) Stat(name string) (fs.FileInfo, error) {
	f, err := sf.open(name, sf.s.open)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return f.Stat()
}

func (sf shardFS) open(name string, openFile func(context.Context, string, Intent) (*File, error)) (fs.File, error) {
	ctx := context.Background()
	if name == "." {
		return &dir{s: sf.s, name: name}, nil
	}
	f, err := openFile(ctx, name, Query)
	if err == nil {
		return f, nil
	}
	if !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	switch listErr := sf.s.list(ctx, name, func(remote.Page) bool { return false }); {
	case listErr == nil:
		return &dir{s: sf.s, name: name}, nil
	case errors.Is(listErr, errors.ErrUnsupported), errors.Is(listErr, fs.ErrPermission):
		return nil, err // as far as this origin will say
	default:
		return nil, pathError("open", name, listErr)
	}
}

func (sf shardFS) ReadDir(name string) ([]fs.DirEntry, error) {
	return sf.s.ReadDir(context.Background(), name)
}

// A dir is an open directory, which is listed on first use.
type dir struct {
	s      *Shard
	name   string
	listed bool
	unread []fs.DirEntry
}

func (d *dir) Stat() (fs.FileInfo, error) { return dirInfo(d.name), nil }
func (d *dir) Read([]byte) (int, error)   { return 0, pathError("read", d.name, syscall.EISDIR) }
func (d *dir) Close() error               { return nil }

func (d *dir) ReadDir(n int) (entries []fs.DirEntry, err error) {
	if !d.listed {
		if d.unread, err = d.s.ReadDir(context.Background(), d.name); err != nil {
			return nil, err
		}
		d.listed = true
	}
	if n > 0 && len(d.unread) == 0 {
		return nil, io.EOF
	}
	if n <= 0 || n > len(d.unread) {
		n = len(d.unread)
	}
	entries, d.unread = d.unread[:n:n], d.unread[n:]
	return entries, nil
}

// fileInfo is both the fs.FileInfo and the fs.DirEntry of an object or a directory.
type fileInfo struct {
	obj   remote.Object
	isDir bool
}

func dirInfo(name string) fileInfo { return fileInfo{remote.Object{Key: name}, true} }

func (i fileInfo) Name() string               { return path.Base(i.obj.Key) }
func (i fileInfo) Size() int64                { return i.obj.Size }
func (i fileInfo) ModTime() time.Time         { return i.obj.ModTime }
func (i fileInfo) IsDir() bool                { return i.isDir }
func (i fileInfo) Sys() any                   { return i.obj }
func (i fileInfo) Type() fs.FileMode          { return i.Mode().Type() }
func (i fileInfo) Info() (fs.FileInfo, error) { return i, nil }

func (i fileInfo) Mode() fs.FileMode {
	if i.isDir {
		return fs.ModeDir | 0o555
	}
	return 0o444
}
