package front

import (
	"context"
	"errors"

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/internal/engine/inside"
)

// A Target is the file that a request names.
type Target struct {
	Shard *tiercache.Shard
	Name  string
	leave func()
}

// Locate returns the file at origin/key, in the shard that its stats go to. The caller must call [Target.Done].
func (n *Node) Locate(path string) (Target, error) {
	shard, name, leave, err := inside.Visit(n.Cache, path)
	if err != nil {
		return Target{}, err
	}
	return Target{shard.(*tiercache.Shard), name, leave}, nil
}

// Done ends the request, so that one that came to nothing leaves no shard behind.
func (t Target) Done() {
	if t.leave != nil {
		t.leave()
	}
}

// Cached returns the file, open, if the cache knows it and enough says that it
// has what is wanted of it. Otherwise it returns nil. It makes no request.
func (t Target) Cached(enough func(*tiercache.File) bool) *tiercache.File {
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
// would rather not fetch them. Otherwise it returns "".
func (t Target) Shed(ctx context.Context, set *Settings, enough func(*tiercache.File) bool) string {
	if f := t.Cached(enough); f != nil {
		_ = f.Close()
		return ""
	}
	return t.Shard.RedirectURL(ctx, t.Name, set.Busy())
}

// Remove deletes the file. A client means the name, whichever version this node had seen.
func (t Target) Remove(ctx context.Context) error {
	err := t.Shard.Remove(ctx, t.Name)
	if errors.Is(err, tiercache.ErrChanged) {
		err = t.Shard.Remove(ctx, t.Name)
	}
	return err
}
