package tiers

import (
	"errors"
	"io/fs"
	"slices"

	"github.com/tiercache/tiercache/tiers/internal/disk"
)

// A localFile holds blocks of one entry: all of them, or where the file system
// cannot punch holes, one.
type localFile struct {
	disk.File
	entry *Entry

	// Guarded by Table.mu.
	blocks, peak int32
}

// newFile names a file on d for block i of e.
func (e *Entry) newFile(d *disk.Disk, i int64) *localFile {
	return &localFile{File: d.NewFile(i*e.blockSize, int64(e.BlockLen(i)), e.obj.Size), entry: e}
}

// overheadFor bounds what the file system takes to index a file that once had
// n blocks. An inode has room for a few extents, and a tree does not shrink.
func (f *localFile) overheadFor(n int32) int64 {
	if n <= 2 {
		return 0
	}
	return f.Disk().Unit() * int64(1+n/64)
}

// growth returns how much one more block adds to the file's overhead.
func (f *localFile) growth() int64 {
	return f.overheadFor(max(f.peak, f.blocks+1)) - f.overheadFor(f.peak)
}

// free gives b's bytes back to the file system. It returns the overhead that
// went with them.
func (f *localFile) free(b *Block) (overhead int64) {
	e := f.entry
	e.t.mu.Lock()
	only := f.blocks == 1
	if only && e.file == f {
		e.file = nil // so no block can join it
	}
	e.t.mu.Unlock()

	if !only && b.word.Load()&unwritten == 0 {
		err := f.Punch(b.offset(), b.Size())
		if err != nil && !errors.Is(err, fs.ErrClosed) {
			if !errors.Is(err, fs.ErrNotExist) {
				e.owner.DiskErrors.Add(1)
				f.Disk().Warn("cannot punch a hole; evicting the whole file", "error", err)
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
		f.Delete()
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
	if !f.Delete() {
		return
	}
	for b := range e.Blocks(0) {
		if b.file == f {
			b.discard(CauseDamaged)
		}
	}
}

// revive clears a disk that is coming back of the files that no entry has. None
// is being created there, since it is still set aside.
func (t *Table) revive(d *disk.Disk) {
	ids := d.Files()
	claimed := map[uint64]bool{}
	for _, e := range t.all() {
		for f := range e.localFiles() {
			if f.Disk() == d {
				claimed[f.ID()] = true
				if _, there := slices.BinarySearch(ids, f.ID()); !there {
					f.lose()
				}
			}
		}
	}
	for _, id := range ids {
		if !claimed[id] {
			d.Remove(id)
		}
	}
	d.RemoveOldStaging()
}
