package mount

import (
	"context"
	"path"
	"strings"
	"syscall"
	"time"

	fusefs "github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/tiercache/tiercache/internal/engine/catalog"
)

// maxPlus is the size of directory up to which a listing also gives the kernel an inode
// for each entry. Beyond it, most would lapse unused, at 2 kB each.
const maxPlus = 10_000

type directory struct {
	fusefs.Inode
	*tree
	key   string
	clock dirClock
}

func (d *directory) Getattr(_ context.Context, _ fusefs.FileHandle, out *fuse.AttrOut) syscall.Errno {
	d.describe(&out.Attr, nil, d.modified())
	out.SetTimeout(d.dirTrust())
	return 0
}

func (d *directory) Lookup(request context.Context, name string, out *fuse.EntryOut) (_ *fusefs.Inode, errno syscall.Errno) {
	record, ctx := d.begin(request, "lookup", d.keyOf(name))
	defer end(record, &errno)
	if len(name) > maxName {
		return nil, syscall.ENAMETOOLONG
	}
	if version, entry, ok := d.retries.version(retryOf(request, d.keyOf(name))); ok {
		return d.child(request, catalog.Entry{Name: name, File: true, Version: version}, entry, time.Now(), out), 0
	}
	ctx, done := interruptible(ctx, request)
	defer done()
	target, err := d.node.Locate(d.base + "/" + d.keyOf(name))
	if err != nil {
		return nil, d.errno("lookup", d.keyOf(name), err)
	}
	defer target.Done()
	names, key := target.Tree()
	child := d.GetChild(name)
	e, learnt, err := names.Stat(ctx, key, catalog.StatOptions{WasDir: child != nil && child.IsDir()})
	if err != nil {
		return nil, d.errno("lookup", key, err)
	}
	return d.child(request, e, 0, learnt, out), 0
}

// child returns the node of e, which was learnt at that time. entry is as in [file], or 0.
func (d *directory) child(ctx context.Context, e catalog.Entry, entry uint64, learnt time.Time, out *fuse.EntryOut) *fusefs.Inode {
	key, version := d.keyOf(e.Name), versionOf(&e)
	out.SetEntryTimeout(max(min(d.names.TrustedFor(key, e)-time.Since(learnt), d.names.ListTTL(), maxTrust), 0))
	id := identity(key, version)
	id.Gen += entry
	node := d.GetChild(e.Name)
	switch {
	case node != nil && node.StableAttr() == id:
	case version == nil:
		node = d.NewInode(ctx, newDirectory(d.tree, key), id)
	default:
		f := &file{tree: d.tree, version: *version}
		f.version.Key = key
		f.entry.Store(entry)
		node = d.NewInode(ctx, f, id)
	}
	if dir, ok := node.Operations().(*directory); ok {
		modified, due := dir.lastModified()
		d.describe(&out.Attr, nil, modified)
		if !due { // or else the kernel asks for the time before it uses it
			out.SetAttrTimeout(d.dirTrust())
		}
	} else {
		d.describe(&out.Attr, version, d.mounted)
		out.SetAttrTimeout(attrTrust)
	}
	return node
}

func (d *directory) keyOf(name string) string { return strings.TrimPrefix(d.key+"/"+name, "/") }

func (d *directory) OpendirHandle(request context.Context, _ uint32) (_ fusefs.FileHandle, _ uint32, errno syscall.Errno) {
	record, _ := d.begin(request, "opendir", d.key)
	defer end(record, &errno)
	if err := d.names.Presumed(d.key); err != nil && d != d.root {
		return nil, 0, d.errno("open", d.key, err)
	}
	return &cursor{dir: d}, 0, 0
}

// A cursor reads one listing, however long that takes. FUSE makes one call on it at a time.
type cursor struct {
	dir     *directory
	listing *catalog.Listing // nil before the first read
	listed  time.Time
	changes int64 // of the tree, before then
	// next counts from ".", which ".." and the listing's entries follow.
	next uint64
	last catalog.Entry
}

func (c *cursor) list(request context.Context) syscall.Errno {
	ctx, done := interruptible(context.Background(), request)
	defer done()
	c.changes = c.dir.changes.Load()
	listing, err := c.dir.list(ctx)
	if err != nil {
		return c.dir.errno("readdir", c.dir.key, err)
	}
	c.listing, c.listed = listing, time.Now()
	return 0
}

func (c *cursor) Readdirent(ctx context.Context) (*fuse.DirEntry, syscall.Errno) {
	if c.listing == nil {
		if errno := c.list(ctx); errno != 0 {
			return nil, errno
		}
	}
	for d := c.dir; c.next < uint64(c.listing.Len())+2; {
		e, key := catalog.Entry{Name: ".", Dir: true}, d.key
		c.next++
		switch {
		case c.next > 2:
			e = c.listing.At(int(c.next - 3))
			key, c.last = d.keyOf(e.Name), e
		case c.next == 2 && d != d.root:
			key, _ = path.Split(d.key)
			key = strings.TrimSuffix(key, "/")
			fallthrough
		case c.next == 2:
			e.Name = ".."
		}
		if len(e.Name) > maxName {
			d.names.Report(d.names.Name(key), "it is longer than 255 bytes")
			continue
		} else if e.Dir && !e.IsDir() {
			d.names.Report(d.names.Name(key+"/"), "a file has the directory's name")
		}
		id := identity(key, nil)
		if !e.IsDir() {
			id.Mode = fuse.S_IFREG
		}
		return &fuse.DirEntry{Name: e.Name, Mode: id.Mode, Ino: id.Ino, Off: c.next}, 0
	}
	return nil, 0
}

func (c *cursor) Seekdir(_ context.Context, off uint64) syscall.Errno {
	c.next = off
	if off == 0 {
		c.listing = nil // rewinddir shows the directory as it is now
	}
	return 0
}

// Lookup gives an entry's inode along with it. If it fails, the kernel takes the name alone.
func (c *cursor) Lookup(ctx context.Context, name string, out *fuse.EntryOut) (*fusefs.Inode, syscall.Errno) {
	if c.listing.Len() > maxPlus || time.Since(c.listed) > maxTrust || c.changes != c.dir.changes.Load() {
		return nil, syscall.EAGAIN
	}
	if c.last.Name != name { // the kernel has gone back a little
		c.last = c.listing.Find(name)
	}
	return c.dir.child(ctx, c.last, 0, c.listing.Ended(), out), 0
}

var _ interface {
	fusefs.NodeGetattrer
	fusefs.NodeLookuper
	fusefs.NodeOpendirHandler
	fusefs.NodeStatfser
} = (*directory)(nil)

var _ interface {
	fusefs.FileReaddirenter
	fusefs.FileSeekdirer
	fusefs.FileLookuper
} = (*cursor)(nil)
