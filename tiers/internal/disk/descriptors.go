package disk

import (
	"container/list"
	"errors"
	"io/fs"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/tiercache/tiercache/internal/vfs"
)

// descriptors is a bounded pool of open local files. A descriptor is in use
// for one system call at a time, so waiting for one is always brief.
type descriptors struct {
	limit int

	mu     sync.Mutex
	freed  sync.Cond // signalled when a descriptor is closed or falls idle
	open   int
	files  list.List // of *descriptor, least recently used first
	closed bool
}

// A descriptor is an open local file.
type descriptor struct {
	*vfs.File
	readTo atomic.Int64 // where the last read ended
	reads  atomic.Int64 // until it is prepared

	// Guarded by descriptors.mu.
	of     *File
	listed *list.Element // nil once it has been dropped
	users  int32
	recent bool // used since the last sweep
}

// Passing reports whether err is a shortage in the process, which says nothing of the file.
func Passing(err error) bool {
	return errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE) || errors.Is(err, syscall.ENOMEM)
}

// use runs op on the file's descriptor, creating the file the first time.
func (f *File) use(length int64, op func(*vfs.File) error) (err error) {
	defer func() { f.disk.note(err) }()
	fd, err := f.borrowOrOpen(length)
	if err != nil {
		return err
	}
	defer f.disk.fds.giveBack(fd)
	return op(fd.File)
}

func (f *File) borrowOrOpen(length int64) (*descriptor, error) {
	pool := &f.disk.fds
	if fd := pool.borrow(f); fd != nil {
		return fd, nil
	}
	if f.deleted.Load() { // removing a large file takes long
		return nil, fs.ErrNotExist
	}
	f.opening.Lock()
	defer f.opening.Unlock()
	if f.deleted.Load() {
		return nil, fs.ErrNotExist
	}
	if fd := pool.borrow(f); fd != nil {
		return fd, nil
	}
	if !pool.reserve() {
		return nil, fs.ErrClosed
	}
	file, err := f.disk.openFile(f, length)
	pool.mu.Lock()
	defer pool.mu.Unlock()
	if err != nil {
		pool.open--
		pool.freed.Broadcast()
		return nil, err
	}
	f.open = &descriptor{File: file, of: f, users: 1, recent: true}
	f.open.listed = pool.files.PushBack(f.open)
	return f.open, nil
}

// borrow returns f's descriptor if it has one.
func (d *descriptors) borrow(f *File) *descriptor {
	d.mu.Lock()
	defer d.mu.Unlock()
	fd := f.open
	if fd == nil || d.closed {
		return nil
	}
	fd.users++
	fd.recent = true
	d.files.MoveToBack(fd.listed)
	return fd
}

// share borrows fd, which the caller has borrowed, once more.
func (d *descriptors) share(fd *descriptor) {
	d.mu.Lock()
	defer d.mu.Unlock()
	fd.users++
}

func (d *descriptors) giveBack(fd *descriptor) {
	d.mu.Lock()
	defer d.mu.Unlock()
	fd.users--
	switch {
	case fd.users > 0:
	case fd.listed == nil:
		d.closeLocked(fd)
	default:
		d.freed.Broadcast()
	}
}

// reserve makes room for one more descriptor. It fails once the pool is closed.
func (d *descriptors) reserve() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	for !d.closed && d.open >= d.limit {
		d.shrinkLocked()
	}
	if !d.closed {
		d.open++
	}
	return !d.closed
}

// shrinkLocked closes the longest idle descriptor, or waits for a change.
func (d *descriptors) shrinkLocked() {
	if f := d.idlestLocked(); f != nil {
		d.dropLocked(f)
	} else {
		d.freed.Wait()
	}
}

func (d *descriptors) idlestLocked() *descriptor {
	for el := d.files.Front(); el != nil; el = el.Next() {
		if fd := el.Value.(*descriptor); fd.users == 0 {
			return fd
		}
	}
	return nil
}

// drop closes f's descriptor, now or when its last user is done.
func (d *descriptors) drop(f *File) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if f.open != nil {
		d.dropLocked(f.open)
	}
}

func (d *descriptors) dropLocked(fd *descriptor) {
	d.files.Remove(fd.listed)
	fd.of.open, fd.listed = nil, nil
	if fd.users == 0 {
		d.closeLocked(fd)
	}
}

// closeLocked lets go of the lock while it closes fd.
func (d *descriptors) closeLocked(fd *descriptor) {
	d.mu.Unlock()
	_ = fd.Close() // a lost write shows in the checksum
	d.mu.Lock()
	d.open--
	d.freed.Broadcast()
}

// sweep closes the descriptors that were not used since the last sweep.
func (d *descriptors) sweep() {
	d.mu.Lock()
	defer d.mu.Unlock()
	for f := d.idlestLocked(); f != nil && !f.recent; f = d.idlestLocked() {
		d.dropLocked(f)
	}
	for el := d.files.Front(); el != nil; el = el.Next() {
		el.Value.(*descriptor).recent = false
	}
}

// close waits for every user, and closes every descriptor.
func (d *descriptors) close() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.closed = true
	for d.open > 0 {
		d.shrinkLocked()
	}
}
