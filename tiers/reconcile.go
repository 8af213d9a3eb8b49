package tiers

import (
	"context"
	"errors"
	"io/fs"
	"slices"

	"github.com/tiercache/tiercache/tiers/internal/disk"
)

// Findings are the differences between the table and the disk.
type Findings struct {
	// Orphans are local files that no entry has, and StrayBytes the space that
	// they and blocks unknown to their entries take.
	Orphans    int
	StrayBytes int64
	// Missing names the files whose local file is gone.
	Missing []Name
}

// reconcile compares the restored table with the disk, and with repair set makes
// them agree. Nothing may be stored meanwhile.
func (t *Table) reconcile(ctx context.Context, repair bool) (found Findings, err error) {
	// Listed first: a file that is evicted from here on is then merely removed twice.
	listed := map[*disk.Disk][]uint64{}
	for _, d := range t.disks {
		if !d.Failed() {
			listed[d] = d.Files()
		}
	}
	claimed := map[uint64]bool{}
	for _, e := range t.all() {
		if ctx.Err() != nil {
			return found, context.Cause(ctx)
		}
		for f, bytes := range e.localFiles() {
			claimed[f.ID()] = true
			f.reconcile(bytes, repair, &found)
		}
	}
	for d, ids := range listed {
		for _, id := range slices.DeleteFunc(ids, func(id uint64) bool { return claimed[id] }) {
			if size, err := d.Allocated(id); err == nil {
				found.Orphans++
				found.StrayBytes += size
			}
			if repair {
				d.Remove(id)
			}
		}
		if repair {
			d.RemoveOldStaging()
		}
	}
	return found, nil
}

// localFiles returns e's local files, with the space that the blocks of each are charged.
func (e *Entry) localFiles() map[*localFile]int64 {
	files := map[*localFile]int64{}
	for b := range e.Blocks(0) {
		files[b.file] += b.file.Disk().Charge(b.Size())
	}
	return files
}

func (f *localFile) reconcile(bytes int64, repair bool, found *Findings) {
	size, err := f.Disk().Allocated(f.ID())
	if errors.Is(err, fs.ErrNotExist) {
		found.Missing = append(found.Missing, f.entry.Name())
		if repair {
			f.lose()
		}
	}
	if err != nil || !f.Sparse() {
		return
	}
	f.entry.t.mu.Lock()
	overhead := f.overheadFor(f.peak)
	f.entry.t.mu.Unlock()
	if stray := size - bytes; stray > overhead {
		if !repair {
			found.StrayBytes += stray
			return
		}
		if f.punchGaps() != nil {
			f.lose()
		} else if after, err := f.Disk().Allocated(f.ID()); err == nil {
			found.StrayBytes += size - after
			f.coverOverhead(after - bytes)
		}
	}
}

// punchGaps frees all of the file but its blocks. Those that were written just
// before a crash are there, but not in the index.
func (f *localFile) punchGaps() error {
	var from int64
	punch := func(to int64) error {
		if to <= from {
			return nil
		}
		return f.Punch(from, to-from)
	}
	for b := range f.entry.Blocks(0) {
		if b.file == f {
			if err := punch(b.offset()); err != nil {
				return err
			}
			from = b.offset() + f.Disk().Charge(b.Size())
		}
	}
	return punch(f.entry.obj.Size)
}

// coverOverhead raises the file's allowance to actual. The extent tree of a file
// that once had more blocks is larger than its present ones account for.
func (f *localFile) coverOverhead(actual int64) {
	t := f.entry.t
	t.mu.Lock()
	defer t.mu.Unlock()
	if before := f.overheadFor(f.peak); f.blocks > 0 && actual > before {
		f.peak = max(f.peak, 3, int32(min(actual/f.Disk().Unit()*64, 1<<30)))
		t.overhead.Add(f.overheadFor(f.peak) - before)
	}
}
