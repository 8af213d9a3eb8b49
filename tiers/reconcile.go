package tiers

import (
	"context"
	"errors"
	"io/fs"
	"iter"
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

// removeOrphans deletes the files of earlier processes that no entry has. Every saved file is back.
func (t *Table) removeOrphans(ctx context.Context) error {
	claimed := t.start.takeClaimed()
	for _, d := range t.disks {
		if d.Failed() {
			continue
		}
		for _, id := range d.Files() {
			if _, has := slices.BinarySearch(claimed, id); has || !d.Earlier(id) {
				continue
			}
			if ctx.Err() != nil {
				return context.Cause(ctx)
			}
			if size, err := d.Allocated(id); err == nil {
				t.start.note(Findings{Orphans: 1, StrayBytes: size})
			}
			if !t.opts.ReadOnly {
				d.Remove(id)
			}
		}
		if !t.opts.ReadOnly {
			d.RemoveOldStaging()
		}
	}
	return nil
}

// reconcile compares a file with the disk, and makes them agree. Nothing is stored
// in it meanwhile, but blocks may have been evicted.
func (e *Entry) reconcile(restored *restoredFile) {
	t, f, bytes := e.t, restored.localFile, restored.bytes
	size, err := f.Disk().Allocated(f.ID())
	t.mu.Lock()
	stray, overhead := size-bytes, f.overheadFor(f.peak)
	t.mu.Unlock()
	t.start.claim(f.ID())
	defer t.start.unheld.Add(overhead - stray) // once the strays are gone
	if errors.Is(err, fs.ErrNotExist) {
		t.start.note(Findings{Missing: []Name{e.Name()}})
		if !t.opts.ReadOnly {
			e.lose(f)
		}
	}
	// After a crash, blocks that came and blocks that went can cancel out in the size.
	suspect := stray > overhead || (t.start.crashed.Load() && (stray < 0 || int64(restored.count) < e.numBlocks()))
	switch {
	case err != nil || !f.Sparse() || !suspect:
	case t.opts.ReadOnly:
		if stray > overhead && e.dataInGaps(f) { // otherwise it is the extent tree of more blocks than it has now
			t.start.note(Findings{StrayBytes: stray})
		}
	case e.punchGaps(f) != nil:
		e.lose(f)
	default:
		if after, err := f.Disk().Allocated(f.ID()); err == nil {
			t.start.note(Findings{StrayBytes: max(size-after, 0)})
			t.coverOverhead(f, after-bytes)
		}
		e.dropHoles(f)
	}
}

// dropHoles discards the blocks of f that were evicted just before a crash.
func (e *Entry) dropHoles(f *localFile) {
	for b := range e.Blocks(0) {
		var hole bool
		if _, in := e.peek(int64(b.index)); in == f {
			_ = f.With(func(fd *vfs.File) { hole = fd.IsHole(int64(b.index)*e.blockSize(), b.Size()) })
		}
		if hole {
			b.discard(CauseStale)
		}
	}
}

// gaps yields the offset and length of each part of f that has none of its blocks, nor their page sums.
func (e *Entry) gaps(f *localFile) iter.Seq2[int64, int64] {
	return func(yield func(off, n int64) bool) {
		data, sums := int64(0), e.sumsAt(f, 0)
		// skip yields the gap from *from up to off, and goes on after the n bytes there.
		skip := func(from *int64, off, n int64) bool {
			gap := *from
			*from = off + n
			return off <= gap || yield(gap, off-gap)
		}
		for b := range e.Blocks(0) {
			if _, in := e.peek(int64(b.index)); in != f {
				continue
			}
			if !skip(&data, int64(b.index)*e.blockSize(), f.Disk().Charge(b.Size())) || !skip(&sums, e.sumsAt(f, int64(b.index/leafBlocks)), e.sumsStride(f)) {
				return
			}
		}
		_ = skip(&data, e.size, 0) && skip(&sums, e.sumsAt(f, e.stubs.len()), 0)
	}
}

// punchGaps frees all of f but its blocks. Those that were written just
// before a crash are there, but not in the index.
func (e *Entry) punchGaps(f *localFile) error {
	for off, n := range e.gaps(f) {
		if err := f.Punch(off, n); err != nil {
			return err
		}
	}
	return nil
}

func (e *Entry) dataInGaps(f *localFile) bool {
	for off, n := range e.gaps(f) {
		var hole bool
		_ = f.With(func(fd *vfs.File) { hole = fd.IsHole(off, n) })
		if !hole {
			return true
		}
	}
	return false
}

// coverOverhead raises f's allowance to actual. The extent tree of a file
// that once had more blocks is larger than its present ones account for.
func (t *Table) coverOverhead(f *localFile, actual int64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if before := f.overheadFor(f.peak); f.blocks > 0 && actual > before {
		f.peak = max(f.peak, 3, int32(min(actual/f.Disk().Unit()*64, 1<<30)))
		t.overhead.Add(f.overheadFor(f.peak) - before)
	}
}
