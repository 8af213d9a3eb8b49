package tiercache

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"path"
	"slices"
	"syscall"
	"time"

	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/internal/engine/catalog"
	"github.com/tiercache/tiercache/remote"
)

// FS returns the shard as a read-only file system. Its regular files are of
// type *[File], and its listings those of [Shard.ReadDir].
func (s *Shard) FS() fs.FS { return shardFS{s} }

// ReadDir lists a directory, sorted by name; "." is the top of the shard. Where a
// file and a directory have one name, it lists the file, unless that is empty.
//
// A listing is trusted for the origin's list_ttl, and within stale_if_error while the origin does
// not answer. What this cache has written or removed shows at once.
func (s *Shard) ReadDir(ctx context.Context, name string) ([]fs.DirEntry, error) {
	listing, err := s.list(ctx, name, catalog.Tree.List)
	if err != nil {
		return nil, pathError("readdir", name, err)
	}
	var entries []fs.DirEntry
	for e := range listing.All() {
		if e.IsDir() {
			entries = append(entries, dirInfo(path.Join(s.Prefix(), name, e.Name)))
		} else {
			entries = append(entries, fileInfo{obj: e.Version})
		}
	}
	return entries, nil
}

// List returns the names of all the shard's files, sorted. It always asks the origin.
func (s *Shard) List(ctx context.Context) (names []string, err error) {
	for dirs := []string{"."}; len(dirs) > 0; dirs = dirs[1:] {
		dir := dirs[0]
		listing, err := s.list(ctx, dir, catalog.Tree.Refresh)
		if errors.Is(err, fs.ErrNotExist) {
			continue // emptied meanwhile
		} else if err != nil {
			return nil, pathError("list", dir, err)
		}
		for e := range listing.All() {
			if e.File {
				names = append(names, path.Join(dir, e.Name))
			}
			if e.Dir {
				dirs = append(dirs, path.Join(dir, e.Name))
			}
		}
	}
	slices.Sort(names)
	return names, nil
}

func (s *Shard) list(ctx context.Context, name string, how func(catalog.Tree, context.Context, string) (*catalog.Listing, error)) (*catalog.Listing, error) {
	dir, err := s.Prefix(), s.engine().Usable()
	if name != "." {
		dir, err = s.engine().Key(name)
	}
	if err != nil {
		return nil, err
	}
	listing, err := how(s.engine().Tree(), ctx, dir)
	if name == "." && errors.Is(err, fs.ErrNotExist) {
		return new(catalog.Listing), nil // a shard with no files yet
	}
	return listing, err
}

type shardFS struct{ s *Shard }

func (sf shardFS) Open(name string) (fs.File, error) { return sf.open(name, sf.s.engine().Open) }

// Stat sets off no prefetch or mirroring, as an open would.
func (sf shardFS) Stat(name string) (fs.FileInfo, error) {
	f, err := sf.open(name, sf.s.engine().Lookup)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return f.Stat()
}

func (sf shardFS) open(name string, openFile func(context.Context, string, engine.OpenOptions) (*engine.File, error)) (fs.File, error) {
	ctx := context.Background()
	if name == "." {
		return &dir{s: sf.s, name: name}, nil
	}
	f, err := openFile(ctx, name, engine.OpenOptions{Committed: true})
	switch {
	case err == nil && f.Size() > 0:
		return (*File)(f), nil
	case err != nil && !errors.Is(err, fs.ErrNotExist):
		return nil, err
	}
	key, _ := sf.s.engine().Key(name)
	switch dirErr := sf.s.engine().Tree().IsDir(ctx, key, err == nil); {
	case dirErr == nil:
		if f != nil {
			_ = f.Close()
		}
		return &dir{s: sf.s, name: name}, nil
	case err == nil:
		return (*File)(f), nil
	case errors.Is(dirErr, errors.ErrUnsupported), errors.Is(dirErr, fs.ErrPermission):
		return nil, err // as far as this origin will say
	default:
		return nil, pathError("open", name, dirErr)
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
	file  *File // nil for an entry of a listing
}

func dirInfo(name string) fileInfo { return fileInfo{obj: remote.Object{Key: name}, isDir: true} }

func (i fileInfo) Name() string               { return path.Base(i.obj.Key) }
func (i fileInfo) Size() int64                { return i.obj.Size }
func (i fileInfo) ModTime() time.Time         { return i.obj.ModTime }
func (i fileInfo) IsDir() bool                { return i.isDir }
func (i fileInfo) Type() fs.FileMode          { return i.Mode().Type() }
func (i fileInfo) Info() (fs.FileInfo, error) { return i, nil }

func (i fileInfo) Sys() any {
	if i.file == nil {
		return i.obj
	}
	return i.file.Object()
}

func (i fileInfo) Mode() fs.FileMode {
	if i.isDir {
		return fs.ModeDir | 0o555
	}
	return 0o444
}
