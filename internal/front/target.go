package front

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"strings"

	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/internal/engine/catalog"
	"github.com/tiercache/tiercache/internal/engine/fetch"
	"github.com/tiercache/tiercache/internal/engine/upload"
	"github.com/tiercache/tiercache/internal/xrootx"
	"github.com/tiercache/tiercache/remote"
)

// A Target is the file that a request names.
type Target struct{ engine.Location }

// Locate returns the file at origin/key, in the shard that its stats go to. The caller must call Done.
func (n *Node) Locate(path string) (Target, error) {
	if err := n.CheckScope(path); err != nil {
		return Target{}, err
	}
	l, err := n.Engine.Locate(path)
	return Target{l}, err
}

// CheckScope returns an error if origin/key is outside [Options.Scope]. A directory's path ends in a slash.
func (n *Node) CheckScope(path string) error {
	if n.scope == "" || strings.HasPrefix(path, n.scope+"/") {
		return nil
	}
	return fmt.Errorf("%w: this port belongs to a mount, and serves only %s/", fs.ErrPermission, n.scope)
}

// IsTop reports whether path is the directory that is the scope.
func (n *Node) IsTop(path string) bool { return path == n.scope }

// Shows reports whether any of an origin is within the scope.
func (n *Node) Shows(origin string) bool {
	return n.scope == "" || strings.HasPrefix(n.scope+"/", origin+"/")
}

// Tree returns the catalog of the file's origin, and the file's key in that.
func (t Target) Tree() (tree catalog.Tree, key string) {
	return t.Shard.Tree(), path.Join(t.Shard.Prefix(), t.Name)
}

// Directory returns the catalog that has origin/prefix, which may end in a slash, and the prefix.
func (n *Node) Directory(path string) (tree catalog.Tree, dir string, err error) {
	if err := n.CheckScope(path + "/"); err != nil {
		return tree, "", err
	}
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
	if whole && !f.HasHeaders() {
		if err := f.Validate(ctx); err != nil {
			return remote.Object{}, err
		}
	}
	return f.Describe(ctx)
}

// MaxVersions is how many versions of a file one request tries, if each is gone before its first byte is sent.
const MaxVersions = 5

// OpenValidated returns the current version, once it is sure that this can be read. It
// is for a client that cannot be told to open the file again.
func (t Target) OpenValidated(ctx context.Context, opts engine.OpenOptions) (f *engine.File, err error) {
	opts.First = fetch.FirstRead{Length: 1}
	for range MaxVersions {
		f, err = t.Shard.Open(ctx, t.Name, opts)
		if err != nil {
			break
		}
		f.Handle().Relay()
		if err = f.Validate(ctx); err == nil {
			return f, nil
		}
		_ = f.Close()
		if !errors.Is(err, remote.ErrChanged) {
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

// Has reports whether [Target.Cached] would return the file. t may be empty.
func (t Target) Has(enough func(*engine.File) bool) bool {
	if t.Shard == nil {
		return false
	}
	f := t.Cached(enough)
	if f != nil {
		_ = f.Close()
	}
	return f != nil
}

// Shed returns where to send the reader of t, whose request has that claim, if the node would
// rather not fetch its bytes. Otherwise it returns "". A reader speaks xroot, or else HTTP.
func (n *Node) Shed(ctx context.Context, t Target, claim Claim, xroot bool) string {
	cfg := t.Shard.Source().Config()
	if scheme, _, _ := strings.Cut(cfg.URL, ":"); claim.hit || !cfg.Redirect || xrootx.IsScheme(strings.ToLower(scheme)) != xroot {
		return ""
	}
	return t.Shard.RedirectURL(ctx, t.Name, n.Busy(claim))
}

// Guard fails if a commit names the file. Otherwise none can until release is called.
func (t Target) Guard() (release func(), err error) {
	_, key := t.Tree()
	release, err = t.Shard.Source().Guard(key)
	if err != nil {
		return nil, &fs.PathError{Op: "change", Path: t.Name, Err: err}
	}
	return release, nil
}

// An Upload is a new file that a client is writing. Its owner must call Abort in the end.
type Upload struct {
	*upload.Writer
	release func()
}

// Create begins the file, which must be new.
func (t Target) Create(ctx context.Context) (Upload, error) {
	release, err := t.Guard()
	if err != nil {
		return Upload{}, err
	}
	keep := upload.KeepNot
	if *t.Shard.Source().Config().CacheWrites {
		keep = upload.KeepIfRoom
	}
	w, err := t.Shard.Create(ctx, t.Name, keep)
	if err != nil {
		release()
	}
	return Upload{w, release}, err
}

// Abort drops the file, unless a Close has succeeded.
func (u Upload) Abort() {
	_ = u.Writer.Abort()
	u.release()
}

// Remove deletes the file. A client means the name, whichever version this node had seen.
func (t Target) Remove(ctx context.Context) error {
	release, err := t.Guard()
	if err != nil {
		return err
	}
	defer release()
	err = t.Shard.Remove(ctx, t.Name)
	if errors.Is(err, remote.ErrChanged) {
		err = t.Shard.Remove(ctx, t.Name)
	}
	return err
}
