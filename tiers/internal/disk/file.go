package disk

import (
	"fmt"
	"io/fs"
	"os"
	"sync"
	"sync/atomic"

	"github.com/tiercache/tiercache/internal/vfs"
)

// A File is a numbered local file, which is created when it is first used. There
// is one for each cached file, so it is kept small.
//
// Its id, and so its name, is never used again: a file that is being deleted
// cannot be confused with its successor.
type File struct {
	disk *Disk
	id   uint64
	open *descriptor // guarded by descriptors.mu

	opening sync.Mutex  // held while it is opened, created or deleted
	deleted atomic.Bool // written under opening
	created bool        // guarded by opening
	growing bool        // it could not be given its length; set before it is first used
	sparse  bool
}

// NewFile names a file.
func (d *Disk) NewFile() File { return File{disk: d, id: d.lastID.Add(1), sparse: d.Sparse()} }

// OldFile returns a file that an earlier process made.
func (d *Disk) OldFile(id uint64, sparse bool) File {
	return File{disk: d, id: id, sparse: sparse, created: true}
}

// Disk returns the disk that f is on.
func (f *File) Disk() *Disk { return f.disk }

// ID returns the number that names f on its disk.
func (f *File) ID() uint64 { return f.id }

// Sparse reports whether holes can be punched in f.
func (f *File) Sparse() bool { return f.sparse }

// A Length is how long a file is, so that it need not grow with each write. The zero value lets it grow.
type Length struct {
	// Data is where its data ends. A file that is shorter counts as gone: writing would turn what it lost into zeros.
	Data int64
	// Whole includes what follows the data. A file that is shorter is extended.
	Whole int64
}

// Store writes data, and then extra as far as it can. Either may be empty.
func (f *File) Store(data, extra Part, length Length) error {
	f.disk.beginWrite()
	defer f.disk.endWrite()
	return f.use(length.Whole, func(fd *vfs.File) error {
		if length.Data > 0 && !f.growing {
			switch size, err := fd.Size(); {
			case err != nil:
			case size < length.Data:
				return fmt.Errorf("%s was cut short: %w", fd.Name(), fs.ErrNotExist)
			case size < length.Whole:
				_ = fd.Truncate(length.Whole)
			}
		}
		_, err := fd.WriteAt(data.Data, data.Off)
		if err == nil && len(extra.Data) > 0 {
			_, _ = fd.WriteAt(extra.Data, extra.Off)
		}
		return err
	})
}

// Punch frees the space of the n bytes at off of a sparse file.
func (f *File) Punch(off, n int64) error {
	f.disk.beginWrite()
	defer f.disk.endWrite()
	return f.use(0, func(fd *vfs.File) error { return fd.Punch(off, f.disk.Charge(n)) })
}

// With calls op with an open descriptor of the file, which op must not keep.
func (f *File) With(op func(*vfs.File)) error {
	d, err := f.borrowOrOpen(0)
	if err == nil {
		defer f.disk.fds.giveBack(d)
		op(d.File)
	}
	return err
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
	if f.deleted.Swap(true) {
		return false
	}
	f.disk.fds.drop(f)
	if f.created {
		f.disk.Remove(f.id)
		f.disk.freedFiles.Add(1)
	}
	return true
}
