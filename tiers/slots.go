package tiers

import (
	"cmp"
	"iter"
	"math/bits"
	"sync/atomic"

	"github.com/tiercache/tiercache/internal/paged"
)

const (
	rowSlots = 256
	maxRows  = 1 << 31 / rowSlots
)

// slots numbers the entries and the local blocks, so that a [Policy] can keep its
// state in flat arrays, and name a block in four bytes.
//
// Slots come in ranges, which stand for consecutive blocks. A leaf that is expected to fill up takes one range
// for all its blocks, and keeps it until the last has left. Any other has a chain of ranges of one, so that it pays
// nothing for the blocks that it lacks. Ranges of one length, a power of two, lie together in rows.
//
// Everything is written under Table.mu. All but the chains may be read without it for as long as the slot is in use.
type slots struct {
	files        paged.Array[atomic.Pointer[Entry]]
	fileSlots    paged.Numbers
	rows         paged.Array[row]
	ranges       paged.Array[slotRange]
	free         [5][]uint32 // first slots, by the logarithm of their range's length
	rowsInUse    int
	rangesInRows int
}

type row struct{ firstRange, shift uint32 }

type slotRange struct {
	file, first uint32 // the slot of its entry, and the index of its first block
	next        uint32 // the first slot of the leaf's next range, or 0
}

// denseFrom is how many blocks of a leaf take less memory with one range than with one each.
const denseFrom = 10

func (s *slots) addEntry(e *Entry) {
	e.slot = s.fileSlots.Take()
	s.files.Grow(int(e.slot)).Store(e)
}

func (s *slots) removeEntry(e *Entry) {
	if s.files.At(int(e.slot)).CompareAndSwap(e, nil) {
		s.fileSlots.Return(e.slot)
	}
}

// entries yields every entry, the retired ones too.
func (s *slots) entries() iter.Seq[*Entry] {
	return func(yield func(*Entry) bool) {
		for i := range s.files.Len() {
			if e := s.files.At(i).Load(); e != nil && !yield(e) {
				return
			}
		}
	}
}

func (s *slots) rangeOf(slot uint32) (_ *slotRange, place uint32) {
	r := s.rows.At(int(slot / rowSlots))
	return s.ranges.At(int(r.firstRange + slot%rowSlots>>r.shift)), slot & (1<<r.shift - 1)
}

// length returns that of the range which has slot.
func (s *slots) length(slot uint32) uint32 { return 1 << s.rows.At(int(slot/rowSlots)).shift }

// take returns the first slot of a new range for at least n blocks, or 0 if there are no more.
func (s *slots) take(n int64, as slotRange) uint32 {
	shift := bits.Len(uint(n - 1))
	free := &s.free[shift]
	if len(*free) == 0 {
		if s.rowsInUse+1 == maxRows {
			return 0
		}
		s.rowsInUse++ // row 0 is not used, so that slot 0 is none
		*s.rows.Grow(s.rowsInUse) = row{uint32(s.rangesInRows), uint32(shift)}
		s.rangesInRows += rowSlots >> shift
		s.ranges.Grow(s.rangesInRows - 1)
		for at := rowSlots - 1<<shift; at >= 0; at -= 1 << shift {
			*free = append(*free, uint32(s.rowsInUse*rowSlots+at))
		}
	}
	first := (*free)[len(*free)-1]
	*free = (*free)[:len(*free)-1]
	r, _ := s.rangeOf(first)
	*r = as
	return first
}

func (s *slots) giveBack(first uint32) {
	shift := s.rows.At(int(first / rowSlots)).shift
	s.free[shift] = append(s.free[shift], first)
}

// numberLocked returns a slot for block i, which is about to come, or 0 if there are no more. dense says that its neighbours will come too.
func (e *Entry) numberLocked(i int64, dense bool) uint32 {
	slots, s, at := &e.t.slots, e.stubs.at(i/leafBlocks), uint32(i%leafBlocks)
	if s.slot == 0 && dense {
		s.slot = slots.take(e.leafLen(i/leafBlocks), slotRange{file: e.slot, first: uint32(i) - at})
		if s.slot == 0 {
			return 0
		}
		return s.slot + at
	}
	if s.slot != 0 && slots.length(s.slot) > 1 {
		return s.slot + at
	}
	slot := slots.take(1, slotRange{e.slot, uint32(i), s.slot})
	s.slot = cmp.Or(slot, s.slot)
	return slot
}

// unnumberLocked takes back the slot of a block that has left the leaf of that stub.
func (s *slots) unnumberLocked(stub *stub, slot uint32) {
	if s.length(slot) > 1 {
		if stub.present.Load() == 0 {
			s.giveBack(stub.slot)
			stub.slot = 0
		}
		return
	}
	link := &stub.slot
	for *link != slot {
		r, _ := s.rangeOf(*link)
		link = &r.next
	}
	r, _ := s.rangeOf(slot)
	*link = r.next
	s.giveBack(slot)
}

// slotsLocked returns the slot of each block of leaf li, or 0 if that is not there.
func (e *Entry) slotsLocked(li int64) (all [leafBlocks]uint32) {
	slots, s := &e.t.slots, e.stubs.at(li)
	for first := s.slot; first != 0; {
		r, _ := slots.rangeOf(first)
		for n := range slots.length(first) {
			if at := r.first%leafBlocks + n; s.present.Load()&(1<<at) != 0 {
				all[at] = first + n
			}
		}
		first = r.next
	}
	return all
}

func (e *Entry) slotsOf(li int64) [leafBlocks]uint32 {
	e.t.mu.Lock()
	defer e.t.mu.Unlock()
	return e.slotsLocked(li)
}

// Block returns the block that has slot. It is for the [Policy], and holds only
// from that block's Enter or Restore until its Leave of tier2 returns. It takes no lock.
func (t *Table) Block(slot int) Block {
	r, place := t.slots.rangeOf(uint32(slot))
	return Block{t.slots.files.At(int(r.file)).Load(), r.first + place, uint32(slot)}
}
