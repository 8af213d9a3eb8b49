package tiers

import (
	"container/list"
	"errors"
	"io/fs"
	"sync"

	"github.com/tiercache/tiercache/internal/meter"
	"github.com/tiercache/tiercache/internal/vfs"
)

// A localFile holds blocks of one entry. Normally it is sparse, as long as the
// remote file, and holds them all at their own offsets. Where the file system
// cannot punch holes, each block has a file of its own.
//
// Its id, and so its name, is never used again: a file that is being deleted
// cannot be confused with its successor.
type localFile struct {
	disk   *Disk
	entry  *Entry
	id     uint64
	sparse bool
	base   int64 // the offset in the remote file of its first byte

	// Guarded by Table.mu.
	blocks, peak int32

	opening sync.Mutex // held while it is opened, created or deleted
	created bool       // guarded by opening
	deleted bool       // guarded by opening

	// Guarded by descriptors.mu.
	fd     *vfs.File
	users  int32
	recent bool          // used since the last sweep
	listed *list.Element // in descriptors.files, while fd is set
}

// overheadFor bounds what the file system takes to index a file that once had
// n blocks. An inode has room for a few extents, and a tree does not shrink.
func (f *localFile) overheadFor(n int32) int64 {
	if n <= 2 {
		return 0
	}
	return f.disk.unit * int64(1+n/64)
}

// growth returns how much one more block adds to the file's overhead.
func (f *localFile) growth() int64 {
	return f.overheadFor(max(f.peak, f.blocks+1)) - f.overheadFor(f.peak)
}

// readWaiting is readAt for a caller that can wait for the disk.
func (f *localFile) readWaiting(p []byte, off int64) error {
	return f.use(func(fd *vfs.File) error {
		_, err := fd.ReadAt(p, off-f.base)
		return err
	})
}

func (f *localFile) writeAt(p []byte, off int64) error {
	f.disk.beginWrite()
	defer f.disk.endWrite()
	return f.use(func(fd *vfs.File) error {
		_, err := fd.WriteAt(p, off-f.base)
		return err
	})
}

// free gives b's bytes back to the file system. It returns the overhead that
// went with them.
func (f *localFile) free(b *Block) (overhead int64) {
	f.disk.beginWrite()
	defer f.disk.endWrite()
	e := f.entry
	e.t.mu.Lock()
	only := f.blocks == 1
	if only && e.file == f {
		e.file = nil // so no block can join it
	}
	e.t.mu.Unlock()

	if !only && b.word.Load()&unwritten == 0 {
		err := f.use(func(fd *vfs.File) error { return fd.Punch(b.offset(), f.disk.charge(b.Size())) })
		if err != nil && !errors.Is(err, fs.ErrClosed) {
			if !errors.Is(err, fs.ErrNotExist) {
				e.owner.DiskErrors.Add(1)
				f.disk.warn("cannot punch a hole; evicting the whole file", "error", err)
			}
			f.lose()
		}
	}

	e.t.mu.Lock()
	f.blocks--
	last := f.blocks == 0
	if last {
		overhead = f.overheadFor(f.peak)
		if e.file == f {
			e.file = nil
		}
	}
	e.t.mu.Unlock()
	if last {
		f.delete()
	}
	return overhead
}

// lose deletes the file and drops all of its blocks.
func (f *localFile) lose() {
	e := f.entry
	e.t.mu.Lock()
	if e.file == f {
		e.file = nil
	}
	e.t.mu.Unlock()
	if !f.delete() {
		return
	}
	for b := range e.Blocks() {
		if b.file == f {
			b.Discard(meter.CauseDamaged)
		}
	}
}

// delete removes the file, and reports whether this call was the first to.
func (f *localFile) delete() bool {
	f.opening.Lock()
	defer f.opening.Unlock()
	if f.deleted {
		return false
	}
	f.deleted = true
	f.disk.fds.drop(f)
	if f.created {
		f.disk.remove(f.id)
		f.disk.freedFiles.Add(1)
	}
	return true
}
