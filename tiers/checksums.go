package tiers

import (
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/tiercache/tiercache/tiers/internal/checksum"
)

// ChunkSize is how many bytes one checksum covers. It divides every block size.
const ChunkSize = checksum.ChunkSize

// ErrCorrupt means that bytes contradict their checksum.
var ErrCorrupt = checksum.ErrCorrupt

// ErrUnchecked means that the checksums which bytes must match cannot be read just now.
var ErrUnchecked = errors.New("the index is not answering with the file's checksums")

func chunks(n int64) int64 { return checksum.Count(n) }

// sums are the checksums of a leaf's blocks. They outlive the blocks.
type sums struct {
	// known has a bit for each block whose part of values is set, once and for good.
	known  atomic.Uint32
	values []uint32
}

func (e *Entry) newSums(li int64) *sums {
	return &sums{values: make([]uint32, chunks(min(leafBlocks*e.blockSize(), e.size-li*leafBlocks*e.blockSize())))}
}

func (s *sums) part(e *Entry, i int64) []uint32 {
	return s.values[i%leafBlocks*chunks(e.blockSize()):][:chunks(int64(e.BlockLen(i)))]
}

// of returns the checksums of block i, or nil. s may be nil.
func (s *sums) of(e *Entry, i int64) []uint32 {
	if s == nil || s.known.Load()&(1<<(i%leafBlocks)) == 0 {
		return nil
	}
	return s.part(e, i)
}

// set reports whether values became the checksums of block i.
func (s *sums) set(e *Entry, i int64, values []uint32) bool {
	if i >= e.numBlocks() || s.of(e, i) != nil || len(values) != len(s.part(e, i)) {
		return false
	}
	copy(s.part(e, i), values)
	s.known.Or(1 << (i % leafBlocks))
	return true
}

var errUnvouched = fmt.Errorf("the checksums of a verified file cannot be read from the index; open it again: %w", ErrCorrupt)

// sumsOf returns the checksums of block i, or nil. The slice never changes. It
// returns an error if no bytes are to be taken on trust for want of them.
func (e *Entry) sumsOf(i int64) ([]uint32, error) {
	s, err := e.loadSums(i / leafBlocks)
	if values := s.of(e, i); values != nil {
		return values, nil
	}
	if flags := e.flags.Load(); flags&unvouched != 0 {
		return nil, errUnvouched
	} else if err != nil && flags&sound != 0 {
		return nil, ErrUnchecked
	}
	return nil, nil
}

// loadSums returns those of leaf li, from its record if need be, or nil if it has none.
func (e *Entry) loadSums(li int64) (*sums, error) {
	if l := e.leafOf(li * leafBlocks); l != nil {
		if s := l.sums.Load(); s != nil {
			if !l.used.Load() {
				l.used.Store(true)
			}
			return s, nil
		}
	}
	l := e.beginLoad(li)
	if l == nil {
		return nil, nil
	}
	var data []byte
	var err error
	if l.sums.Load() == nil {
		data, err = e.t.opts.Saved(e.Name(), uint32(li)+1)
	}
	s, lost := l.endLoad(data, err)
	if lost {
		e.afterLoss(li)
	}
	return s, err
}

// beginLoad returns leaf li, which stays as it is until endLoad, or nil if it has no checksums.
func (e *Entry) beginLoad(li int64) *leaf {
	e.t.mu.Lock()
	defer e.t.mu.Unlock()
	if s := e.stubs.find(li); s == nil || !s.known || e.t.closed.Load() {
		return nil
	}
	l := e.wakeLocked(li)
	l.loading++
	return l
}

// endLoad takes the outcome of reading l's record. lost is set if that should be there, and is not.
func (l *leaf) endLoad(data []byte, err error) (s *sums, lost bool) {
	e, li := l.entry, int64(l.number)
	s = e.newSums(li)
	blocks, decodeErr := new(leafDecoder).decode(data)
	for _, b := range blocks {
		if b.index/leafBlocks == li {
			s.set(e, b.index, b.sums)
		}
	}
	e.t.mu.Lock()
	defer e.t.mu.Unlock()
	l.loading--
	switch stub := e.stubs.at(li); {
	case l.sums.Load() != nil || err != nil || !stub.known || e.state.Load() == gone: // a later version may have written that record
		return l.sums.Load(), false
	case data == nil || decodeErr != nil || stub.present.Load()&^s.known.Load() != 0:
		l.loseSumsLocked()
		return nil, true
	}
	l.sums.Store(s)
	l.used.Store(true)
	l.listLocked()
	return s, false
}

// loseSumsLocked gives up on a record. afterLoss must follow.
func (l *leaf) loseSumsLocked() {
	e := l.entry
	defer e.reweighLocked()()
	if e.flags.And(^uint32(sound))&sound != 0 && e.IsOpen() {
		e.flags.Or(unvouched)
	}
	e.dropSumsLocked(int64(l.number))
}

// afterLoss drops the blocks of leaf li, which can no longer be checked.
func (e *Entry) afterLoss(li int64) {
	for b := range e.Blocks(li * leafBlocks) {
		if int64(b.index)/leafBlocks > li {
			break
		}
		b.discard(CauseDamaged)
	}
	if e.flags.Load()&unvouched != 0 && e.Ref() {
		e.Retire() // so that the next open verifies it afresh
		e.Close()
	}
}

func (e *Entry) dropSumsLocked(li int64) {
	s := e.stubs.at(li)
	s.known = false
	if s.present.Load() == 0 {
		e.blockless--
	}
	if l := e.leafOf(li * leafBlocks); l != nil {
		l.sums.Store(nil)
	}
	e.changedLocked(li)
}

// Known reports whether [Entry.Check] has anything to say of block i.
func (e *Entry) Known(i int64) bool {
	values, err := e.sumsOf(i)
	return values != nil || err != nil
}

// AppendSums appends the checksums that are recorded of block i. If there are none, it takes those of data, which is all of the block.
func (e *Entry) AppendSums(sums []uint32, i int64, data []byte) []uint32 {
	if values, _ := e.sumsOf(i); values != nil {
		return append(sums, values...)
	}
	return checksum.Append(sums, data)
}

// Verify compares data, which is chunks from offset off of a file, with sums, which has one for each.
func Verify(sums []uint32, data []byte, off int64) error { return checksum.Verify(sums, data, off) }

// Check compares data, which is whole chunks from offset off of one block,
// with what is recorded. It passes data of which nothing is.
func (e *Entry) Check(off int64, data []byte) error {
	values, err := e.sumsOf(off / e.blockSize())
	if values == nil {
		return err
	}
	return checksum.Verify(values[off%e.blockSize()/ChunkSize:], data, off)
}

// Record keeps the checksums of data, which is all of block i. If there are
// some already, it checks data against them, and again says whether the block was
// evicted for room in about the last ten minutes. After any error, such as
// [ErrUnchecked], data must not be stored. The caller holds a handle.
func (e *Entry) Record(i int64, data []byte) (again bool, err error) {
	if err := e.checkLength(i, data); err != nil {
		return false, err
	}
	room := takeScratch()
	defer room.giveBack()
	room.sums = checksum.AppendPages(room.sums[:0], data)
	if again, err = e.record(i, checksum.OfChunks(room.sums)); err == nil && e.size >= minSummed {
		e.t.pageSums.Put(room.sums, e.place(i*e.blockSize())) // for Store
	}
	return again, err
}

func (e *Entry) record(i int64, values []uint32) (again bool, err error) {
	li := i / leafBlocks
	for li < e.stubs.len() {
		if s, err := e.loadSums(li); s == nil && err != nil {
			return false, ErrUnchecked
		} else if e.flags.Load()&unvouched != 0 && s.of(e, i) == nil {
			return false, errUnvouched
		}
		known, again := e.recordIfLoaded(i, values)
		for at := range known {
			if known[at] != values[at] {
				return again, checksum.CorruptAt(i*e.blockSize() + int64(at)*ChunkSize)
			}
		}
		if known != nil || e.t.closed.Load() {
			return again, nil
		}
	}
	return false, nil
}

// recordIfLoaded returns the checksums that block i has from now on, or nil if its leaf's have to be loaded first.
func (e *Entry) recordIfLoaded(i int64, values []uint32) (known []uint32, again bool) {
	e.t.mu.Lock()
	defer e.t.mu.Unlock()
	li := i / leafBlocks
	s, stub := e.ensureSumsLocked(li), e.stubs.at(li)
	if s != nil && s.set(e, i, values) {
		e.changedLocked(li)
	}
	return s.of(e, i), stub.evicted&(1<<(i%leafBlocks)) != 0 && !stub.lapsed(minute())
}

// ensureSumsLocked returns those of leaf li, or nil if they are in its record alone.
func (e *Entry) ensureSumsLocked(li int64) *sums {
	l, stub := e.wakeLocked(li), e.stubs.at(li)
	if !stub.known {
		defer e.reweighLocked()()
		stub.known, stub.evicted = true, 0
		if stub.present.Load() == 0 {
			e.blockless++
		}
		l.sums.Store(e.newSums(li))
		l.listLocked()
	}
	return l.sums.Load()
}
