package tiers

import (
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"

	"github.com/tiercache/tiercache/internal/meter"
	"github.com/tiercache/tiercache/internal/vfs"
)

// CreateStaging returns a new file beside the local ones. It is not counted
// against the capacity, and does not outlive the process by more than a restart.
func (d *Disk) CreateStaging() (*vfs.File, error) {
	return d.create(d.pathOf(d.lastID.Add(1), stagingSuffix))
}

func (d *Disk) removeOldStaging() {
	ids, _ := d.list(stagingSuffix)
	for _, id := range ids {
		if id>>sessionShift != d.lastID.Load()>>sessionShift {
			_ = d.fs.Remove(d.pathOf(id, stagingSuffix))
		}
	}
}

// holding returns the disk to which the file at path could be renamed, or else any.
func (ds Disks) holding(path string) *Disk {
	found := ds[0]
	for _, d := range ds {
		if filepath.Dir(path) == d.dir {
			return d
		}
		if vfs.SameDevice(path, d.dir) {
			found = d
		}
	}
	return found
}

// RecordAll keeps sums as the checksums of the whole file.
func (e *Entry) RecordAll(sums []uint32) {
	var i int64
	for block := range slices.Chunk(sums, int(chunks(e.blockSize))) {
		e.t.mu.Lock()
		e.recordLocked(i, block)
		e.t.mu.Unlock()
		i++
	}
}

// Adopt makes the file at path, whose checksums are recorded, the local file of
// e: by renaming it if that can be done, and else by copying. It does not
// remove a file that it copied. The caller holds a handle.
func (e *Entry) Adopt(path string) error {
	t := e.t
	if err := t.AwaitReady(context.Background()); err != nil || e.Size() == 0 {
		return err
	}
	disk := t.opts.Disks.holding(path)
	space := disk.charge(e.Size()) + (&localFile{disk: disk}).overheadFor(int32(e.NumBlocks()))
	if !e.Known(e.NumBlocks()-1) || space+t.opts.Disks.overhead() > t.Capacity(Tier2) {
		return ErrNoRoom
	}
	// Holes must not show under another name, and the file may have space beyond its end.
	if info, err := os.Lstat(path); err == nil && disk.sparse.Load() && !disk.Failed() && vfs.SoleName(info) && vfs.Allocated(info) <= space {
		if err := e.adoptByRename(disk, path); err == nil || errors.Is(err, ErrNoRoom) {
			return err
		}
	}
	return e.adoptByCopy(path)
}

func (e *Entry) adoptByRename(disk *Disk, path string) error {
	t := e.t
	f := disk.newFile(e, 0)
	blocks := make([]*Block, e.NumBlocks())
	for i := range blocks {
		blocks[i] = &Block{index: uint32(i)}
		blocks[i].word.Store(oneRef | unwritten | Arrival{Warm: true}.word())
	}
	err := t.makeRoom(Tier2, false, func() error { return e.allocateAll(blocks, f) })
	if err != nil {
		return err
	}
	f.opening.Lock()
	if err = os.Rename(path, disk.path(f.id)); err == nil {
		f.created = true
		_ = os.Chmod(disk.path(f.id), 0o600)
		disk.measure()
	}
	f.opening.Unlock()
	for _, b := range blocks {
		if err == nil {
			b.word.And(^uint64(unwritten))
			b.publish()
		} else {
			b.doom(meter.CauseDamaged)
		}
		b.release()
	}
	return err
}

// allocateAll is allocate for every block of a file that has none.
func (e *Entry) allocateAll(blocks []*Block, f *localFile) error {
	t := e.t
	t.mu.Lock()
	defer t.mu.Unlock()
	if e.local > 0 {
		return errOccupied
	}
	if t.usedLocked(Tier2)+f.disk.charge(e.Size())+f.overheadFor(int32(len(blocks))) > t.Capacity(Tier2) {
		return ErrNoRoom
	}
	e.file = f
	for _, b := range blocks {
		e.linkLocked(b, f)
	}
	return nil
}

func (e *Entry) adoptByCopy(path string) error {
	src, err := os.Open(path)
	if err != nil {
		return err
	}
	defer src.Close()
	buf := make([]byte, e.blockSize)
	for i := range e.NumBlocks() {
		data := buf[:e.BlockLen(i)]
		if _, err = io.ReadFull(src, data); err == nil {
			err = e.Check(i*e.blockSize, data)
		}
		if err == nil {
			err = e.Store(i, data, Arrival{Warm: true})
		}
		if err != nil && !errors.Is(err, errOccupied) {
			return err
		}
	}
	return nil
}
