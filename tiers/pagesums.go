package tiers

import (
	"cmp"
	"maps"
	"slices"
	"sync"

	"github.com/tiercache/tiercache/tiers/internal/checksum"
	"github.com/tiercache/tiercache/tiers/internal/disk"
)

// The checksums in the index cover 32 KiB each, and those of a sleeping leaf are not in memory. So that
// a small read needs neither more data nor the index, a local file also has a sum for each page. They follow its
// data, in one stretch for each leaf, which is charged and freed with the leaf's first and last block in that file.
// Nothing depends on them: a page that fails its sum is checked again with its whole chunk.

const (
	pageSize = checksum.PageSize
	// A file under minSummed has none: it is seldom read in part, and a page of sums would add too much to it.
	// One over maxSummed would end beyond what file systems allow.
	minSummed, maxSummed = 1 << 20, 1 << 43
	// sumsWindow is how much data's sums are read together, since its other pages may be wanted next.
	sumsWindow = 256 << 10
)

// leafSumsLen returns the room that each leaf's page sums take, where the file system suits them.
func (e *Entry) leafSumsLen() int64 {
	if e.size < minSummed || e.size > maxSummed {
		return 0
	}
	return roundUp(checksum.SumsLen(leafBlocks*e.blockSize()), pageSize)
}

// sumsStride returns the room that each leaf's page sums take in f, or 0 if f has none.
func (e *Entry) sumsStride(f *localFile) int64 {
	if !f.Sparse() || f.Disk().Unit() > pageSize {
		return 0
	}
	return e.leafSumsLen()
}

// sumsAt returns where the page sums of leaf li lie in f.
func (e *Entry) sumsAt(f *localFile, li int64) int64 {
	return roundUp(e.size, pageSize) + li*e.sumsStride(f)
}

// sumsAt returns where the sum of the block's page at that offset lies in its file.
func (c cell) sumsAt(at int) int64 {
	return c.entry.sumsAt(c.file(), int64(c.number)) + checksum.SumsLen(int64(c.at)*c.entry.blockSize()+int64(at))
}

// sumsRoomLocked returns the room of l's page sums in f if l has no block there, and otherwise 0. l may be nil.
func (e *Entry) sumsRoomLocked(l *leaf, f *localFile) int64 {
	if l != nil {
		for at := range l.spots() {
			if l.spots()[at].file.Load() == f {
				return 0
			}
		}
	}
	return e.sumsStride(f)
}

// store writes data, which is all of the block or none, and the block's page sums if those are still remembered.
func (c cell) store(data []byte) error {
	e, f, room := c.entry, c.file(), takeScratch()
	defer room.giveBack()
	var length disk.Length
	var sums disk.Part
	if e.sumsStride(f) > 0 {
		length = disk.Length{Data: e.size, Whole: e.sumsAt(f, e.stubs.len())}
		room.sums = resize(room.sums, int(checksum.SumsLen(c.size())))
		if e.t.pageSums.Get(room.sums, e.place(c.offset())) {
			c.source().place(0).Mask(room.sums)
			sums = disk.Part{Data: room.sums, Off: c.sumsAt(0)}
		}
	} else if f.Sparse() && c.size() < e.size {
		length = disk.Length{Data: e.size, Whole: e.size}
	}
	return f.Store(disk.Part{Data: data, Off: c.source().start}, sums, length)
}

// Page sums are remembered by their place in the entry, and stored by that in the local file.
func (e *Entry) place(off int64) checksum.Place { return checksum.Place{File: e.ID(), Off: off} }

func (s source) place(at int) checksum.Place {
	return checksum.Place{File: s.ID(), Off: s.start + int64(at)}
}

// rememberPages takes the page sums of chunks, which have been checked, and lie at that offset of the block.
func (c cell) rememberPages(room *scratch, chunks []byte, at int) {
	room.sums = checksum.AppendPages(room.sums[:0], chunks)
	c.entry.t.pageSums.Put(room.sums, c.entry.place(c.offset()+int64(at)))
}

// readPages is readDisk by page sums. ok is false if the block has none, or if they do not match.
func (c cell) readPages(p []byte, at int) (ok bool, err error) {
	e, src, room := c.entry, c.source(), takeScratch()
	defer room.giveBack()
	from, to := at-at%pageSize, min(int(roundUp(int64(at+len(p)), pageSize)), c.len())
	first := from - from%ChunkSize // where the sums begin
	room.sums = resize(room.sums, int(checksum.SumsLen(int64(to-first))))
	var stored disk.Part
	if !e.t.pageSums.Get(room.sums, e.place(c.offset()+int64(first))) {
		if e.sumsStride(c.file()) == 0 {
			return false, nil
		}
		first -= first % sumsWindow
		room.sums = resize(room.sums, int(checksum.SumsLen(min(roundUp(int64(to), sumsWindow), c.size())-int64(first))))
		stored = disk.Part{Data: room.sums, Off: c.sumsAt(first)}
	}
	pages := room.around(p, to-from)
	if err := src.Fill(disk.Part{Data: pages, Off: src.start + int64(from)}, stored); err != nil {
		return false, err
	}
	src.place(first).Mask(stored.Data)
	if !checksum.MatchPages(room.sums, pages, from-first) {
		return false, nil
	}
	e.t.pageSums.Put(stored.Data, e.place(c.offset()+int64(first)))
	if len(pages) > len(p) {
		copy(p, pages[at-from:])
	}
	return true, nil
}

// unsummed lists the blocks that lack page sums: those of a file that was moved
// into the cache, those stored in format 1 of the data directory, and those whose sums were lost.
type unsummed struct {
	wake chan struct{}

	mu     sync.Mutex
	blocks map[Block]struct{}
}

// sumSoon has the block's page sums written in the background.
func (c cell) sumSoon() {
	t := c.entry.t
	if c.entry.sumsStride(c.file()) == 0 || t.opts.ReadOnly {
		return
	}
	u := &t.unsummed
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.blocks == nil {
		u.blocks = map[Block]struct{}{}
	}
	if len(u.blocks) < maxPending {
		u.blocks[Block{entry: c.entry, index: uint32(c.index())}] = struct{}{}
	}
	poke(u.wake)
}

// keepSummed takes one block at a time, so that it leaves most of the disk to readers.
func (t *Table) keepSummed() {
	for u := &t.unsummed; ; {
		select {
		case <-t.closing:
			return
		case <-u.wake:
		}
		u.mu.Lock()
		blocks := u.blocks
		u.blocks = nil
		u.mu.Unlock()
		for _, b := range slices.SortedFunc(maps.Keys(blocks), inFileOrder) {
			if !t.closed.Load() {
				b.writeSums()
			}
		}
	}
}

func inFileOrder(a, b Block) int {
	return cmp.Or(cmp.Compare(a.entry.ID(), b.entry.ID()), cmp.Compare(a.index, b.index))
}

func (b Block) writeSums() {
	b.entry.t.chores.RLock()
	defer b.entry.t.chores.RUnlock()
	c, ok := b.entry.acquire(int64(b.index))
	if !ok {
		return
	}
	defer c.release()
	room := takeScratch()
	defer room.giveBack()
	data := room.around(nil, c.len())
	if d := c.file().Disk(); !d.Slow() && !d.Failed() && c.readChunks(data, 0) {
		c.rememberPages(room, data, 0)
		_ = c.store(nil) // a later read will ask again
		c.dropIfRetained()
	}
}
