package mount

import (
	"context"
	"errors"
	"fmt"
	"hash/fnv"
	"io"
	"io/fs"
	"path"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	fusefs "github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/internal/front"
	"github.com/tiercache/tiercache/remote"
)

// No request takes the kernel's context. That ends at any signal to the caller,
// and few programs expect EINTR from a file; the origin's time-outs bound the wait.

func (t *tree) errno(op, key string, err error) syscall.Errno {
	if err == nil {
		return 0
	}
	switch front.Classify(err) {
	case front.NotFound, front.Invalid:
		return syscall.ENOENT
	case front.Denied:
		return syscall.EACCES
	}
	t.log.Warn("a request on the mount failed", "op", op, "key", key, "error", err)
	return syscall.EIO
}

// identity makes each version of a file an inode of its own, so that the
// kernel's page cache can be kept and still never mixes two.
func identity(key string, obj *remote.Object) fusefs.StableAttr {
	h := fnv.New64a()
	attr := fusefs.StableAttr{Mode: fuse.S_IFDIR}
	if fmt.Fprint(h, key); obj != nil {
		attr.Mode = fuse.S_IFREG
		if fmt.Fprint(h, "\x00", obj.Size, obj.ETag); obj.ETag == "" {
			fmt.Fprint(h, obj.ModTime.UnixNano())
		}
	}
	attr.Ino = h.Sum64()>>1 | 2
	return attr
}

// versionOf returns nil for a directory.
func versionOf(info fs.FileInfo) *remote.Object {
	if info.IsDir() {
		return nil
	}
	return new(info.Sys().(remote.Object))
}

func (t *tree) describe(out *fuse.Attr, obj *remote.Object) {
	when := t.mounted
	out.Mode, out.Nlink = fuse.S_IFDIR|0o555, 1
	if obj != nil {
		out.Mode, out.Size, out.Blocks, out.Blksize = fuse.S_IFREG|0o444, uint64(obj.Size), uint64(obj.Size+511)/512, 128<<10
		if !obj.ModTime.IsZero() {
			when = obj.ModTime
		}
	}
	out.SetTimes(&when, &when, &when)
}

type directory struct {
	fusefs.Inode
	*tree
	key string

	mu sync.Mutex
	// listing spares a walk of the directory one request for each file.
	listing []fs.DirEntry
}

func (d *directory) setListing(entries []fs.DirEntry) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.listing = entries
}

func (d *directory) Getattr(_ context.Context, _ fusefs.FileHandle, out *fuse.AttrOut) syscall.Errno {
	d.describe(&out.Attr, nil)
	return 0
}

func (d *directory) Readdir(context.Context) (fusefs.DirStream, syscall.Errno) {
	entries, err := d.top.ReadDir(context.Background(), path.Join(".", d.key))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, d.errno("readdir", d.key, err)
	}
	d.setListing(entries)
	time.AfterFunc(trustFor, func() { d.setListing(nil) })
	var list []fuse.DirEntry
	for _, entry := range entries {
		info, _ := entry.Info()
		id := identity(path.Join(d.key, entry.Name()), versionOf(info))
		list = append(list, fuse.DirEntry{Name: entry.Name(), Mode: id.Mode, Ino: id.Ino})
	}
	return fusefs.NewListDirStream(list), 0
}

func (d *directory) Lookup(ctx context.Context, name string, out *fuse.EntryOut) (*fusefs.Inode, syscall.Errno) {
	key := path.Join(d.key, name)
	obj, err := d.find(name, key)
	if err != nil {
		return nil, d.errno("lookup", key, err)
	}
	d.describe(&out.Attr, obj)
	var node fusefs.InodeEmbedder = &directory{tree: d.tree, key: key}
	if obj != nil {
		node = &file{parent: d, key: key, obj: obj}
	}
	return d.NewInode(ctx, node, identity(key, obj)), 0
}

// find returns the version of a file, or nil for a directory.
func (d *directory) find(name, key string) (*remote.Object, error) {
	d.mu.Lock()
	listing := d.listing
	d.mu.Unlock()
	if i, ok := slices.BinarySearchFunc(listing, name, func(e fs.DirEntry, name string) int { return strings.Compare(e.Name(), name) }); ok {
		info, _ := listing[i].Info()
		return versionOf(info), nil
	}
	// A directory stays one, so that a path to a cached file needs no origin.
	if child := d.GetChild(name); child != nil && child.IsDir() {
		return nil, nil
	}
	shard, name, err := d.cache.Locate(d.top.Origin() + "/" + key)
	if err != nil {
		return nil, err
	}
	info, err := fs.Stat(shard.FS(), name)
	if err == nil {
		return versionOf(info), nil
	}
	// An origin that does not answer may still have files below this name.
	if !errors.Is(err, fs.ErrNotExist) && d.cache.KnownFiles(d.top.Origin()+"/"+key) != nil {
		return nil, nil
	}
	return nil, err
}

type file struct {
	fusefs.Inode
	parent *directory
	key    string
	obj    *remote.Object
}

func (f *file) Getattr(_ context.Context, _ fusefs.FileHandle, out *fuse.AttrOut) syscall.Errno {
	f.parent.describe(&out.Attr, f.obj)
	return 0
}

func (f *file) Open(_ context.Context, flags uint32) (fusefs.FileHandle, uint32, syscall.Errno) {
	if flags&syscall.O_ACCMODE != syscall.O_RDONLY {
		return nil, 0, syscall.EROFS
	}
	t := f.parent.tree
	shard, name, err := t.cache.Locate(t.top.Origin() + "/" + f.key)
	var open *tiercache.File
	if err == nil {
		open, err = shard.Open(context.Background(), name)
	}
	if err != nil {
		return nil, 0, t.errno("open", f.key, err)
	}
	if !open.Object().SameVersion(*f.obj) {
		_ = open.Close()
		f.parent.setListing(nil)
		return nil, 0, syscall.ESTALE // the kernel looks the name up again, and retries
	}
	return &handle{open, f}, fuse.FOPEN_KEEP_CACHE | fuse.FOPEN_NOFLUSH, 0
}

type handle struct {
	open *tiercache.File
	node *file
}

func (h *handle) Read(_ context.Context, dest []byte, off int64) (fuse.ReadResult, syscall.Errno) {
	n, err := h.open.ReadAt(dest, off)
	if err != nil && !errors.Is(err, io.EOF) { // the kernel would take a short read for the end
		h.node.parent.log.Warn("a read on the mount failed", "key", h.node.key, "error", err)
		return nil, syscall.EIO
	}
	return fuse.ReadResultData(dest[:n]), 0
}

func (h *handle) Release(context.Context) syscall.Errno {
	_ = h.open.Close()
	return 0
}

var _ interface {
	fusefs.NodeGetattrer
	fusefs.NodeReaddirer
	fusefs.NodeLookuper
} = (*directory)(nil)

var _ interface {
	fusefs.NodeGetattrer
	fusefs.NodeOpener
} = (*file)(nil)

var _ interface {
	fusefs.FileReader
	fusefs.FileReleaser
} = (*handle)(nil)
