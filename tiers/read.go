package tiers

import (
	"errors"
	"io"
	"io/fs"
	"slices"
	"sync"
	"unsafe"

	"github.com/tiercache/tiercache/tiers/internal/checksum"
	"github.com/tiercache/tiercache/tiers/internal/disk"
	"github.com/tiercache/tiercache/tiers/internal/memory"
)

// ReadMemory is the hot path: it copies from tier1 into p, from offset off, to no
// further than the end of that block. It returns 0 if the block is not in tier1.
// notable is true if read-ahead should hear of this read.
//
// It takes no lock, makes no system call and does not allocate.
func (e *Entry) ReadMemory(p []byte, off int64, intent Intent) (n int, notable bool) {
	a := e.awake.Load()
	if a == nil {
		return 0, false
	}
	i, size := uint64(off)>>(a.shift&63), int64(a.blockSize)
	if size&(size-1) != 0 {
		i = uint64(off) / uint64(size)
	}
	place := a.leaves.find(int64(i / leafBlocks))
	if place == nil {
		return 0, false
	}
	c := cell{place.Load(), int(i % leafBlocks)}
	if c.leaf == nil || c.at >= int(c.blocks) {
		return 0, false
	}
	seat := e.t.seats.TryOwn(unsafe.Pointer(c.word()))
	if seat == nil {
		seat = e.t.seats.Take(unsafe.Pointer(c.word()))
	}
	w := c.word().Load()
	if w&(inMemory|dead) != inMemory {
		seat.Store(0)
		return 0, false
	}
	start := int64(i/leafBlocks*leafBlocks) * size // of the leaf
	rest := unsafe.Slice((*byte)(unsafe.Add(c.mem, off-start)), min(int64(i+1)*size, e.size)-off)
	if !c.mapped {
		n = copy(p, rest)
	} else if w&doomed == 0 { // else its file may be damaged
		n = memory.CopyMapped(p, rest)
	}
	notable = n > 0 && c.touch(w, intent.marks(), n == len(rest))
	seat.Store(0)
	if n == 0 && len(p) > 0 {
		e.faulted(int64(i))
	}
	return n, notable
}

// faulted drops the local file of block i, whose mapping could not be read.
func (e *Entry) faulted(i int64) {
	if c, ok := e.acquire(i); ok {
		defer c.release()
		c.fail(io.EOF)
	}
}

// ReadDisk is [Entry.ReadMemory] for tier2. It verifies every byte that it
// returns; a block that fails is dropped, and ReadDisk returns 0 as if it had
// never been there. The caller holds a handle, or has just closed it.
func (e *Entry) ReadDisk(p []byte, off int64, intent Intent) (n int, notable bool) {
	c, ok := e.acquire(off / e.blockSize())
	if !ok {
		return 0, false
	}
	defer c.release()
	t, w, at := e.t, c.word().Load(), int(off%e.blockSize())
	p = p[:min(len(p), c.len()-at)]
	if intent != Scan {
		e.setFlag(retained, intent == Retain)
	}
	candidate := Candidate{Block: c.block(), Occasion: Read, Bytes: int64(len(p)), Scan: intent == Scan || intent == Retain, Far: w&(far|finished) == far}
	if room, pages := t.Space(Tier1), memory.Pages(c.size()); pages <= room.Capacity && t.policy.Admit(candidate) {
		notable = c.touch(w, intent.marks(), at+len(p) == c.len())
		c.promote(nil, room.Used+pages > room.Capacity)
		n, _ = e.ReadMemory(p, off, Scan)
		if n > 0 {
			return n, notable
		}
	}
	if w&uncached != 0 && len(p) < c.len() && intent != Retain {
		c.recache()
	}
	if c.word().Load()&doomed != 0 || !c.readDisk(p, at) {
		return 0, false
	}
	return len(p), c.touchOnDisk(w, intent, at+len(p) == c.len()) || notable
}

// touchOnDisk is touch for a read that tier1 did not serve.
func (c cell) touchOnDisk(w uint64, intent Intent, toEnd bool) bool {
	if toEnd && w&(finished|inMemory) == 0 && (w&(streamed|scanned) != 0) {
		c.passed()
	}
	return c.touch(w, intent.marks(), toEnd)
}

// Touch notes that a read of block i, served from elsewhere, got to offset end
// of it. It does not count toward the block's rank.
func (e *Entry) Touch(i int64, end int) {
	if c, ok := e.acquire(i); ok {
		defer c.release()
		c.touchOnDisk(c.word().Load(), Scan, end == c.len())
	}
}

// readDisk fills p with checked bytes from offset at of the block, on which the caller holds a reference.
func (c cell) readDisk(p []byte, at int) bool {
	if wholeChunks := at%ChunkSize == 0 && (len(p)%ChunkSize == 0 || at+len(p) == c.len()); wholeChunks && c.sums.Load() != nil {
		return c.readChunks(p, at)
	}
	ok, err := c.readPages(p, at)
	if err != nil {
		c.fail(err)
	}
	if ok || err != nil {
		return ok
	}
	room := takeScratch()
	defer room.giveBack()
	from, to := at-at%ChunkSize, min(int(roundUp(int64(at+len(p)), ChunkSize)), c.len())
	chunks := room.around(p, to-from)
	if !c.readChunks(chunks, from) {
		return false
	}
	if len(chunks) > len(p) {
		copy(p, chunks[at-from:])
		c.rememberPages(room, chunks, from)
	}
	c.sumSoon()
	return true
}

// readChunks is readDisk for whole chunks, by the checksums that were taken when they left the origin.
func (c cell) readChunks(p []byte, at int) bool {
	sums, _ := c.entry.sumsOf(c.index())
	if sums == nil {
		return false
	}
	src := c.source()
	err := src.Fill(disk.Part{Data: p, Off: src.start + int64(at)}, disk.Part{})
	if err == nil {
		err = checksum.Verify(sums[at/ChunkSize:], p, c.offset()+int64(at))
	}
	if err != nil {
		c.fail(err)
	}
	return err == nil
}

// A scratch is room for one read from disk.
type scratch struct{ data, sums []byte }

var scratches = sync.Pool{New: func() any { return new(scratch) }}

func takeScratch() *scratch { return scratches.Get().(*scratch) }

func (s *scratch) giveBack() { scratches.Put(s) }

// around returns room for the n bytes of which p is part. That is p itself if it is all of them.
func (s *scratch) around(p []byte, n int) []byte {
	if len(p) == n {
		return p
	}
	s.data = resize(s.data, n)
	return s.data
}

func resize(buf []byte, n int) []byte { return slices.Grow(buf[:0], n)[:n] }

// fail drops the block, which could not be read back. The caller holds a reference.
func (c cell) fail(err error) {
	e := c.entry
	if errors.Is(err, fs.ErrClosed) || errors.Is(err, disk.ErrSlow) || disk.Passing(err) || !c.update(doom(CauseDamaged)) {
		return
	}
	missing := errors.Is(err, fs.ErrNotExist) || errors.Is(err, io.EOF)
	if missing || errors.Is(err, ErrCorrupt) {
		e.owner.ChecksumFailures.Add(1)
	} else {
		e.owner.DiskErrors.Add(1)
	}
	c.file().Disk().Warn("dropped a damaged local block; it will be fetched again", "file", e.Name().String(), "block", c.index(), "error", err)
	c.follow()
	if missing {
		e.lose(c.file())
	}
}
