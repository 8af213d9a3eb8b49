package commit

import (
	"context"
	"fmt"
	"io/fs"
	"slices"
	"sync/atomic"

	"github.com/tiercache/tiercache/tiers"
	"github.com/tiercache/tiercache/workingset"
)

// errPruned means that retention has taken a commit, or has begun to.
var errPruned = fmt.Errorf("%w: retention has deleted the commit", fs.ErrNotExist)

// A Snapshot keeps one commit readable until it is closed.
type Snapshot struct {
	*workingset.Manifest // without its blocks
	s                    *Shard
	files                map[string]workingset.File // by name
	lease                *lease                     // nil if the node may not write
	closed               atomic.Bool
}

// hold returns a snapshot of l, which was the newest commit or an ancestor of that when the board was as before.
func (s *Shard) hold(ctx context.Context, l link, before board) (*Snapshot, error) {
	l = l.withoutBlocks()
	lease, err := s.lease(ctx, l.Generation)
	if err != nil {
		return nil, err
	}
	snapshot := &Snapshot{Manifest: l.Manifest, s: s, files: workingset.ByName(l.Files), lease: lease}
	s.mu.Lock()
	s.mu.snapshots[snapshot] = struct{}{}
	s.mu.Unlock()
	if lease != nil || before.top != l.ID {
		if err := s.checkWhole(ctx, l, before); err != nil {
			_ = snapshot.Close()
			return nil, err
		}
	}
	return snapshot, nil
}

// checkWhole makes sure that no deletion which has missed the lease on l takes one of its files.
func (s *Shard) checkWhole(ctx context.Context, l link, before board) error {
	now, err := s.board(ctx)
	if err != nil || now.top == l.ID || (before.top == l.ID && now.quietSince(before)) {
		return err
	}
	err = s.checkFiles(ctx, now, link{}, candidatesOf(l, link{}))
	if objection(err) {
		return fmt.Errorf("%w, or one of its files is gone: %s", errPruned, err.Error())
	}
	return err
}

// Leased reports whether retention on other nodes knows of the snapshot.
func (n *Snapshot) Leased() bool { return n.lease != nil }

// Named returns the snapshot's files by their names. The caller must not change the map.
func (n *Snapshot) Named() map[string]workingset.File { return n.files }

// Entry returns the file of that name, and its entry with a handle.
func (n *Snapshot) Entry(name string) (workingset.File, *tiers.Entry, error) {
	f, ok := n.files[name]
	if n.closed.Load() {
		return f, nil, fs.ErrClosed
	} else if !ok {
		return f, nil, fs.ErrNotExist
	}
	return f, n.s.Entry(f), nil
}

// Close gives up the lease, and lets go of the files that have left the shard.
func (n *Snapshot) Close() error {
	if n.closed.Swap(true) {
		return fs.ErrClosed
	}
	n.s.mu.Lock()
	delete(n.s.mu.snapshots, n)
	n.s.mu.Unlock()
	n.lease.end()
	n.s.depart(n.Files...)
	return nil
}

// Newest stands for the generation of the newest commit.
const Newest = 0

// Snapshot opens the retained commit of that generation.
func (s *Shard) Snapshot(ctx context.Context, generation int64) (*Snapshot, error) {
	ctx, leave, err := s.Uploader.Enter(ctx)
	if err != nil {
		return nil, err
	}
	defer leave()
	l, b, _, err := s.observe(ctx)
	if err == nil && generation != Newest && generation != l.generation() {
		l, err = s.readAncestor(ctx, l, generation)
	}
	switch {
	case err != nil:
		return nil, err
	case l.Manifest == nil && generation == Newest:
		return nil, fmt.Errorf("%w: the shard has no commit", fs.ErrNotExist)
	case l.Manifest == nil:
		return nil, fmt.Errorf("%w: no commit of generation %d is retained", fs.ErrNotExist, generation)
	}
	return s.hold(ctx, l, b)
}

// readAncestor returns the commit of that generation on which newest is built, or the zero link if that is gone.
func (s *Shard) readAncestor(ctx context.Context, newest link, generation int64) (link, error) {
	if generation < 1 || generation > newest.generation() {
		return link{}, nil
	}
	l, err := s.readCommit(ctx, generation, newest)
	if err != nil || !newest.mayDescendFrom(l) {
		return link{}, err
	}
	return l, nil
}

// Commits calls visit with those that are retained, oldest first. It leaves out any that is damaged.
func (s *Shard) Commits(ctx context.Context, visit func(*workingset.Manifest)) error {
	ctx, leave, err := s.Uploader.Enter(ctx)
	if err != nil {
		return err
	}
	defer leave()
	newest, _, _, err := s.observe(ctx)
	if err != nil || newest.Manifest == nil {
		return err
	}
	all, err := s.generations(ctx)
	if err != nil {
		return err
	}
	all = slices.DeleteFunc(all, func(g int64) bool { return g >= newest.Generation })
	err = s.readCommits(ctx, all, newest, func(_ int64, l link, damage error) {
		if damage == nil && newest.mayDescendFrom(l) {
			visit(l.Manifest)
		}
	})
	if err == nil {
		visit(newest.Manifest)
	}
	return err
}
