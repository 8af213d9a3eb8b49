package mount

import (
	"cmp"
	"context"
	"errors"
	"hash/fnv"
	"hash/maphash"
	"io/fs"
	"strings"
	"sync/atomic"
	"time"

	fusefs "github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/tiercache/tiercache/internal/engine/catalog"
	"github.com/tiercache/tiercache/internal/front/mount/volume"
	"github.com/tiercache/tiercache/remote"
)

const (
	// maxTrust is how long the kernel may keep a name at most. The catalog answers after that.
	maxTrust = time.Second
	// attrTrust is long, since a file's node is one version and never changes.
	attrTrust = time.Hour
	maxName   = volume.MaxName
)

// A tree is what the nodes of a mounted origin share.
type tree struct {
	*session
	names   catalog.Tree // of the whole origin
	root    *directory
	mounted time.Time
	retries retries
	// changes counts those that the kernel is told of.
	changes atomic.Int64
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
	attr := volume.Attr{Modified: when}
	if version != nil {
		attr.Size, attr.Modified = version.Size, cmp.Or(version.ModTime, when)
	}
	t.stat(out, version == nil, attr)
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
