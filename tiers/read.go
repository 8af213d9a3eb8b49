package tiers

import (
	"errors"
	"io"
	"io/fs"
	"unsafe"

	"github.com/tiercache/tiercache/tiers/internal/checksum"
	"github.com/tiercache/tiercache/tiers/internal/disk"
)

// ReadMemory is the hot path: it copies from tier1 into p, from offset off,
// which lies within the file, to no further than the end of that block. It
// returns 0 if the block is not in tier1. news is true if read-ahead should
// hear of this read.
//
// It takes no lock, makes no system call and does not allocate.
func (e *Entry) ReadMemory(p []byte, off int64, intent Intent) (n int, news bool) {
	i, at := uint64(off)/uint64(e.blockSize), uint64(off)%uint64(e.blockSize)
	l := e.leaf(int64(i))
	if l == nil {
		return 0, false
	}
	b := l.blocks[i%leafBlocks].Load()
	if b == nil {
		return 0, false
	}
	seat := e.t.seats.Take(unsafe.Pointer(b))
	if seat == nil {
		b.word.Add(oneRef)
	}
	if w := b.word.Load(); w&(inMemory|dead) == inMemory {
		rest := unsafe.Slice(e.place(l, int64(i)), e.BlockLen(int64(i)))[at:]
		n = copy(p, rest)
		news = b.touch(w, intent, n == len(rest))
	}
	if seat != nil {
		seat.Store(0)
	} else {
		b.release()
	}
	return n, news
}

// ReadDisk is [Entry.ReadMemory] for tier2. It verifies every byte that it
// returns; a block that fails is dropped, and ReadDisk returns 0 as if it had
// never been there. The caller holds a handle, or has just closed it.
func (e *Entry) ReadDisk(p []byte, off int64, intent Intent) (n int, news bool) {
	b := e.block(off / e.blockSize)
	if b == nil {
		return 0, false
	}
	w := b.word.Add(oneRef)
	defer b.release()
	if w&(onDisk|doomed) != onDisk {
		return 0, false
	}
	at := int(off % e.blockSize)
	p = p[:min(len(p), b.len()-at)]
	passingBy := w&(far|finished) == far && len(p) >= ChunkSize
	if intent == Query && !passingBy {
		// A promotion costs about what reading the block from disk does. So
		// unless room is free, it waits until reads have cost more than that.
		if more := min(int(chunks(int64(len(p)))), maxHeat-b.heat()); more > 0 {
			b.word.Add(uint64(more) << heatShift)
		}
		b.promote(nil, int64(b.heat()) > chunks(b.Size()))
		if n, news = e.ReadMemory(p, off, intent); n > 0 {
			return n, news
		}
	}
	if b.tier() == Tier3 || !b.readDisk(p, at) {
		return 0, false
	}
	return len(p), b.touch(w, intent, at+len(p) == b.len())
}

// Touch notes that a read of block i, served from elsewhere, got to offset end
// of it. It does not count toward the block's rank.
func (e *Entry) Touch(i int64, end int) {
	if b := e.block(i); b != nil {
		b.touch(b.word.Load(), Scan, end == b.len())
	}
}

// readDisk fills p from offset at of b, on which the caller holds a reference.
// Whole chunks go straight into p, and only ragged ends through a buffer.
func (b *Block) readDisk(p []byte, at int) bool {
	for len(p) > 0 {
		n := len(p)
		if at+n < b.len() {
			n -= n % ChunkSize
		}
		var err error
		if at%ChunkSize == 0 && n > 0 {
			err = b.readChunks(p[:n], at)
		} else {
			n = min(len(p), ChunkSize-at%ChunkSize)
			err = b.readPart(p[:n], at)
		}
		if err != nil {
			b.fail(err)
			return false
		}
		p, at = p[n:], at+n
	}
	return true
}

func (b *Block) readChunks(p []byte, at int) error {
	off := b.offset() + int64(at)
	if err := b.file.Fill(p, off); err != nil {
		return err
	}
	return b.Entry().Check(off, p)
}

// readPart fills p from within one chunk.
func (b *Block) readPart(p []byte, at int) error {
	e, from := b.Entry(), at-at%ChunkSize
	c := checksum.Chunk{File: e.id, Offset: b.offset() + int64(from), Length: min(ChunkSize, b.len()-from), Sum: e.sums(b.number())[at/ChunkSize]}
	return e.t.trails.ReadPart(&b.file.File, p, c, at-from)
}

// fail drops b, which could not be read back. The caller holds a reference.
func (b *Block) fail(err error) {
	e := b.Entry()
	if errors.Is(err, fs.ErrClosed) || errors.Is(err, disk.ErrSlow) || disk.Passing(err) || !b.doom(CauseDamaged) {
		return
	}
	missing := errors.Is(err, fs.ErrNotExist) || errors.Is(err, io.EOF)
	if missing || errors.Is(err, ErrCorrupt) {
		e.owner.ChecksumFailures.Add(1)
	} else {
		e.owner.DiskErrors.Add(1)
	}
	b.file.Disk().Warn("dropped a damaged local block; it will be fetched again", "file", e.Name().String(), "block", b.index, "error", err)
	if missing {
		b.file.lose()
	}
}
