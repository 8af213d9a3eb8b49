package mount

import (
	"context"
	"errors"
	"io/fs"
	"path"
	"sync"
	"time"

	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/internal/engine/commit"
	"github.com/tiercache/tiercache/internal/engine/fetch"
	"github.com/tiercache/tiercache/internal/front/mount/volume"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/workingset"
)

// followAgainAfter is the pause after an error that the replica does not wait out itself.
const followAgainAfter = 5 * time.Second

// A view is one commit as a tree. Only users changes.
type view struct {
	snapshot *commit.Snapshot // nil before the shard's first commit
	files    map[string]workingset.File
	dirs     map[string]*viewDir // the top is "."
	// users counts the files that are open in it, and one more while it is the newest. follower.mu guards it.
	users int
}

type viewDir struct {
	attr  volume.Attr
	names []string
}

func newView(snapshot *commit.Snapshot) *view {
	v := &view{snapshot: snapshot, dirs: map[string]*viewDir{".": {attr: volume.Attr{Modified: time.Now()}}}, users: 1}
	if snapshot == nil {
		return v
	}
	v.files, v.dirs["."].attr.Modified = snapshot.Named(), snapshot.Created
	for _, d := range snapshot.Dirs {
		v.dir(d.Name).attr = volume.Attr{Mode: d.Mode, Modified: d.Written}
	}
	for name := range v.files {
		parent := v.dir(path.Dir(name))
		parent.names = append(parent.names, path.Base(name))
	}
	return v
}

// dir returns the directory of that name, which it adds if need be. A file of the same name hides it.
func (v *view) dir(name string) *viewDir {
	if v.dirs[name] == nil {
		v.dirs[name] = &viewDir{attr: volume.Attr{Modified: v.snapshot.Created}}
		parent := v.dir(path.Dir(name))
		if _, hidden := v.files[name]; !hidden {
			parent.names = append(parent.names, path.Base(name))
		}
	}
	return v.dirs[name]
}

// has reports whether the view has that version of a file under that name.
func (v *view) has(name string, version remote.Object) bool {
	f, ok := v.files[name]
	return ok && f.Key == version.Key && f.SameVersion(version)
}

// A follower shows a shard's newest commit, and holds the older ones that open files need.
type follower struct {
	*session
	shard   *engine.Shard
	closing sync.WaitGroup // counts the snapshots that are being closed; added to under mu

	mu struct {
		sync.Mutex
		newest *view
		open   map[*heldFile]struct{}
	}
}

// A heldFile is an open file of a replica.
type heldFile struct {
	*engine.File
	version remote.Object
	view    *view // the latest that has it; guarded by follower.mu
}

// start reads the newest commit, so that the mount never shows an empty directory in its place.
func (f *follower) start(ctx context.Context) error {
	snapshot, err := f.shard.Snapshot(ctx, commit.Newest)
	if errors.Is(err, fs.ErrNotExist) {
		f.node.Logger.Warn("the shard has no commit, so the mount is empty until it has", "shard", f.Source)
	} else if err != nil {
		return err
	}
	f.mu.newest, f.mu.open = newView(snapshot), map[*heldFile]struct{}{}
	return nil
}

// follow shows each new commit, until ctx is done.
func (f *follower) follow(ctx context.Context, r *commit.Replica) {
	for failing := false; ctx.Err() == nil; {
		step, err := f.shard.Next(ctx, r)
		if err == nil {
			f.show(newView(step.Snapshot))
		} else if !failing && ctx.Err() == nil {
			f.node.Logger.Warn("cannot follow the shard; the mount stays on the commit that it has", "shard", f.Source, "error", err)
		}
		failing = err != nil
		if failing {
			select {
			case <-time.After(followAgainAfter):
			case <-ctx.Done():
			}
		}
	}
}

// show makes next the newest view. Open files that it still has move to it, so that they hold no older commit.
func (f *follower) show(next *view) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for h := range f.mu.open {
		if next.has(h.Name(), h.version) {
			f.leaveLocked(h.view)
			h.view = next
			next.users++
		}
	}
	f.leaveLocked(f.mu.newest)
	f.mu.newest = next
}

func (f *follower) leaveLocked(v *view) {
	v.users--
	if v.users == 0 && v.snapshot != nil {
		f.closing.Go(func() { _ = v.snapshot.Close() })
	}
}

func (f *follower) newest() *view {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.mu.newest
}

// open opens that version of a file, or fails with [remote.ErrChanged] if the newest commit does not have it.
func (f *follower) open(name string, version remote.Object) (*heldFile, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	v := f.mu.newest
	if !v.has(name, version) {
		return nil, remote.ErrChanged
	}
	file, err := f.shard.OpenNamed(name, fetch.Query, v.snapshot.Entry)
	if err != nil {
		return nil, err
	}
	file.Handle().Retain()
	h := &heldFile{file, version, v}
	f.mu.open[h] = struct{}{}
	v.users++
	return h, nil
}

func (f *follower) close(h *heldFile) {
	_ = h.Close()
	f.mu.Lock()
	defer f.mu.Unlock()
	if _, open := f.mu.open[h]; open {
		delete(f.mu.open, h)
		f.leaveLocked(h.view)
	}
}

// stop gives up every snapshot.
func (f *follower) stop() {
	f.show(newView(nil))
	f.mu.Lock()
	for h := range f.mu.open {
		f.leaveLocked(h.view)
	}
	clear(f.mu.open)
	f.mu.Unlock()
	f.closing.Wait()
}
