package mount

import (
	"context"
	"errors"
	"path"
	"syscall"

	fusefs "github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/tiercache/tiercache/admission"
	"github.com/tiercache/tiercache/internal/front/mount/volume"
	"github.com/tiercache/tiercache/policies"
)

// renameNoReplace is the one flag of renameat2 that is supported. The kernel has checked it already.
const renameNoReplace = 1

func (s *session) servePrimary(ctx context.Context) error {
	shard, err := s.shard()
	if err != nil {
		return err
	}
	// Acquiring fences the primary that is running, so a mount that cannot succeed must fail first.
	root := &inode{session: s}
	server, err := s.mount(root, fusefs.StableAttr{Ino: volume.RootID})
	if err != nil {
		return err
	}
	log := s.node.Logger.With("shard", s.Source)
	v, err := volume.Acquire(ctx, shard, log)
	if err != nil {
		return errors.Join(err, s.detach()) // programs that wait there get an error when this process ends
	}
	root.Node = v.Root()
	log.Info("this node is the shard's primary", "generation", v.Generation())
	if cfg := s.node.Engine.Config(); cfg.RetentionFor(path.Clean(s.Source)) == policies.Never {
		log.Warn("every commit is kept, so removing a file frees nothing at the origin", "remedy", "set tier3.stale_commit_retention")
	}
	return errors.Join(s.serve(ctx, server), v.Close())
}

// An inode is a file or a directory of a primary. The kernel does the locking, and keeps the pages.
type inode struct {
	fusefs.Inode
	*session
	Node *volume.Node
}

// run counts and logs a request for the entry of that name, or with "" for n itself.
func (n *inode) run(request context.Context, op, name string, do func(ctx context.Context) error) (errno syscall.Errno) {
	key := path.Join(n.Node.Path(), name)
	record, ctx := n.begin(request, op, key)
	defer end(record, &errno)
	return n.refuse(op, key, do(ctx))
}

// wait is run for a request that may have to wait for the origin.
func (n *inode) wait(request context.Context, op, name string, do func(ctx context.Context) error) syscall.Errno {
	return n.run(request, op, name, func(ctx context.Context) error {
		ctx, done := interruptible(ctx, request)
		defer done()
		return do(ctx)
	})
}

// refuse returns what the kernel is told of err, which may be nil. Whatever is not the program's own
// mistake is EIO, since on EROFS or EACCES some go on without writing, and report nothing.
func (s *session) refuse(op, key string, err error) syscall.Errno {
	errno, mistake := err.(syscall.Errno) //nolint:errorlint // one that is wrapped is a disk's or a socket's
	switch {
	case err == nil:
		return 0
	case errors.Is(err, errInterrupted):
		return syscall.EINTR
	case mistake:
		s.node.Traffic.Mount.Refusals.Add(1)
		return errno
	}
	s.failed(op, key, err)
	if errors.Is(err, admission.ErrWriteBlocked) {
		return syscall.ENOSPC
	}
	return syscall.EIO
}

func (n *inode) child(ctx context.Context, child *volume.Node, out *fuse.EntryOut) *fusefs.Inode {
	n.stat(&out.Attr, child.IsDir(), child.Attr())
	out.SetEntryTimeout(attrTrust)
	out.SetAttrTimeout(attrTrust)
	return n.NewInode(ctx, &inode{session: n.session, Node: child}, fusefs.StableAttr{Mode: out.Mode, Ino: child.ID()})
}

func (n *inode) Lookup(request context.Context, name string, out *fuse.EntryOut) (found *fusefs.Inode, _ syscall.Errno) {
	errno := n.run(request, "lookup", name, func(context.Context) error {
		switch child := n.Node.Lookup(name); {
		case len(name) > maxName:
			return syscall.ENAMETOOLONG
		case child == nil:
			return syscall.ENOENT
		default:
			found = n.child(request, child, out)
			return nil
		}
	})
	return found, errno
}

func (n *inode) OnForget() { n.Node.Forget() }

func (n *inode) Getattr(_ context.Context, _ fusefs.FileHandle, out *fuse.AttrOut) syscall.Errno {
	n.stat(&out.Attr, n.Node.IsDir(), n.Node.Attr())
	out.Ino = n.Node.ID() // the library leaves it out of the answer to a Setattr
	out.SetTimeout(attrTrust)
	return 0
}

func (n *inode) Setattr(request context.Context, f fusefs.FileHandle, in *fuse.SetAttrIn, out *fuse.AttrOut) syscall.Errno {
	defer n.Getattr(request, f, out) //nolint:errcheck // it cannot fail
	return n.wait(request, "setattr", "", func(ctx context.Context) (err error) {
		uid, setUID := in.GetUID()
		gid, setGID := in.GetGID()
		if (setUID && uid != n.UID) || (setGID && gid != n.GID) {
			return syscall.EPERM
		}
		size, resize := in.GetSize()
		if resize {
			err = n.truncate(ctx, f, int64(size))
		}
		if perm, ok := in.GetMode(); ok && err == nil {
			err = n.Node.SetMode(perm)
		}
		if modified, ok := in.GetMTime(); ok && err == nil && !resize {
			err = n.Node.SetModified(modified)
		}
		return err
	})
}

func (n *inode) truncate(ctx context.Context, f fusefs.FileHandle, size int64) error {
	h, open := f.(*volume.Handle)
	if !open {
		h = n.Node.Open()
		defer h.Close()
	}
	return h.Truncate(ctx, size)
}

func (n *inode) OpendirHandle(context.Context, uint32) (fusefs.FileHandle, uint32, syscall.Errno) {
	return &listing{list: func() (entries []fuse.DirEntry) {
		for _, e := range n.Node.List() {
			entries = append(entries, fuse.DirEntry{Name: e.Name, Mode: kindOf(e.IsDir()), Ino: e.ID()})
		}
		return entries
	}}, 0, 0
}

func kindOf(dir bool) uint32 {
	if dir {
		return fuse.S_IFDIR
	}
	return fuse.S_IFREG
}

func (n *inode) Mkdir(request context.Context, name string, perm uint32, out *fuse.EntryOut) (made *fusefs.Inode, _ syscall.Errno) {
	errno := n.run(request, "mkdir", name, func(context.Context) error {
		child, err := n.Node.Mkdir(name, perm)
		if err == nil {
			made = n.child(request, child, out)
		}
		return err
	})
	return made, errno
}

func (n *inode) Unlink(request context.Context, name string) syscall.Errno {
	return n.run(request, "unlink", name, func(context.Context) error { return n.Node.Remove(name, false) })
}

func (n *inode) Rmdir(request context.Context, name string) syscall.Errno {
	return n.run(request, "rmdir", name, func(context.Context) error { return n.Node.Remove(name, true) })
}

func (n *inode) Rename(request context.Context, name string, dir fusefs.InodeEmbedder, newName string, flags uint32) syscall.Errno {
	return n.wait(request, "rename", name, func(ctx context.Context) error {
		to := dir.(*inode)
		if flags&^renameNoReplace != 0 {
			return syscall.EINVAL
		}
		moved, publishes, err := n.Node.Rename(name, to.Node, newName)
		if err != nil || !publishes {
			return err
		}
		if err = moved.Commit(ctx); err != nil {
			// The file has moved all the same, as POSIX allows after EIO. The kernel can be told once it has its answer.
			go func() { _, _ = n.NotifyEntry(name), to.NotifyEntry(newName) }()
			return errors.New("the rename has not been committed: " + err.Error())
		}
		return nil
	})
}

// keepPages lets the kernel's cache outlast an open. There is nothing to do at a close, so no flush is sent.
const keepPages = fuse.FOPEN_KEEP_CACHE | fuse.FOPEN_NOFLUSH

func (n *inode) Create(request context.Context, name string, _, perm uint32, out *fuse.EntryOut) (made *fusefs.Inode, f fusefs.FileHandle, _ uint32, _ syscall.Errno) {
	errno := n.wait(request, "create", name, func(ctx context.Context) error {
		h, err := n.Node.Create(ctx, name, perm)
		if err == nil {
			made, f = n.child(request, h.Node, out), h
		}
		return err
	})
	return made, f, keepPages, errno
}

func (n *inode) Open(request context.Context, _ uint32) (f fusefs.FileHandle, _ uint32, _ syscall.Errno) {
	errno := n.run(request, "open", "", func(context.Context) error {
		f = n.Node.Open()
		return nil
	})
	return f, keepPages, errno
}

func (n *inode) Read(request context.Context, f fusefs.FileHandle, dest []byte, off int64) (fuse.ReadResult, syscall.Errno) {
	return n.read(request, f.(*volume.Handle), n.Node.Path(), dest, off)
}

func (n *inode) Write(request context.Context, f fusefs.FileHandle, data []byte, off int64) (uint32, syscall.Errno) {
	h, serve, written := f.(*volume.Handle), n.wait, 0
	if h.Writable() {
		serve = n.run
	}
	errno := serve(request, "write", "", func(ctx context.Context) (err error) {
		if written, err = h.WriteAt(ctx, data, off); written > 0 {
			return nil // the next write will meet the error
		}
		return err
	})
	return uint32(written), errno
}

func (n *inode) Fsync(request context.Context, _ fusefs.FileHandle, _ uint32) syscall.Errno {
	return n.wait(request, "fsync", "", n.Node.Sync)
}

func (*inode) Release(_ context.Context, f fusefs.FileHandle) syscall.Errno {
	f.(*volume.Handle).Close()
	return 0
}

// Links, special files and fallocate get the library's ENOTSUP, on which programs copy or write instead.
var _ interface {
	fusefs.NodeLookuper
	fusefs.NodeOnForgetter
	fusefs.NodeGetattrer
	fusefs.NodeSetattrer
	fusefs.NodeOpendirHandler
	fusefs.NodeMkdirer
	fusefs.NodeUnlinker
	fusefs.NodeRmdirer
	fusefs.NodeRenamer
	fusefs.NodeCreater
	fusefs.NodeOpener
	fusefs.NodeReader
	fusefs.NodeWriter
	fusefs.NodeFsyncer
	fusefs.NodeReleaser
	fusefs.NodeStatfser
} = (*inode)(nil)
