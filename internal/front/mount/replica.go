package mount

import (
	"context"
	"errors"
	"hash/maphash"
	"path"
	"slices"
	"sync"
	"syscall"

	fusefs "github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/tiercache/tiercache/internal/front/mount/volume"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/workingset"
)

func (s *session) serveReplica(ctx context.Context) error {
	shard, err := s.shard()
	if err != nil {
		return err
	}
	replica, err := shard.Follow(ctx)
	if err != nil {
		return err
	}
	defer replica.Close()
	f := &follower{session: s, shard: shard}
	if err := f.start(ctx); err != nil {
		return err
	}
	defer f.stop()
	var following sync.WaitGroup
	defer following.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	following.Go(func() { f.follow(ctx, replica) })
	server, err := s.mount(&replicaDir{follower: f, name: "."}, identity(".", nil))
	if err != nil {
		return err
	}
	return s.serve(ctx, server)
}

// A replicaDir is whatever the newest commit has under its name. The kernel is
// to keep no name of a replica, so all of them go over to a new commit at one moment.
type replicaDir struct {
	fusefs.Inode
	*follower
	name string
}

func (d *replicaDir) Getattr(_ context.Context, _ fusefs.FileHandle, out *fuse.AttrOut) syscall.Errno {
	attr := volume.Attr{Removed: true}
	if dir := d.newest().dirs[d.name]; dir != nil {
		attr = dir.attr
	}
	d.stat(&out.Attr, true, attr)
	return 0
}

func (d *replicaDir) Lookup(request context.Context, base string, out *fuse.EntryOut) (_ *fusefs.Inode, errno syscall.Errno) {
	name, v := path.Join(d.name, base), d.newest()
	record, _ := d.begin(request, "lookup", name)
	defer end(record, &errno)
	if f, ok := v.files[name]; ok {
		node := &replicaFile{follower: d.follower, File: f}
		node.describe(&out.Attr)
		out.SetAttrTimeout(attrTrust)
		return d.NewInode(request, node, node.identity()), 0
	} else if dir := v.dirs[name]; dir != nil {
		d.stat(&out.Attr, true, dir.attr)
		return d.NewInode(request, &replicaDir{follower: d.follower, name: name}, identity(name, nil)), 0
	}
	return nil, d.refuse("lookup", name, syscall.ENOENT)
}

func (d *replicaDir) OpendirHandle(context.Context, uint32) (fusefs.FileHandle, uint32, syscall.Errno) {
	return &listing{list: func() (entries []fuse.DirEntry) {
		v, names := d.newest(), []string{".", ".."}
		if dir := v.dirs[d.name]; dir != nil {
			names = append(names, slices.Sorted(slices.Values(dir.names))...)
		}
		for _, base := range names {
			name := path.Join(d.name, base)
			if _, isFile := v.files[name]; len(base) <= maxName {
				entries = append(entries, fuse.DirEntry{Name: base, Mode: kindOf(!isFile), Ino: identity(name, nil).Ino})
			}
		}
		return entries
	}}, 0, 0
}

// Fsync has nothing to do. Some engines sync what they only read.
func (*replicaDir) Fsync(context.Context, fusefs.FileHandle, uint32) syscall.Errno { return 0 }

// A replicaFile is one version under one name. It keeps its inode, and so its pages, for as long as commits have it.
type replicaFile struct {
	fusefs.Inode
	*follower
	File workingset.File
}

func (f *replicaFile) identity() fusefs.StableAttr {
	type marks struct {
		key     string
		written int64
		mode    uint32
	}
	id := identity(f.File.Name(), &f.File.Object)
	id.Gen += maphash.Comparable(versionSeed, marks{f.File.Key, f.File.Written.UnixNano(), f.File.Mode})
	return id
}

func (f *replicaFile) describe(out *fuse.Attr) {
	f.stat(out, false, volume.Attr{Mode: f.File.Mode, Size: f.File.Size, Modified: f.File.Modified()})
}

func (f *replicaFile) Getattr(_ context.Context, _ fusefs.FileHandle, out *fuse.AttrOut) syscall.Errno {
	f.describe(&out.Attr)
	out.SetTimeout(attrTrust)
	return 0
}

// Open gives ESTALE if a commit has come since the look-up, on which the kernel looks the name up again.
func (f *replicaFile) Open(request context.Context, _ uint32) (_ fusefs.FileHandle, _ uint32, errno syscall.Errno) {
	record, _ := f.begin(request, "open", f.File.Name())
	defer end(record, &errno)
	h, err := f.open(f.File.Name(), f.File.Object)
	if errors.Is(err, remote.ErrChanged) {
		return nil, 0, syscall.ESTALE
	} else if err != nil {
		return nil, 0, f.refuse("open", f.File.Name(), err)
	}
	record.Size = new(h.Size())
	return h, keepPages, 0
}

func (f *replicaFile) Read(request context.Context, h fusefs.FileHandle, dest []byte, off int64) (fuse.ReadResult, syscall.Errno) {
	return f.read(request, h.(*heldFile), f.File.Name(), dest, off)
}

func (*replicaFile) Fsync(context.Context, fusefs.FileHandle, uint32) syscall.Errno { return 0 }

func (f *replicaFile) Release(_ context.Context, h fusefs.FileHandle) syscall.Errno {
	f.close(h.(*heldFile))
	return 0
}

var _ interface {
	fusefs.NodeGetattrer
	fusefs.NodeLookuper
	fusefs.NodeOpendirHandler
	fusefs.NodeFsyncer
	fusefs.NodeStatfser
} = (*replicaDir)(nil)

var _ interface {
	fusefs.NodeGetattrer
	fusefs.NodeOpener
	fusefs.NodeReader
	fusefs.NodeFsyncer
	fusefs.NodeReleaser
	fusefs.NodeStatfser
} = (*replicaFile)(nil)
