package disk

import (
	"container/list"
	"os"
	"sync"

	"github.com/tiercache/tiercache/internal/vfs"
)

// A File holds parts of one remote file, and is addressed by their offsets
// there. Normally it is sparse, and holds them all. Where the file system cannot
// punch holes, it holds one. It is created when it is first used.
//
// Its id, and so its name, is never used again: a file that is being deleted
// cannot be confused with its successor.
type File struct {
	disk   *Disk
	id     uint64
	base   int64 // the offset in the remote file of its first byte
	length int64 // to give it when it is created; may be 0

	opening sync.Mutex // held while it is opened, created or deleted
	created bool       // guarded by opening
	deleted bool       // guarded by opening
	sparse  bool

	// Guarded by descriptors.mu.
	recent bool // used since the last sweep
	users  int32
	fd     *vfs.File
	listed *list.Element // in descriptors.files, while fd is set
}

// NewFile names a file for the n bytes at off of a remote file of that size, and
// if it is sparse for the others too.
func (d *Disk) NewFile(off, n, size int64) File {
	switch {
	case !d.Sparse():
		return File{disk: d, id: d.lastID.Add(1), base: off}
	case n == size:
		size = 0
	}
	return File{disk: d, id: d.lastID.Add(1), sparse: true, length: size}
}

// OldFile returns a file that an earlier process made, and that has the bytes at off.
func (d *Disk) OldFile(id uint64, sparse bool, off int64) File {
	if sparse {
		off = 0
	}
	return File{disk: d, id: id, sparse: sparse, base: off, created: true}
}

// Disk returns the disk that f is on.
func (f *File) Disk() *Disk { return f.disk }

// ID returns the number that names f on its disk.
func (f *File) ID() uint64 { return f.id }

// Sparse reports whether f can hold any part of its remote file.
func (f *File) Sparse() bool { return f.sparse }

// FillWaiting is [File.Fill] for a caller that can wait for the disk.
func (f *File) FillWaiting(p []byte, off int64) error {
	return f.use(func(fd *vfs.File) error {
		_, err := fd.ReadAt(p, off-f.base)
		return err
	})
}

// Store writes p at off.
func (f *File) Store(p []byte, off int64) error {
	f.disk.beginWrite()
	defer f.disk.endWrite()
	return f.use(func(fd *vfs.File) error {
		_, err := fd.WriteAt(p, off-f.base)
		return err
	})
}

// Punch frees the space of the n bytes at off of a sparse file.
func (f *File) Punch(off, n int64) error {
	f.disk.beginWrite()
	defer f.disk.endWrite()
	return f.use(func(fd *vfs.File) error { return fd.Punch(off, f.disk.Charge(n)) })
}

// Take makes the file at path, which is on f's file system, f. f must be unused.
func (f *File) Take(path string) error {
	f.opening.Lock()
	defer f.opening.Unlock()
	if err := os.Rename(path, f.disk.path(f.id)); err != nil {
		return err
	}
	f.created = true
	_ = os.Chmod(f.disk.path(f.id), 0o600)
	f.disk.measure()
	return nil
}

// Delete removes the file, and reports whether this call was the first to.
func (f *File) Delete() bool {
	f.disk.beginWrite()
	defer f.disk.endWrite()
	f.opening.Lock()
	defer f.opening.Unlock()
	if f.deleted {
		return false
	}
	f.deleted = true
	f.disk.fds.drop(f)
	if f.created {
		f.disk.Remove(f.id)
		f.disk.freedFiles.Add(1)
	}
	return true
}
