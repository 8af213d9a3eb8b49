package volume

import (
	"context"
	"maps"
	"path"
	"slices"
	"time"

	"github.com/tiercache/tiercache/internal/engine/commit"
	"github.com/tiercache/tiercache/workingset"
)

// commitAfter is how long after one commit the next is made, if something has changed and nobody has asked.
const commitAfter = 2 * time.Second

// A round is one try at a commit, which all who wait for it share.
type round struct {
	version int64 // that its cut has
	done    chan struct{}
	err     error
}

func newRound() *round { return &round{done: make(chan struct{})} }

func (v *Volume) version() int64 {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.mu.version
}

// await returns once a commit has that version, or the first to try has failed.
func (v *Volume) await(ctx context.Context, version int64) error {
	v.mu.Lock()
	committed, r := version <= v.mu.committed, v.mu.running
	if !committed && (r == nil || r.version < version) {
		r = v.mu.next
		select {
		case v.wanted <- struct{}{}:
		default:
		}
	}
	v.mu.Unlock()
	if committed {
		return nil
	}
	select {
	case <-r.done:
		return r.err
	case <-v.stopped:
		return context.Canceled
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// commitInTurn makes all of the volume's commits.
func (v *Volume) commitInTurn() {
	defer close(v.stopped)
	for failing := false; ; {
		select {
		case <-v.wanted:
		case <-time.After(commitAfter):
		case <-v.stop:
			return
		}
		err := v.commit(context.Background())
		if err != nil && !failing && v.primary.Err() == nil {
			v.log.Warn("cannot commit; the changes stay on this node, and will be tried again", "error", err)
		} else if err == nil && failing {
			v.log.Info("commits succeed again")
		}
		failing = err != nil
	}
}

func (v *Volume) commit(ctx context.Context) error {
	v.sealFinished()
	r, layout, err := v.cut(ctx)
	if layout != nil && err == nil {
		_, err = v.primary.CommitLayout(ctx, *layout)
	}
	v.mu.Lock()
	v.mu.running, r.err = nil, err
	if err == nil {
		v.mu.committed = r.version
	}
	v.mu.Unlock()
	close(r.done)
	v.tidy()
	return err
}

// sealFinished seals the working copies that nobody is writing.
func (v *Volume) sealFinished() {
	v.mu.Lock()
	working := slices.Collect(maps.Keys(v.mu.working))
	v.mu.Unlock()
	for _, n := range working {
		if !n.edit.TryLock() {
			continue
		}
		v.mu.Lock()
		finished := n.finishedLocked() || (v.mu.closed && n.work != nil && !n.attr.Removed)
		v.mu.Unlock()
		if finished {
			n.seal()
		}
		n.edit.Unlock()
	}
}

// cut begins the next round, and returns the tree as it is now, or nil if that has been committed.
// No change is made until what it needs of open files has been copied.
func (v *Volume) cut(ctx context.Context) (*round, *commit.Layout, error) {
	v.gate.Lock()
	defer v.gate.Unlock()
	v.mu.Lock()
	r := v.mu.next
	r.version, v.mu.running, v.mu.next = v.mu.version, r, newRound()
	select {
	case <-v.wanted: // by those whom this round serves
	default:
	}
	changed := r.version > v.mu.committed
	open := slices.DeleteFunc(slices.Collect(maps.Keys(v.mu.working)), func(n *Node) bool { return n.attr.Removed })
	v.mu.Unlock()
	if !changed {
		return r, nil, nil
	} else if err := v.primary.Err(); err != nil {
		return r, nil, err
	}
	for _, n := range open {
		if err := n.refresh(ctx); err != nil {
			return r, nil, err
		}
	}
	layout := new(commit.Layout)
	v.mu.Lock()
	defer v.mu.Unlock()
	v.root.layOutLocked(layout, "")
	return r, layout, nil
}

// layOutLocked adds to l all that is in the directory n, whose path is dir.
func (n *Node) layOutLocked(l *commit.Layout, dir string) {
	for name, child := range n.children {
		place := commit.Placement{File: child.key, Name: path.Join(dir, name), Written: child.attr.Modified.UTC(), Mode: child.attr.Mode}
		if child.work != nil {
			place.File = child.work.whole()
		}
		switch {
		case child.IsDir():
			l.Dirs = append(l.Dirs, workingset.Dir{Name: place.Name, Written: place.Written, Mode: place.Mode})
			child.layOutLocked(l, place.Name)
		case place.File != "":
			l.Files = append(l.Files, place)
		default:
			for start, p := range child.work.pieces {
				place.File, place.Piece = p.key, workingset.Piece{Offset: start, FileSize: child.attr.Size}
				l.Files = append(l.Files, place)
			}
		}
	}
}
