package mount

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/tiercache/tiercache/internal/engine/commit"
	"github.com/tiercache/tiercache/internal/front"
	"github.com/tiercache/tiercache/internal/front/mount/volume"
)

const blockSize = 4096

// A session is what every kind of mount needs to answer the kernel.
type session struct {
	Options
	node *front.Node
	// base is the origin, or origin/prefix, that the keys in its logs are within.
	base string
}

// begin counts a request for key, and starts its line in the access log. The caller passes that to end.
func (s *session) begin(request context.Context, op, key string) (*front.Record, context.Context) {
	s.node.Traffic.Mount.Requests.Add(1)
	record := new(front.Record)
	ctx := record.Begin(context.Background(), s.node.Settings(), "mount", nil)
	if caller, ok := fuse.FromContext(request); ok && record.On() {
		record.Op, record.Path = op, path.Join(s.base, key)
		record.User, record.Client = front.UserWithID(caller.Uid), fmt.Sprint("pid ", caller.Pid)
	}
	return record, ctx
}

func end(record *front.Record, errno *syscall.Errno) {
	record.Status = int(*errno)
	record.End()
}

// errno counts and logs err, and returns what the kernel is told of it.
func (s *session) errno(op, key string, err error) syscall.Errno {
	errno := errnoOf(err)
	if errno == syscall.EIO {
		s.failed(op, key, err)
	} else if errno != syscall.EINTR {
		s.node.Traffic.Mount.Refusals.Add(1)
	}
	return errno
}

// failed takes in an error that is not the program's own mistake.
func (s *session) failed(op, key string, err error) {
	s.node.Traffic.Mount.Errors.Add(1)
	if !errors.Is(err, commit.ErrConflict) { // the primary has said so once
		s.node.Logger.Warn("a request on the mount failed", "op", op, "key", key, "error", err)
	}
}

func errnoOf(err error) syscall.Errno {
	switch class := front.Classify(err); {
	case errors.Is(err, errInterrupted):
		return syscall.EINTR
	case class == front.NotFound, class == front.Invalid:
		return syscall.ENOENT
	case class == front.Denied:
		return syscall.EACCES
	case class == front.Unsupported:
		return syscall.ENOTSUP
	}
	return syscall.EIO
}

// Statfs gives tier2's figures, since an origin has none.
func (s *session) Statfs(_ context.Context, out *fuse.StatfsOut) syscall.Errno {
	space := s.node.Engine.Stats().Tier2
	out.Blocks, out.Bfree = uint64(max(space.CapacityBytes/blockSize, 1)), uint64(max(space.CapacityBytes-space.UsedBytes, 0)/blockSize)
	out.Bavail, out.Bsize, out.Frsize, out.NameLen = out.Bfree, blockSize, blockSize, maxName
	return 0
}

// stat fills in the attributes of a file or a directory.
func (s *session) stat(out *fuse.Attr, dir bool, attr volume.Attr) {
	kind, given, usual := uint32(fuse.S_IFREG), s.FileMode, fs.FileMode(0o444)
	if dir {
		kind, given, usual = fuse.S_IFDIR, s.DirMode, 0o555
	} else {
		out.Size, out.Blocks, out.Blksize = uint64(attr.Size), uint64(attr.Size+511)/512, 128<<10
	}
	switch {
	case given != nil:
		out.Mode = kind | uint32(*given)
	case attr.Mode != 0:
		out.Mode = attr.Mode
	case s.Role == Primary:
		out.Mode = kind | uint32(usual) | syscall.S_IWUSR
	default:
		out.Mode = kind | uint32(usual)
	}
	out.Nlink, out.Owner = 1, fuse.Owner{Uid: s.UID, Gid: s.GID}
	if attr.Removed {
		out.Nlink = 0
	}
	out.SetTimes(&attr.Modified, &attr.Modified, new(cmp.Or(attr.Changed, attr.Modified)))
}

// A source is an open file.
type source interface {
	Cached(off, n int64) bool
	ReadAtContext(ctx context.Context, p []byte, off int64) (int, error)
}

// read answers a read of from, which is called key.
func (s *session) read(request context.Context, from source, key string, dest []byte, off int64) (_ fuse.ReadResult, errno syscall.Errno) {
	record, ctx := s.begin(request, "read", key)
	defer end(record, &errno)
	if !from.Cached(off, int64(len(dest))) {
		var done func()
		ctx, done = interruptibleRead(ctx, request)
		defer done()
	}
	n, err := from.ReadAtContext(ctx, dest, off)
	traffic := &s.node.Traffic.Mount
	if record.On() {
		record.Reads, record.Bytes, record.Range = true, int64(n), byteRange(off, len(dest))
	}
	traffic.SentBytes.Add(int64(n))
	switch {
	case err == nil || errors.Is(err, io.EOF):
		return fuse.ReadResultData(dest[:n]), 0
	case errors.Is(err, errInterrupted):
		return nil, syscall.EINTR
	}
	traffic.Errors.Add(1)
	s.node.Logger.Warn("a read on the mount failed", "key", key, "error", err)
	return nil, syscall.EIO // the kernel would take a short read for the end
}

func byteRange(off int64, n int) string { return fmt.Sprintf("bytes=%d-%d", off, off+int64(n)-1) }

// A listing reads a directory as it was at the first call, or after the last rewind. FUSE makes one call on it at a time.
type listing struct {
	list    func() []fuse.DirEntry
	entries []fuse.DirEntry
	next    uint64
}

func (l *listing) Readdirent(context.Context) (*fuse.DirEntry, syscall.Errno) {
	if l.entries == nil {
		l.entries = l.list()
	}
	if l.next >= uint64(len(l.entries)) {
		return nil, 0
	}
	e := l.entries[l.next]
	l.next++
	e.Off = l.next
	return &e, 0
}

func (l *listing) Seekdir(_ context.Context, off uint64) syscall.Errno {
	l.next = off
	if off == 0 {
		l.entries = nil
	}
	return 0
}
