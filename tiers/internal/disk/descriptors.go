package disk

import (
	"container/list"
	"errors"
	"io/fs"
	"sync"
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
	files  list.List // of *File with a descriptor, least recently used first
	closed bool
}

// Passing reports whether err is a shortage in the process, which says nothing of the file.
func Passing(err error) bool {
	return errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE) || errors.Is(err, syscall.ENOMEM)
}

// use runs op on the file's descriptor, creating the file the first time.
func (f *File) use(op func(*vfs.File) error) (err error) {
	defer func() { f.disk.note(err) }()
	pool := &f.disk.fds
	fd := pool.borrow(f)
	if fd == nil {
		if fd, err = f.open(); err != nil {
			return err
		}
	}
	defer pool.giveBack(f, fd)
	return op(fd)
}

func (f *File) open() (*vfs.File, error) {
	pool := &f.disk.fds
	f.opening.Lock()
	defer f.opening.Unlock()
	if f.deleted {
		return nil, fs.ErrNotExist
	}
	if fd := pool.borrow(f); fd != nil {
		return fd, nil
	}
	if !pool.reserve() {
		return nil, fs.ErrClosed
	}
	fd, err := f.disk.openFile(f)
	pool.mu.Lock()
	defer pool.mu.Unlock()
	if err != nil {
		pool.open--
		pool.freed.Broadcast()
		return nil, err
	}
	f.fd, f.users, f.recent, f.listed = fd, 1, true, pool.files.PushBack(f)
	return fd, nil
}

// borrow returns f's descriptor if it has one.
func (d *descriptors) borrow(f *File) *vfs.File {
	d.mu.Lock()
	defer d.mu.Unlock()
	if f.fd == nil || d.closed {
		return nil
	}
	f.users++
	f.recent = true
	d.files.MoveToBack(f.listed)
	return f.fd
}

func (d *descriptors) giveBack(f *File, fd *vfs.File) {
	d.mu.Lock()
	defer d.mu.Unlock()
	switch f.users--; {
	case f.users > 0:
	case f.fd == nil: // dropped meanwhile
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

func (d *descriptors) idlestLocked() *File {
	for el := d.files.Front(); el != nil; el = el.Next() {
		if f := el.Value.(*File); f.users == 0 {
			return f
		}
	}
	return nil
}

// drop closes f's descriptor, now or when its last user is done.
func (d *descriptors) drop(f *File) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.dropLocked(f)
}

func (d *descriptors) dropLocked(f *File) {
	fd := f.fd
	if fd == nil {
		return
	}
	d.files.Remove(f.listed)
	if f.fd, f.listed = nil, nil; f.users == 0 {
		d.closeLocked(fd)
	}
}

// closeLocked lets go of the lock while it closes fd.
func (d *descriptors) closeLocked(fd *vfs.File) {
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
		el.Value.(*File).recent = false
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
