package tiers

import (
	"iter"
	"math/bits"
	"sync/atomic"
	"time"
	"unsafe"
)

// leafBlocks weighs a file that is cached whole, which wants few leaves, against scattered blocks, which want small ones.
const leafBlocks = 16

// A leaf is the working state of leafBlocks consecutive blocks. It exists only
// while it is awake: while they are in use, in tier1, or not yet saved. Asleep, all
// that is left is its stub, and its record with the checksums.
//
// A leaf that falls asleep is never used again. Its words say so, which sends
// whoever still has a pointer to it back to the entry.
type leaf struct {
	entry *Entry
	// mem is the first block's place in its window, while any block has one.
	// Both mem and mapped are written under Table.mu.
	mem unsafe.Pointer
	// sums is nil while the checksums are in the record alone. Written under Table.mu.
	sums atomic.Pointer[sums]
	next *leaf // on Table.reads; owned by whoever set queued

	number uint32
	queued atomic.Bool
	used   atomic.Bool // since it was last considered for sleep
	mapped bool        // mem shows a local file
	blocks uint8       // that it spans

	// Guarded by Table.mu.
	placed   uint8 // blocks that have a place in tier1
	listed   bool  // in Table.mu.drowsy
	leftSums bool  // a block that has left may have written page sums
	loading  int32 // goroutines that are reading its record
}

// A leaf is the start of one of these, so that a hit finds its word without following
// a pointer. The leaf of a small file takes a fifth of the memory of a full one.
type (
	fullLeaf struct {
		leaf
		words [leafBlocks]atomic.Uint64
		spots [leafBlocks]spot
	}
	loneLeaf struct {
		leaf
		words [1]atomic.Uint64
		spots [1]spot
	}
)

// A spot is where a block is kept and ranked. It is written under Table.mu.
type spot struct {
	file atomic.Pointer[localFile]
	slot atomic.Uint32
}

func (e *Entry) newLeaf(li int64) (l *leaf) {
	if e.leafLen(li) == 1 {
		l = &new(loneLeaf).leaf
	} else {
		l = &new(fullLeaf).leaf
	}
	l.entry, l.number, l.blocks = e, uint32(li), uint8(e.leafLen(li))
	return l
}

// wordAt returns the word of a block that l spans.
func (l *leaf) wordAt(at int) *atomic.Uint64 {
	return (*atomic.Uint64)(unsafe.Add(unsafe.Pointer(l), unsafe.Offsetof(fullLeaf{}.words)+uintptr(at)*8))
}

func (l *leaf) spots() []spot {
	if l.blocks == 1 {
		return (*loneLeaf)(unsafe.Pointer(l)).spots[:]
	}
	return (*fullLeaf)(unsafe.Pointer(l)).spots[:l.blocks]
}

// A stub is what an entry always has of a leaf. It is written under Table.mu.
type stub struct {
	slot    uint32        // the first of its first range, while it has blocks
	present atomic.Uint32 // a bit for each block that takes room on disk
	unseen  uint16        // while it is asleep, those that were never read
	// evicted has a bit for each block that was evicted for room in the ten
	// minutes from evictedSince.
	evicted, evictedSince uint16
	known                 bool // it has checksums, in memory or in its record
	dirty                 bool // it is in Table.mu.changes
}

// minute wraps after 45 days, which at worst miscounts a refetch.
func minute() uint16 { return uint16(time.Now().Unix() / 60) }

func (s *stub) lapsed(now uint16) bool { return now-s.evictedSince > 10 }

// awake is what an entry has only while any of its leaves is.
type awake struct {
	leaves sparse[atomic.Pointer[leaf]] // written under Table.mu
	wasted atomic.Int64                 // blocks read ahead and evicted unread
	// blockSize and its logarithm spare a hit one more cache line, and as a rule a division.
	blockSize int32
	shift     uint8

	// Guarded by Table.mu.
	count   int32
	windows sparse[*window]
	spill   *localFile // where new blocks go while they cannot go home
}

// leafLen returns how many blocks leaf li spans.
func (e *Entry) leafLen(li int64) int64 { return min(leafBlocks, e.numBlocks()-li*leafBlocks) }

// leafOf returns the leaf of block i if that is awake, or nil.
func (e *Entry) leafOf(i int64) *leaf {
	if a := e.awake.Load(); a != nil {
		if place := a.leaves.find(int64(uint64(i) / leafBlocks)); place != nil {
			if l := place.Load(); l != nil && uint8(i)%leafBlocks < l.blocks {
				return l
			}
		}
	}
	return nil
}

// cellOf returns that of block i. It has no leaf if that is asleep.
func (e *Entry) cellOf(i int64) cell { return cell{e.leafOf(i), int(uint64(i) % leafBlocks)} }

// present reports whether block i takes room on disk. It may not be readable.
func (e *Entry) present(i int64) bool {
	s := e.stubs.find(int64(uint64(i) / leafBlocks))
	return s != nil && s.present.Load()&(1<<(uint64(i)%leafBlocks)) != 0
}

func (e *Entry) awakeLeaves() iter.Seq[*leaf] {
	return func(yield func(*leaf) bool) {
		if a := e.awake.Load(); a != nil {
			for _, place := range a.leaves.from(0) {
				if l := place.Load(); l != nil && !yield(l) {
					return
				}
			}
		}
	}
}

// wakeLocked returns leaf li. It reads no record.
func (e *Entry) wakeLocked(li int64) *leaf {
	a := e.awake.Load()
	if a == nil {
		a = &awake{leaves: newSparse[atomic.Pointer[leaf]](e.stubs.len()), blockSize: int32(e.blockSize())}
		a.shift = uint8(bits.TrailingZeros64(uint64(a.blockSize)))
		e.awake.Store(a)
	}
	if l := a.leaves.at(li).Load(); l != nil {
		return l
	}
	l, s := e.newLeaf(li), e.stubs.at(li)
	for at, slot := range e.slotsLocked(li) {
		if slot != 0 {
			l.spots()[at].slot.Store(slot)
			l.wordAt(at).Store(onDisk | Arrival{Unread: s.unseen&(1<<at) != 0}.word())
			l.spots()[at].file.Store(e.home.Load())
		}
	}
	a.count++
	a.leaves.at(li).Store(l)
	l.listLocked()
	return l
}

// sleepLocked reports whether l, which has no checksums in memory, could fall asleep.
func (l *leaf) sleepLocked() bool {
	e := l.entry
	var was [leafBlocks]uint64
	var unseen uint16
	for at := range l.spots() {
		w := l.wordAt(at).Load()
		if w == 0 {
			continue
		}
		if w&(restless|onDisk|notAwaited) != onDisk|notAwaited || l.spots()[at].file.Load() != e.home.Load() || !l.wordAt(at).CompareAndSwap(w, asleep) {
			for at, w := range was {
				if w != 0 {
					l.wordAt(at).Store(w)
				}
			}
			return false
		}
		was[at] = w
		if w&seen == 0 {
			unseen |= 1 << at
		}
	}
	a := e.awake.Load()
	e.stubs.at(int64(l.number)).unseen = unseen
	a.leaves.at(int64(l.number)).Store(nil)
	a.count--
	return true
}

// dozeLocked drops what e has for its awake leaves, if it has none.
func (e *Entry) dozeLocked() {
	if a := e.awake.Load(); a != nil && a.count == 0 {
		e.awake.Store(nil)
	}
}

// cells yields the cells of l that have a block.
func (l *leaf) cells() iter.Seq[cell] {
	return func(yield func(cell) bool) {
		for at := range l.spots() {
			if w := l.wordAt(at).Load(); w != 0 && w != asleep && !yield(cell{l, at}) {
				return
			}
		}
	}
}

// change replaces the word of block i with what to returns, unless there is no
// such block or that refuses. It wakes the leaf if need be.
func (e *Entry) change(i int64, to func(w uint64) (uint64, bool)) (_ cell, ok bool) {
	for c := e.cellOf(i); ; {
		w := uint64(asleep)
		if c.leaf != nil {
			w = c.word().Load()
		}
		if w == asleep {
			c.leaf = e.wakeFor(i)
			if c.leaf == nil {
				return cell{}, false
			}
			continue
		}
		next, ok := to(w)
		ok = ok && w != 0
		if !ok || c.word().CompareAndSwap(w, next) {
			return c, ok
		}
	}
}

// wakeFor returns the leaf of block i, or nil if there is no such block.
func (e *Entry) wakeFor(i int64) *leaf {
	if !e.present(i) {
		return nil
	}
	e.t.mu.Lock()
	defer e.t.mu.Unlock()
	if e.t.closed.Load() {
		return nil
	}
	return e.wakeLocked(i / leafBlocks)
}

// peek returns the word of block i, and wakes nothing.
func (e *Entry) peek(i int64) (w uint64, f *localFile) {
	if l := e.leafOf(i); l != nil {
		w = l.wordAt(int(i % leafBlocks)).Load()
		if w == 0 {
			return 0, nil
		} else if w != asleep {
			return w, l.spots()[i%leafBlocks].file.Load()
		}
	}
	if !e.present(i) || e.t.closed.Load() {
		return 0, nil
	}
	return onDisk | Arrival{}.word(), e.home.Load()
}
