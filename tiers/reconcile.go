package tiers

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"slices"

	"github.com/tiercache/tiercache/internal/vfs"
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

// Reconcile compares the restored table with the disk, and with repair set makes
// them agree. Nothing may be stored meanwhile.
func (t *Table) Reconcile(ctx context.Context, repair bool) (found Findings, err error) {
	// Listed first: a file that is evicted from here on is then merely removed twice.
	listed := map[*Disk][]uint64{}
	for _, disk := range t.opts.Disks {
		if !disk.Failed() {
			listed[disk], _ = disk.list(fileSuffix) // what cannot be listed cannot be removed either
		}
	}
	claimed := map[uint64]bool{}
	for _, e := range t.all() {
		if ctx.Err() != nil {
			return found, context.Cause(ctx)
		}
		for f, bytes := range e.localFiles() {
			claimed[f.id] = true
			f.reconcile(bytes, repair, &found)
		}
	}
	for disk, ids := range listed {
		for _, id := range slices.DeleteFunc(ids, func(id uint64) bool { return claimed[id] }) {
			if info, err := os.Stat(disk.path(id)); err == nil {
				found.Orphans++
				found.StrayBytes += vfs.Allocated(info)
			}
			if repair {
				disk.remove(id)
			}
		}
		if repair {
			disk.removeOldStaging()
		}
	}
	return found, nil
}

// localFiles returns e's local files, with the space that the blocks of each are charged.
func (e *Entry) localFiles() map[*localFile]int64 {
	files := map[*localFile]int64{}
	for b := range e.Blocks() {
		files[b.file] += b.file.disk.charge(b.Size())
	}
	return files
}

func (f *localFile) reconcile(bytes int64, repair bool, found *Findings) {
	info, err := os.Stat(f.disk.path(f.id))
	if errors.Is(err, fs.ErrNotExist) {
		found.Missing = append(found.Missing, f.entry.Name())
		if repair {
			f.lose()
		}
	}
	if err != nil || !f.sparse {
		return
	}
	f.entry.t.mu.Lock()
	overhead := f.overheadFor(f.peak)
	f.entry.t.mu.Unlock()
	if stray := vfs.Allocated(info) - bytes; stray > overhead {
		if !repair {
			found.StrayBytes += stray
			return
		}
		if f.punchGaps(info.Size()) != nil {
			f.lose()
		} else if after, err := os.Stat(f.disk.path(f.id)); err == nil {
			found.StrayBytes += vfs.Allocated(info) - vfs.Allocated(after)
			f.coverOverhead(vfs.Allocated(after) - bytes)
		}
	}
}

// punchGaps frees all of the file but its blocks. Those that were written just
// before a crash are there, but not in the index.
func (f *localFile) punchGaps(size int64) error {
	return f.use(func(fd *vfs.File) error {
		var from int64
		punch := func(to int64) error {
			if to <= from {
				return nil
			}
			return fd.Punch(from, to-from)
		}
		for b := range f.entry.Blocks() {
			if b.file == f {
				if err := punch(b.offset()); err != nil {
					return err
				}
				from = b.offset() + f.disk.charge(b.Size())
			}
		}
		return punch(f.disk.charge(size))
	})
}

// coverOverhead raises the file's allowance to actual. The extent tree of a file
// that once had more blocks is larger than its present ones account for.
func (f *localFile) coverOverhead(actual int64) {
	t := f.entry.t
	t.mu.Lock()
	defer t.mu.Unlock()
	if before := f.overheadFor(f.peak); f.blocks > 0 && actual > before {
		f.peak = max(f.peak, 3, int32(min(actual/f.disk.unit*64, 1<<30)))
		t.mu.overhead += f.overheadFor(f.peak) - before
	}
}

// Scrub reads b from disk into buf, which is a block long, and checks it. With
// drop set, it evicts a block that fails. If b is a hole, so that a crash may
// have come between its eviction and the index hearing of it, the error matches
// [fs.ErrNotExist].
func (b *Block) Scrub(buf []byte, drop bool) error {
	w := b.word.Add(oneRef)
	defer b.release()
	if w&(onDisk|doomed) != onDisk {
		return nil
	}
	buf = buf[:b.len()]
	err := b.file.readWaiting(buf, b.offset())
	if err == nil {
		if err = b.Entry().Check(b.offset(), buf); err != nil && !slices.ContainsFunc(buf, func(c byte) bool { return c != 0 }) {
			err = errHole
		}
	}
	if err != nil && drop {
		b.fail(err)
	}
	return err
}

var errHole = holeError{}

type holeError struct{}

func (holeError) Error() string        { return "the block reads as zeros" }
func (holeError) Is(target error) bool { return target == fs.ErrNotExist }
