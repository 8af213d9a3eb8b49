package front

import (
	"context"
	"errors"
	"path"
	"strings"

	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/internal/engine/catalog"
	"github.com/tiercache/tiercache/internal/engine/fetch"
	"github.com/tiercache/tiercache/internal/xrootx"
	"github.com/tiercache/tiercache/remote"
)

// A Target is the file that a request names.
type Target struct{ engine.Location }

// Locate returns the file at origin/key, in the shard that its stats go to. The caller must call Done.
func (n *Node) Locate(path string) (Target, error) {
	l, err := n.Engine.Locate(path)
	return Target{l}, err
}

// Tree returns the catalog of the file's origin, and the file's key in that.
func (t Target) Tree() (tree catalog.Tree, key string) {
	return t.Shard.Tree(), path.Join(t.Shard.Prefix(), t.Name)
}

// Directory returns the catalog that has origin/prefix, which may end in a slash, and the prefix.
func (n *Node) Directory(path string) (tree catalog.Tree, dir string, err error) {
	origin, dir, _ := strings.Cut(strings.TrimSuffix(path, "/"), "/")
	top, err := n.Engine.Shard(origin, "")
	if err == nil && (dir != "" || strings.HasSuffix(path, "//")) {
		err = remote.CheckKey(dir)
	}
	if err != nil {
		return tree, "", err
	}
	return top.Tree(), dir, nil
}

// Describe returns f's version with its headers, which a listing does not give.
// If all of f is about to be read, the reply to that brings them.
func Describe(ctx context.Context, f *engine.File, whole bool) (remote.Object, error) {
	h := f.Handle()
	var err error
	if whole && h.Bare() {
		err = h.Confirm(ctx)
	}
	if err == nil {
		err = h.Describe(ctx)
	}
	return h.Entry().Object(), err
}

// OpenFirmly returns the current version, once it is sure that this can be read. It
// is for a client that cannot be told to open the file again.
func (t Target) OpenFirmly(ctx context.Context) (f *engine.File, err error) {
	const versions = 5
	for range versions {
		if f, err = t.Shard.Open(ctx, t.Name, engine.OpenOptions{First: fetch.FirstRead{Length: 1}}); err != nil {
			break
		}
		h := f.Handle()
		h.Relay()
		if err = h.Confirm(ctx); err == nil {
			return f, nil
		} else if _ = f.Close(); !errors.Is(err, remote.ErrChanged) {
			break
		}
	}
	return nil, err
}

// Cached returns the file, open, if the cache knows it and enough says that it
// has what is wanted of it. Otherwise it returns nil. It makes no request.
func (t Target) Cached(enough func(*engine.File) bool) *engine.File {
	f, err := t.Shard.OpenCached(t.Name)
	if err != nil {
		return nil
	}
	if !enough(f) {
		_ = f.Close()
		return nil
	}
	return f
}

// Shed returns where to send a reader whose bytes are not cached, if the node
// would rather not fetch them. Otherwise it returns "". A reader speaks xroot, or else HTTP.
func (t Target) Shed(ctx context.Context, set *Settings, xroot bool, enough func(*engine.File) bool) string {
	cfg := t.Shard.Source().Config()
	if scheme, _, _ := strings.Cut(cfg.URL, ":"); !cfg.Redirect || xrootx.IsScheme(strings.ToLower(scheme)) != xroot {
		return ""
	}
	if f := t.Cached(enough); f != nil {
		_ = f.Close()
		return ""
	}
	return t.Shard.RedirectURL(ctx, t.Name, set.Busy())
}

// Remove deletes the file. A client means the name, whichever version this node had seen.
func (t Target) Remove(ctx context.Context) error {
	err := t.Shard.Remove(ctx, t.Name)
	if errors.Is(err, remote.ErrChanged) {
		err = t.Shard.Remove(ctx, t.Name)
	}
	return err
}
