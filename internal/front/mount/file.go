package mount

import (
	"context"
	"sync/atomic"
	"syscall"

	fusefs "github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/remote"
)

// A file is one version.
type file struct {
	fusefs.Inode
	*tree
	version remote.Object
	// entry is, for a file with no mark of its version, the ID of the one whose bytes the kernel
	// may have cached for this node. Each other download of the file needs a node of its own.
	entry atomic.Uint64
}

func (f *file) Getattr(_ context.Context, _ fusefs.FileHandle, out *fuse.AttrOut) syscall.Errno {
	f.describe(&out.Attr, &f.version, f.mounted)
	out.SetTimeout(attrTrust)
	return 0
}

// Open gives ESTALE if the name now has another version; see [retries].
func (f *file) Open(request context.Context, flags uint32) (_ fusefs.FileHandle, _ uint32, errno syscall.Errno) {
	record, ctx := f.begin(request, "open", f.version.Key)
	defer end(record, &errno)
	if flags&syscall.O_ACCMODE != syscall.O_RDONLY {
		return nil, 0, syscall.EROFS
	}
	ctx, done := interruptible(ctx, request)
	defer done()
	id := retryOf(request, f.version.Key)
	open := f.retries.take(id)
	if open == nil {
		var err error
		if open, err = f.open(ctx); err != nil {
			return nil, 0, f.errno("open", f.version.Key, err)
		}
	}
	now := versionOfOpen(open)
	if !now.SameVersion(f.version) {
		f.retries.keep(id, open)
		f.names.Disagree(now)
		return nil, 0, syscall.ESTALE
	}
	if entry := unmarkedEntry(open); entry != 0 && !f.entry.CompareAndSwap(0, entry) && f.entry.Load() != entry {
		f.retries.keep(id, open)
		return nil, 0, syscall.ESTALE
	}
	record.Size = new(now.Size)
	return &handle{open, f}, fuse.FOPEN_KEEP_CACHE | fuse.FOPEN_NOFLUSH, 0
}

// unmarkedEntry returns the ID of f's entry if nothing tells its version from the next, and otherwise 0.
func unmarkedEntry(f *engine.File) uint64 {
	if versionOfOpen(f).Versioned() {
		return 0
	}
	return f.Handle().Entry().ID()
}

func (f *file) open(ctx context.Context) (*engine.File, error) {
	target, err := f.node.Locate(f.base + "/" + f.version.Key)
	if err != nil {
		return nil, err
	}
	defer target.Done()
	return target.OpenValidated(ctx, engine.OpenOptions{Retain: true})
}

type handle struct {
	open *engine.File
	file *file
}

func (h *handle) Read(request context.Context, dest []byte, off int64) (fuse.ReadResult, syscall.Errno) {
	return h.file.read(request, h.open, h.file.version.Key, dest, off)
}

func (h *handle) Release(context.Context) syscall.Errno {
	_ = h.open.Close()
	return 0
}

var _ interface {
	fusefs.NodeGetattrer
	fusefs.NodeOpener
	fusefs.NodeStatfser
} = (*file)(nil)

var _ interface {
	fusefs.FileReader
	fusefs.FileReleaser
} = (*handle)(nil)
