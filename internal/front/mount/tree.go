package mount

import (
	"context"
	"errors"
	"fmt"
	"hash/fnv"
	"hash/maphash"
	"io/fs"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	fusefs "github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/tiercache/tiercache/internal/engine/catalog"
	"github.com/tiercache/tiercache/internal/front"
	"github.com/tiercache/tiercache/remote"
)

const (
	// maxTrust is how long the kernel may keep a name at most. The catalog answers after that.
	maxTrust = time.Second
	// attrTrust is long, since a file's node is one version and never changes.
	attrTrust = time.Hour
	maxName   = 255
	blockSize = 4096
)

// A tree is what the nodes of one mount share.
type tree struct {
	Options
	node    *front.Node
	names   catalog.Tree // of the whole origin
	origin  string
	root    *directory
	mounted time.Time
	retries retries
	// changes counts those that the kernel is told of.
	changes atomic.Int64
}

// begin counts a request for key, and starts its line in the access log. The caller passes that to end.
func (t *tree) begin(request context.Context, op, key string) (*front.Record, context.Context) {
	t.node.Traffic.Mount.Requests.Add(1)
	record := new(front.Record)
	ctx := record.Begin(context.Background(), t.node.Settings(), "mount", nil)
	if caller, ok := fuse.FromContext(request); ok && record.On() {
		record.Op, record.Path = op, t.origin+"/"+key
		record.User, record.Client = front.UserWithID(caller.Uid), fmt.Sprint("pid ", caller.Pid)
	}
	return record, ctx
}

func end(record *front.Record, errno *syscall.Errno) {
	record.Status = int(*errno)
	record.End()
}

// errno counts and logs err, and returns what the kernel is told of it.
func (t *tree) errno(op, key string, err error) syscall.Errno {
	errno := errnoOf(err)
	if errno == syscall.EINTR {
		return errno
	} else if errno != syscall.EIO {
		t.node.Traffic.Mount.Refusals.Add(1)
		return errno
	}
	t.node.Traffic.Mount.Errors.Add(1)
	t.node.Logger.Warn("a request on the mount failed", "op", op, "key", key, "error", err)
	return errno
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

var versionSeed = maphash.MakeSeed()

// identity makes each version of a file a node of its own, so that the kernel's page
// cache can be kept and still never mixes two. All have their name's inode number: cp
// skips a file whose number changes between its stat and its open.
func identity(key string, version *remote.Object) fusefs.StableAttr {
	h := fnv.New64a()
	_, _ = h.Write([]byte(key))
	attr := fusefs.StableAttr{Mode: fuse.S_IFDIR, Ino: h.Sum64()>>1 | 2}
	if version != nil {
		type marks struct {
			size, modified, changed int64
			etag                    string
		}
		attr.Mode, attr.Gen = fuse.S_IFREG, maphash.Comparable(versionSeed, marks{version.Size, version.ModTime.UnixNano(), version.ChangeTime.UnixNano(), version.ETag})
	}
	return attr
}

// versionOf returns nil for a directory.
func versionOf(e *catalog.Entry) *remote.Object {
	if e.IsDir() {
		return nil
	}
	return &e.Version
}

// describe gives the attributes of a version, or with nil of a directory. when stands in for a time that the origin does not give.
func (t *tree) describe(out *fuse.Attr, version *remote.Object, when time.Time) {
	out.Mode, out.Nlink, out.Owner = fuse.S_IFDIR|uint32(t.DirMode), 1, fuse.Owner{Uid: t.UID, Gid: t.GID}
	if version != nil {
		out.Mode, out.Size, out.Blocks, out.Blksize = fuse.S_IFREG|uint32(t.FileMode), uint64(version.Size), uint64(version.Size+511)/512, 128<<10
		if !version.ModTime.IsZero() {
			when = version.ModTime
		}
	}
	out.SetTimes(&when, &when, &when)
}

// Statfs gives tier2's figures, since an origin has none.
func (t *tree) Statfs(_ context.Context, out *fuse.StatfsOut) syscall.Errno {
	space := t.node.Engine.Stats().Tier2
	out.Blocks, out.Bfree = uint64(max(space.CapacityBytes/blockSize, 1)), uint64(max(space.CapacityBytes-space.UsedBytes, 0)/blockSize)
	out.Bavail, out.Bsize, out.Frsize, out.NameLen = out.Bfree, blockSize, blockSize, maxName
	return 0
}

// passOnChanges has the kernel forget each name that the cache finds changed, until its result is called.
func (t *tree) passOnChanges() (stop func()) {
	// Telling the kernel can wait for a request under way, which may be the very one that found the change.
	changed := make(chan string, 1024)
	unwatch := t.names.Watch(t.root.key, func(key string) {
		t.changes.Add(1)
		select {
		case changed <- strings.TrimPrefix(key[len(t.root.key):], "/"):
		default: // it lapses within maxTrust
		}
	})
	go func() {
		for path := range changed {
			t.forget(t.root, path)
		}
	}()
	return func() {
		unwatch()
		close(changed)
	}
}

// forget takes the file at path, which is below dir, from the kernel, and then each directory that has gone with it.
func (t *tree) forget(dir *directory, path string) {
	name, rest, deeper := strings.Cut(path, "/")
	child := dir.GetChild(name)
	if child != nil && child.IsDir() {
		if !deeper {
			return
		}
		below := child.Operations().(*directory)
		t.forget(below, rest)
		if !errors.Is(t.names.IsDir(context.Background(), below.key, true), fs.ErrNotExist) {
			return
		}
	}
	_ = dir.NotifyEntry(name)
}
