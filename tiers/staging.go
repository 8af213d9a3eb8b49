package tiers

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"

	"github.com/tiercache/tiercache/admission"
	"github.com/tiercache/tiercache/internal/vfs"
	"github.com/tiercache/tiercache/tiers/internal/checksum"
	"github.com/tiercache/tiercache/tiers/internal/disk"
)

// A Staging is a local file on its way to becoming an entry. Whatever is read
// from it is checked against what was written to it, or else against what was
// first read; a difference is [ErrCorrupt]. It is safe for concurrent use.
type Staging struct {
	data *checksum.File
	file *os.File
	own  bool
}

// Stage opens the file at path for reading. With no path it makes a new file, and
// also returns its disk. That is not counted against the capacity, and does not
// outlive the process by more than a restart.
func (t *Table) Stage(path string) (*Staging, admission.Disk, error) {
	if path != "" {
		f, err := os.Open(path)
		if err != nil {
			return nil, nil, err
		}
		info, err := f.Stat()
		if err != nil {
			return nil, nil, errors.Join(err, f.Close())
		}
		return &Staging{data: checksum.NewFile(f, info.Size()), file: f}, nil, nil
	}
	d := t.disks.Pick()
	if d == nil {
		return nil, nil, disk.ErrNone
	}
	f, err := d.CreateStaging()
	if err != nil {
		return nil, nil, err
	}
	return &Staging{data: checksum.NewFile(f, 0), file: f.File, own: true}, d, nil
}

// Reserve counts n bytes of staging files against tier2's capacity, if they fit. It evicts nothing.
func (t *Table) Reserve(n int64) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	fits := t.fits(Tier2, n)
	if fits {
		t.reserved.Add(n)
	}
	return fits
}

// Unreserve gives back what [Table.Reserve] took.
func (t *Table) Unreserve(n int64) { t.reserved.Add(-n) }

// ReadAt implements [io.ReaderAt]. Gaps read as zeros.
func (s *Staging) ReadAt(p []byte, off int64) (int, error) { return s.data.ReadAt(p, off) }

// WriteAt implements [io.WriterAt].
func (s *Staging) WriteAt(p []byte, off int64) (int, error) { return s.data.WriteAt(p, off) }

// Close deletes the file, if [Table.Stage] made it and no entry has adopted it.
func (s *Staging) Close() error {
	_ = s.file.Close() // the checksums will tell if that lost anything
	if !s.own {
		return nil
	}
	if err := os.Remove(s.file.Name()); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// Adopt records the checksums of s, which has all of e's bytes and is no longer
// written. With keep set, it also takes the bytes into tier2: by moving the file
// if that can be done, and else by copying. The caller holds a handle, and still
// has to close s.
func (e *Entry) Adopt(s *Staging, keep bool) error {
	t := e.t
	sums, err := s.data.Sums()
	if err != nil {
		return err
	} else if int64(len(sums)) != chunks(e.size) {
		return fmt.Errorf("%w: the staged file is not as long as %v", fs.ErrInvalid, e.Name())
	}
	var i int64
	for block := range slices.Chunk(sums, int(chunks(e.blockSize()))) {
		if _, err := e.record(i, block); err != nil {
			return err
		}
		i++
	}
	if !keep || e.size == 0 {
		return nil
	}
	if err := t.awaitRoom(); err != nil {
		return err
	}
	path := s.file.Name()
	f := &localFile{File: t.disks.Holding(path).NewFile()}
	space := e.wholeRoom(f)
	if !e.Known(e.numBlocks()-1) || space+t.disks.Overhead() > t.capacity[Tier2].Load() {
		return ErrNoRoom
	}
	// Holes must not show under another name, and the file may have space beyond its end.
	if info, err := os.Lstat(path); err == nil && f.Sparse() && !f.Disk().Failed() && vfs.SoleName(info) && vfs.Allocated(info) <= space {
		if err := e.adoptByRename(f, path); err == nil || errors.Is(err, ErrNoRoom) {
			return err
		}
	}
	return e.adoptByCopy(s)
}

// wholeRoom returns what all of e would be charged in f.
func (e *Entry) wholeRoom(f *localFile) int64 {
	return f.Disk().Charge(e.size) + f.overheadFor(int32(e.numBlocks())) + e.stubs.len()*e.sumsStride(f)
}

func (e *Entry) adoptByRename(f *localFile, path string) error {
	var cells []cell
	err := e.t.makeRoom(Tier2, false, func() (err error) {
		cells, err = e.allocateAll(f)
		return err
	})
	if err == nil && int64(len(cells)) < e.numBlocks() {
		err = ErrNoRoom
	} else if err == nil {
		err = f.Take(path)
	}
	for _, c := range cells {
		if err == nil {
			c.word().And(^uint64(unwritten))
			c.publish(Arrival{Warm: true, Written: true})
			c.sumSoon()
			c.dropIfRetained()
		} else {
			c.update(doom(CauseDamaged))
		}
		c.release()
	}
	return err
}

// allocateAll is allocate for every block of a file that has none. It stops short if slots run out.
func (e *Entry) allocateAll(f *localFile) (cells []cell, err error) {
	t := e.t
	t.mu.Lock()
	defer t.mu.Unlock()
	if e.local.Load() > 0 {
		return nil, errOccupied
	}
	if !t.fits(Tier2, e.wholeRoom(f)) {
		return nil, ErrNoRoom
	}
	for i := range e.numBlocks() {
		slot := e.numberLocked(i, true)
		if slot == 0 {
			break
		}
		cells = append(cells, e.linkLocked(i, slot, oneRef|unwritten|Arrival{}.word(), f))
	}
	return cells, nil
}

func (e *Entry) adoptByCopy(s *Staging) error {
	buf := make([]byte, e.blockSize())
	for i := range e.numBlocks() {
		data := buf[:e.BlockLen(i)]
		_, err := s.ReadAt(data, i*e.blockSize())
		if err == nil {
			_, err = e.Record(i, data)
		}
		if err == nil {
			err = e.Store(i, data, Arrival{Warm: true, Written: true})
		}
		if err != nil && !errors.Is(err, errOccupied) {
			return err
		}
	}
	return nil
}
