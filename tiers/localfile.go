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
	blocks, peak int32 // guarded by Table.mu
}

// A source is where a block lies.
type source struct {
	*disk.File
	start int64
}

func (c cell) source() source {
	if f := c.file(); !f.Sparse() {
		return source{&f.File, 0}
	}
	return source{&c.file().File, c.offset()}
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

// targetLocked returns the file that e's next block should join, or nil.
func (e *Entry) targetLocked() *localFile {
	if a := e.awake.Load(); a != nil && a.spill != nil {
		return a.spill
	}
	if f := e.home.Load(); f != nil && f.Sparse() && e.flags.Load()&sealed == 0 {
		return f
	}
	return nil
}

// joinLocked adds a block of an awake leaf to f.
func (e *Entry) joinLocked(f *localFile) {
	switch a := e.awake.Load(); {
	case f.blocks > 0:
	case e.home.CompareAndSwap(nil, f):
		e.flags.And(^uint32(sealed))
		a.spill = nil
	case f.Sparse():
		a.spill = f
	}
	e.t.overhead.Add(f.growth())
	f.blocks++
	f.peak = max(f.peak, f.blocks)
}

// sealIf lets no more blocks join f if it has just n, and reports whether it has.
func (e *Entry) sealIf(f *localFile, n int32) bool {
	e.t.mu.Lock()
	defer e.t.mu.Unlock()
	if f.blocks == n {
		e.sealLocked(f)
	}
	return f.blocks == n
}

func (e *Entry) sealLocked(f *localFile) {
	if e.home.Load() == f {
		e.flags.Or(sealed)
	}
	if a := e.awake.Load(); a != nil && a.spill == f {
		a.spill = nil
	}
}

// free gives the block's bytes back to the file system. It returns the overhead
// that went with them.
func (c cell) free() (overhead int64) {
	e, f := c.entry, c.file()
	if !e.sealIf(f, 1) && c.word().Load()&unwritten == 0 {
		e.punch(f, c.offset(), c.size())
	}

	e.t.mu.Lock()
	f.blocks--
	last := f.blocks == 0
	if last {
		overhead = f.overheadFor(f.peak)
		e.sealLocked(f)
		e.home.CompareAndSwap(f, nil)
	}
	e.t.mu.Unlock()
	if last {
		f.Delete()
	}
	return overhead
}

// punch frees a range of f, or failing that all of f.
func (e *Entry) punch(f *localFile, off, n int64) {
	if err := f.Punch(off, n); err != nil && !errors.Is(err, fs.ErrClosed) {
		if !errors.Is(err, fs.ErrNotExist) {
			e.owner.DiskErrors.Add(1)
			f.Disk().Warn("cannot punch a hole; evicting the whole file", "error", err)
		}
		e.lose(f)
	}
}

// lose deletes f and drops all of its blocks.
func (e *Entry) lose(f *localFile) {
	e.t.mu.Lock()
	e.sealLocked(f)
	e.t.mu.Unlock()
	if !f.Delete() {
		return
	}
	for b := range e.Blocks(0) {
		if _, in := e.peek(int64(b.index)); in == f {
			b.discard(CauseDamaged)
		}
	}
}

// localFiles returns e's local files, with the space that the blocks of each are charged.
func (e *Entry) localFiles() map[*localFile]int64 {
	files := map[*localFile]int64{}
	for b := range e.Blocks(0) {
		if _, f := e.peek(int64(b.index)); f != nil {
			files[f] += f.Disk().Charge(b.Size())
		}
	}
	return files
}

// revive clears a disk that is coming back of the files that no entry has. None
// is being created there, since it is still set aside.
func (t *Table) revive(d *disk.Disk) {
	ids := d.Files()
	claimed := map[uint64]bool{}
	for e := range t.slots.entries() {
		for f := range e.localFiles() {
			if f.Disk() == d {
				claimed[f.ID()] = true
				if _, there := slices.BinarySearch(ids, f.ID()); !there {
					e.lose(f)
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
