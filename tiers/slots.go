package tiers

import (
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
// A leaf that has any block has a range of slots, one for each of its places. Ranges of
// one length, a power of two, lie together in rows. Everything is written under
// Table.mu, and may be read without it for as long as the slot is in use.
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

type slotRange struct{ file, leaf uint32 }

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

// take returns the first slot of a range for leaf li of e, or 0 if there are no more.
func (s *slots) take(e *Entry, li int64) uint32 {
	shift := bits.Len(uint(e.leafLen(li) - 1))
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
	*r = slotRange{e.slot, uint32(li)}
	return first
}

func (s *slots) giveBack(first uint32) {
	shift := s.rows.At(int(first / rowSlots)).shift
	s.free[shift] = append(s.free[shift], first)
}

// Block returns the block that has slot. It is for the [Policy], and holds only
// from that block's Enter or Restore until its Leave of tier2 returns. It takes no lock.
func (t *Table) Block(slot int) Block {
	r, place := t.slots.rangeOf(uint32(slot))
	return Block{t.slots.files.At(int(r.file)).Load(), r.leaf*leafBlocks + place, uint32(slot)}
}
