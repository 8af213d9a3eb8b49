package volume

import (
	"cmp"
	"context"
	"path"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/internal/engine/commit"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/workingset"
)

const (
	// MaxName is the longest name in a directory, in bytes.
	MaxName = 255
	// maxNodes leaves room in a manifest for the pieces of open files.
	maxNodes = workingset.MaxFiles / 2
)

// A Node is a file or a directory. It stays the same through renames, and outlives its name until [Node.Forget].
type Node struct {
	v  *Volume
	id uint64
	// edit is held by whoever writes a file, or changes where its bytes are.
	edit sync.Mutex

	// Volume.mu guards the rest.
	children map[string]*Node // nil for a file
	parent   *Node            // nil for the root, and once it has been removed
	name     string
	attr     Attr
	// version is that of its last change, and synced the last that a program has asked to be made durable.
	version, synced int64
	moved           int64 // the version of its last rename

	// A file's bytes are in its working copy, or else in the primary's file with that key.
	// Both fields are set with edit and the gate held too.
	work *workingCopy
	key  string
	// stored is the latter, if it has been read since the file was opened.
	stored *engine.File
	// handles counts those that are open, and writers those of them that have changed the file.
	handles, writers int
	forgotten        bool // since it was removed
}

// Attr is what a stat shows.
type Attr struct {
	// Mode has the type and the permissions, or is zero if no program has set them.
	Mode              uint32
	Size              int64
	Modified, Changed time.Time
	// Removed is set once the node has no name.
	Removed bool
}

func (v *Volume) newNodeLocked(dir bool, mode uint32, modified time.Time) *Node {
	v.mu.lastID++
	n := &Node{v: v, id: v.mu.lastID, attr: Attr{Mode: mode, Modified: modified, Changed: modified}, synced: -1}
	if dir {
		n.children = map[string]*Node{}
	}
	return n
}

// ID returns a number that no other node of the volume ever has. The root's is 1.
func (n *Node) ID() uint64 { return n.id }

// RootID is the ID of every volume's root, which is its first node.
const RootID = 1

// IsDir reports whether n is a directory.
func (n *Node) IsDir() bool { return n.children != nil }

// Attr returns n's attributes.
func (n *Node) Attr() Attr {
	n.v.mu.Lock()
	defer n.v.mu.Unlock()
	return n.attr
}

// Path returns n's within the shard. That of a node that has been removed is its last name alone.
func (n *Node) Path() string {
	n.v.mu.Lock()
	defer n.v.mu.Unlock()
	name := n.name
	for dir := n.parent; dir != nil; dir = dir.parent {
		name = path.Join(dir.name, name)
	}
	return name
}

// changedLocked notes a change of n. One of a node that has no name needs no commit.
func (n *Node) changedLocked() {
	n.attr.Changed = time.Now()
	if !n.attr.Removed {
		n.v.mu.version++
		n.version = n.v.mu.version
	}
}

// modifiedLocked notes a change of n's bytes or entries.
func (n *Node) modifiedLocked() {
	n.changedLocked()
	n.attr.Modified = n.attr.Changed
}

// SetMode sets the permissions.
func (n *Node) SetMode(perm uint32) error {
	return n.v.changeTree(func() error {
		n.attr.Mode = modeOf(n.IsDir(), perm)
		n.changedLocked()
		return nil
	})
}

func modeOf(dir bool, perm uint32) uint32 {
	if dir {
		return syscall.S_IFDIR | perm&0o7777
	}
	return syscall.S_IFREG | perm&0o7777
}

// SetModified sets the time of the last write.
func (n *Node) SetModified(t time.Time) error {
	return n.v.changeTree(func() error {
		n.attr.Modified = t
		n.changedLocked()
		return nil
	})
}

// Lookup returns the directory's entry of that name, or nil.
func (n *Node) Lookup(name string) *Node {
	n.v.mu.Lock()
	defer n.v.mu.Unlock()
	return n.children[name]
}

// An Entry is one name of a directory.
type Entry struct {
	Name string
	*Node
}

// List returns ".", ".." and then the directory's entries in order.
func (n *Node) List() []Entry {
	n.v.mu.Lock()
	entries := []Entry{{".", n}, {"..", cmp.Or(n.parent, n)}}
	for name, child := range n.children {
		entries = append(entries, Entry{name, child})
	}
	n.v.mu.Unlock()
	slices.SortFunc(entries[2:], func(a, b Entry) int { return cmp.Compare(a.Name, b.Name) })
	return entries
}

func (n *Node) linkLocked(name string, child *Node) {
	n.children[name], child.parent, child.name = child, n, name
	n.v.mu.nodes++
}

func (n *Node) unlinkLocked() {
	delete(n.parent.children, n.name)
	n.parent.modifiedLocked()
	n.parent = nil
	n.v.mu.nodes--
}

// checkNameLocked returns nil if the directory can have an entry of that name.
func (n *Node) checkNameLocked(name string) error {
	switch {
	case n.attr.Removed:
		return syscall.ENOENT
	case len(name) > MaxName:
		return syscall.ENAMETOOLONG
	case remote.CheckKey(name) != nil, commit.Reserved(name):
		return syscall.EINVAL
	}
	return nil
}

// add makes a new entry. init, which has mu, may finish it.
func (n *Node) add(name string, dir bool, perm uint32, init func(child *Node)) (child *Node, err error) {
	err = n.v.changeTree(func() error {
		switch err := n.checkNameLocked(name); {
		case err != nil:
			return err
		case n.children[name] != nil:
			return syscall.EEXIST
		case n.v.mu.nodes >= maxNodes:
			return syscall.ENOSPC
		}
		child = n.v.newNodeLocked(dir, modeOf(dir, perm), time.Now())
		n.linkLocked(name, child)
		init(child)
		child.modifiedLocked()
		n.modifiedLocked()
		return nil
	})
	return child, err
}

// Mkdir makes a directory in n.
func (n *Node) Mkdir(name string, perm uint32) (*Node, error) {
	return n.add(name, true, perm, func(*Node) {})
}

// Remove takes a file or an empty directory out of n.
func (n *Node) Remove(name string, dir bool) error {
	return n.v.changeTree(func() error {
		child := n.children[name]
		if child == nil {
			return syscall.ENOENT
		}
		return child.removeLocked(dir)
	})
}

// removeLocked takes away n's name, if n is of that kind.
func (n *Node) removeLocked(dir bool) error {
	switch {
	case dir && !n.IsDir():
		return syscall.ENOTDIR
	case !dir && n.IsDir():
		return syscall.EISDIR
	case len(n.children) > 0:
		return syscall.ENOTEMPTY
	}
	n.unlinkLocked()
	n.changedLocked()
	n.attr.Removed = true
	return nil
}

// Rename moves an entry of n into the directory to, in place of any that has the new name. It returns the node that has moved.
//
// A program that syncs a file and then renames it is publishing that file, and publishes is set. The caller should then
// sync the node before it answers: Lucene leaves that to a sync of the directory, whose error it ignores.
func (n *Node) Rename(name string, to *Node, newName string) (moved *Node, publishes bool, err error) {
	err = n.v.changeTree(func() error {
		moved = n.children[name]
		replaced := to.children[newName]
		switch err := to.checkNameLocked(newName); {
		case moved == nil:
			return syscall.ENOENT
		case err != nil || replaced == moved:
			return err
		case to.withinLocked(moved):
			return syscall.EINVAL
		}
		if replaced != nil {
			if err := replaced.removeLocked(moved.IsDir()); err != nil {
				return err
			}
		}
		publishes = moved.synced == moved.version
		moved.unlinkLocked()
		to.linkLocked(newName, moved)
		to.modifiedLocked()
		moved.changedLocked()
		moved.moved = moved.version
		return nil
	})
	return moved, publishes, err
}

func (n *Node) withinLocked(dir *Node) bool {
	for n != nil && n != dir {
		n = n.parent
	}
	return n != nil
}

// Commit returns once a commit has the file as it is now, under its name. For a directory, that is the whole volume.
func (n *Node) Commit(ctx context.Context) error {
	if n.IsDir() {
		return n.v.await(ctx, n.v.version())
	}
	n.v.mu.Lock()
	version := n.version
	for dir := n.parent; dir != nil; dir = dir.parent {
		version = max(version, dir.moved)
	}
	n.v.mu.Unlock()
	return n.v.await(ctx, version)
}

// Sync is [Node.Commit] at a program's own request.
func (n *Node) Sync(ctx context.Context) error {
	n.v.mu.Lock()
	if !n.IsDir() {
		n.synced = n.version
	}
	n.v.mu.Unlock()
	return n.Commit(ctx)
}
