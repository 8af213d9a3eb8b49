// Package volume is a shard's primary as a tree of files that can change in place. It knows nothing of FUSE.
//
// A primary's files never change, and have no names here. A file that is written gets a working
// copy, which is sealed into the next of them after its writers have closed it. Each commit is a cut: the whole
// tree at one moment. For a file that is still open then, the cut takes the pieces that have changed.
//
// Locks are taken in this order: a file's edit lock, the gate, and then Volume.mu.
//
// An error that is a bare [syscall.Errno] is the caller's mistake, as a local file system would report it.
package volume

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"path"
	"sync"
	"time"

	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/internal/engine/commit"
)

// A Volume is one shard, for as long as this node is its primary.
type Volume struct {
	shard   *engine.Shard
	primary *commit.Primary
	log     *slog.Logger
	root    *Node

	wanted  chan struct{} // has a token while someone waits for the next commit
	stop    chan struct{} // is closed by Close
	stopped chan struct{}

	// gate is held shared by each change, and alone by a cut.
	gate sync.RWMutex

	mu struct {
		sync.Mutex
		lastID uint64
		nodes  int // that have names
		// version counts the changes, and committed is the last of them that a commit has.
		version, committed int64
		// running is the commit whose cut has been made, or nil; next is the one after it.
		running, next *round
		// working has the files that have a working copy.
		working map[*Node]struct{}
		// dropped has the primary's files that are no longer needed, except by the running commit.
		dropped []string
		closed  bool
	}
}

// Acquire makes this node the shard's primary, and returns the tree of its newest commit.
func Acquire(ctx context.Context, shard *engine.Shard, log *slog.Logger) (*Volume, error) {
	p, err := shard.Acquire(ctx)
	if err != nil {
		return nil, err
	}
	v := &Volume{shard: shard, primary: p, log: log, wanted: make(chan struct{}, 1), stop: make(chan struct{}), stopped: make(chan struct{})}
	v.mu.next, v.mu.working = newRound(), map[*Node]struct{}{}
	if err := v.load(); err != nil {
		return nil, errors.Join(err, p.Close())
	}
	go v.commitInTurn()
	return v, nil
}

func (v *Volume) load() error {
	base := v.primary.Base()
	began := base.Created
	if began.IsZero() {
		began = time.Now()
	}
	v.root = v.newNodeLocked(true, 0, began)
	var dirOf func(name string) *Node
	dirOf = func(name string) *Node {
		if name == "." {
			return v.root
		}
		parent := dirOf(path.Dir(name))
		if parent.children[path.Base(name)] == nil {
			parent.linkLocked(path.Base(name), v.newNodeLocked(true, 0, began))
		}
		return parent.children[path.Base(name)]
	}
	for _, d := range base.Dirs {
		n := dirOf(d.Name)
		n.attr.Mode, n.attr.Modified, n.attr.Changed = d.Mode, d.Written, d.Written
	}
	files := v.primary.Unname()
	for name := range files {
		dirOf(path.Dir(name))
	}
	for name, f := range files {
		dir := dirOf(path.Dir(name))
		if dir.children[path.Base(name)] != nil {
			return fmt.Errorf("%w: in generation %d, %s is both a file and a directory", fs.ErrInvalid, base.Generation, name)
		}
		n := v.newNodeLocked(false, f.Mode, f.Modified())
		n.attr.Size, n.key = f.Size, f.Key
		dir.linkLocked(path.Base(name), n)
	}
	return nil
}

// Root returns the top directory.
func (v *Volume) Root() *Node { return v.root }

// Generation returns that of the commit on which the volume began, or 0.
func (v *Volume) Generation() int64 { return v.primary.Base().Generation }

// Close refuses further changes, commits those that have been made, and gives up the shard.
func (v *Volume) Close() error {
	v.gate.Lock()
	v.mu.Lock()
	v.mu.closed = true
	v.mu.Unlock()
	v.gate.Unlock()
	err := v.await(context.Background(), v.version())
	if err != nil && v.primary.Err() == nil { // that try may have been nearly over
		err = v.await(context.Background(), v.version())
	}
	close(v.stop)
	<-v.stopped
	if err != nil {
		err = fmt.Errorf("the changes since the last commit are lost: %w", err)
	}
	return errors.Join(err, v.primary.Close())
}

// change runs edit as one step that no cut divides, unless the volume takes no more changes.
func (v *Volume) change(edit func() error) error {
	v.gate.RLock()
	defer v.gate.RUnlock()
	if v.mu.closed { // it is set under the gate too
		return fs.ErrClosed
	} else if err := v.primary.Err(); err != nil {
		return err
	}
	return edit()
}

// changeTree is change with mu held.
func (v *Volume) changeTree(edit func() error) error {
	return v.change(func() error {
		v.mu.Lock()
		defer v.mu.Unlock()
		return edit()
	})
}

// tidy has the primary let go of what has been dropped, unless a commit may need it.
func (v *Volume) tidy() {
	v.mu.Lock()
	var keys []string
	if v.mu.running == nil {
		keys, v.mu.dropped = v.mu.dropped, nil
	}
	v.mu.Unlock()
	for _, key := range keys {
		_ = v.primary.Remove(key) // one that is fenced keeps them until it is closed
	}
}
