package tiers

import (
	"sync/atomic"

	"github.com/tiercache/tiercache/tiers/internal/checksum"
)

// ChunkSize is how many bytes one checksum covers. It divides every block size.
const ChunkSize = checksum.ChunkSize

// ErrCorrupt means that bytes contradict their checksum.
var ErrCorrupt = checksum.ErrCorrupt

func chunks(n int64) int64 { return checksum.Count(n) }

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
	return checksum.Verify(sums[off%e.blockSize/ChunkSize:], data, off)
}

// Record keeps the checksums of data, which is all of block i. If there are
// some already, it checks data against them, and again says whether the block was
// evicted for room in about the last ten minutes. The caller holds a handle.
func (e *Entry) Record(i int64, data []byte) (again bool, err error) {
	var sums []uint32
	if !e.Known(i) {
		sums = checksum.Append(make([]uint32, 0, 8), data)
	}
	e.t.mu.Lock()
	first, again := sums != nil && e.recordLocked(i, sums), e.justEvictedLocked(i)
	e.t.mu.Unlock()
	if first {
		return false, nil
	}
	return again, e.Check(i*e.blockSize, data)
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
			blocks: make([]atomic.Pointer[Block], min(leafBlocks, e.numBlocks()-li*leafBlocks)),
			sums:   make([]uint32, chunks(bytes)),
		}
		e.leaves[li].Store(l)
		e.emptyLeaves++
	}
	copy(e.sumsIn(l, i), sums)
	l.known.Or(1 << (i % leafBlocks))
	return true
}

// reweighLocked updates e's place among the remembered entries after a change
// to its handles or blocks, and forgets the oldest while they weigh too much.
func (e *Entry) reweighLocked() {
	mu := &e.t.mu
	var weight int64
	if e.handles == 0 && e.state.Load() == current {
		weight = int64(e.emptyLeaves) * (64 + leafBlocks*(8+4*chunks(e.blockSize)))
		if e.local.Load() == 0 && !e.lasting() {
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
	e.flags.And(committed)
	if e.local.Load() == 0 && !e.lasting() {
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
