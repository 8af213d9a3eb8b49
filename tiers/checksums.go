package tiers

import (
	"errors"
	"fmt"
	"hash/crc32"
	"slices"
	"sync/atomic"
)

// ChunkSize is how many bytes one checksum covers. It divides every block size.
const ChunkSize = 32 << 10

// ErrCorrupt means that bytes contradict their checksum.
var ErrCorrupt = errors.New("data does not match its checksum")

func corruptAt(off int64) error { return fmt.Errorf("%w at byte %d", ErrCorrupt, off) }

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func chunks(n int64) int64 { return (n + ChunkSize - 1) / ChunkSize }

// AppendSums appends the checksums of data, which starts at the start of a chunk.
func AppendSums(sums []uint32, data []byte) []uint32 {
	for chunk := range slices.Chunk(data, ChunkSize) {
		sums = append(sums, crc32.Checksum(chunk, castagnoli))
	}
	return sums
}

// ExtendSum returns the checksum of some bytes and then data, given that of the former.
func ExtendSum(sum uint32, data []byte) uint32 { return crc32.Update(sum, castagnoli, data) }

// sums returns the checksums of block i, or nil if they are not known. The
// slice never changes.
func (e *Entry) sums(i int64) []uint32 {
	if l := e.leaf(i); l != nil && l.known.Load()&(1<<(i%leafBlocks)) != 0 {
		return e.sumsIn(l, i)
	}
	return nil
}

func (e *Entry) sumsIn(l *leaf, i int64) []uint32 {
	return l.sums[i%leafBlocks*chunks(e.blockSize):][:chunks(int64(e.BlockLen(i)))]
}

// Known reports whether the checksums of block i are recorded.
func (e *Entry) Known(i int64) bool { return e.sums(i) != nil }

// Check compares data, which is whole chunks from offset off of one block,
// with what is recorded. It passes data of which nothing is.
func (e *Entry) Check(off int64, data []byte) error {
	sums := e.sums(off / e.blockSize)
	if sums == nil {
		return nil
	}
	for chunk := range slices.Chunk(data, ChunkSize) {
		if crc32.Checksum(chunk, castagnoli) != sums[off%e.blockSize/ChunkSize] {
			return corruptAt(off)
		}
		off += ChunkSize
	}
	return nil
}

// Record keeps the checksums of data, which is all of block i. If there are
// some already, it checks data against them. The caller holds a handle.
func (e *Entry) Record(i int64, data []byte) error {
	if !e.Known(i) {
		sums := AppendSums(make([]uint32, 0, 8), data)
		e.t.mu.Lock()
		first := e.recordLocked(i, sums)
		e.t.mu.Unlock()
		if first {
			return nil
		}
	}
	return e.Check(i*e.blockSize, data)
}

// recordLocked reports whether sums became the checksums of block i.
func (e *Entry) recordLocked(i int64, sums []uint32) bool {
	first := e.setSumsLocked(i, sums)
	if first {
		e.changedLocked(i / leafBlocks)
	}
	return first
}

func (e *Entry) setSumsLocked(i int64, sums []uint32) bool {
	li := i / leafBlocks
	if li >= int64(len(e.leaves)) || e.Known(i) {
		return false
	}
	l := e.leaves[li].Load()
	if l == nil {
		bytes := min(leafBlocks*e.blockSize, e.obj.Size-li*leafBlocks*e.blockSize)
		l = &leaf{
			blocks: make([]atomic.Pointer[Block], min(leafBlocks, e.NumBlocks()-li*leafBlocks)),
			sums:   make([]uint32, chunks(bytes)),
		}
		e.leaves[li].Store(l)
		e.emptyLeaves++
	}
	copy(e.sumsIn(l, i), sums)
	l.known.Or(1 << (i % leafBlocks))
	return true
}

// Verdict is the outcome of checking a whole file against the origin's digest.
type Verdict uint32

// The verdicts.
const (
	Unchecked Verdict = iota
	// Sound means that the file passed, or has no digest. If it passed, the
	// checksums of all its blocks are recorded.
	Sound
	Rotten
)

// Verdict returns what [Entry.SetVerdict] set. It lapses when checksums are
// forgotten, which never happens while the entry has a handle.
func (e *Entry) Verdict() Verdict { return Verdict(e.verdict.Load()) }

// SetVerdict records the outcome of checking the whole file.
func (e *Entry) SetVerdict(v Verdict) {
	e.verdict.Store(uint32(v))
	e.changed()
}

// reweighLocked updates e's place among the remembered entries after a change
// to its handles or blocks, and forgets the oldest while they weigh too much.
func (e *Entry) reweighLocked() {
	mu := &e.t.mu
	var weight int64
	if e.handles == 0 && e.state == current {
		weight = int64(e.emptyLeaves) * (64 + leafBlocks*(8+4*chunks(e.blockSize)))
		if e.local == 0 && !e.lasting() {
			weight += int64(512 + len(e.obj.Key) + 8*len(e.leaves))
		}
	}
	mu.rememberedBytes += weight - e.weight
	e.weight = weight
	switch {
	case weight > 0 && e.listed == nil:
		e.listed = mu.remembered.PushBack(e)
	case weight == 0 && e.listed != nil:
		mu.remembered.Remove(e.listed)
		e.listed = nil
	}
	for mu.rememberedBytes > e.t.opts.MaxRemembered {
		mu.remembered.Remove(mu.remembered.Front()).(*Entry).forgetLocked()
	}
}

// forgetLocked drops what e knows of data that is not cached.
func (e *Entry) forgetLocked() {
	e.t.mu.rememberedBytes -= e.weight
	e.weight, e.listed = 0, nil
	e.verdict.Store(uint32(Unchecked))
	if e.local == 0 && !e.lasting() {
		e.leaveLocked(gone)
		return
	}
	for li := range e.leaves {
		if l := e.leaves[li].Load(); l != nil && l.local == 0 {
			e.leaves[li].Store(nil)
			e.changedLocked(int64(li))
		}
	}
	e.emptyLeaves = 0
}
