package lifecycle

import (
	"iter"
	"math"

	"github.com/tiercache/tiercache/internal/paged"
	"github.com/tiercache/tiercache/tiers"
)

// A tierNodes has the nodes of all ranked blocks of one tier, whichever ranking each
// is in. Tier2's have the table's slots. Tier1's are few of those, and so are renumbered.
type tierNodes struct {
	nodeStore
	table  *tiers.Table
	tier   tiers.Tier
	tier1s renumbering
	// earliest has for each page of nodes a time before which none that can expire was
	// read. It stands in for a second list, by time, which would take half as much again.
	earliest []seconds
}

func newTierNodes(table *tiers.Table, tier tiers.Tier) *tierNodes {
	r := &tierNodes{table: table, tier: tier}
	r.key = func(slot int) uint64 { return key(r.block(slot)) }
	return r
}

func (r *tierNodes) block(slot int) tiers.Block {
	if r.tier == tiers.Tier1 {
		slot = r.tier1s.slot(slot)
	}
	return r.table.Block(slot)
}

// slot returns 0 if b is not ranked. b may have left, and its slot be another's.
func (r *tierNodes) slot(b tiers.Block) int {
	slot := b.Slot()
	if r.tier == tiers.Tier1 {
		slot = r.tier1s.number(slot)
	}
	if slot >= r.nodes.Len() || r.at(slot).lane == unranked || r.block(slot) != b {
		return 0
	}
	return slot
}

func (r *tierNodes) addNode(b tiers.Block) int {
	slot := b.Slot()
	if r.tier == tiers.Tier1 {
		slot = r.tier1s.add(slot)
	}
	r.nodes.Grow(slot)
	for len(r.earliest) <= slot/paged.PageLen {
		r.earliest = append(r.earliest, math.MaxInt32)
	}
	return slot
}

func (r *tierNodes) dropNode(slot int) {
	*r.at(slot) = (node{})
	if r.tier == tiers.Tier1 {
		r.tier1s.drop(slot)
	}
}

// stamp sets when a block was last read.
func (r *tierNodes) stamp(slot int, read seconds) {
	r.at(slot).read = read
	r.earliest[slot/paged.PageLen] = min(r.earliest[slot/paged.PageLen], read)
}

// page yields the ranked blocks of one page of nodes.
func (r *tierNodes) page(page int) iter.Seq2[int, *node] {
	return func(yield func(int, *node) bool) {
		for slot := page * paged.PageLen; slot < (page+1)*paged.PageLen; slot++ {
			if n := r.at(slot); n.lane != unranked && !yield(slot, n) {
				return
			}
		}
	}
}

// all yields every ranked block.
func (r *tierNodes) all() iter.Seq2[int, *node] {
	return func(yield func(int, *node) bool) {
		for page := range r.earliest {
			for slot, n := range r.page(page) {
				if !yield(slot, n) {
					return
				}
			}
		}
	}
}

// idle returns the first page, from that one on, that may have blocks that can expire
// and were last read before cutoff, with their slots. It is -1 if there is none.
func (r *tierNodes) idle(page int, cutoff seconds) (_ int, slots []int) {
	for ; page < len(r.earliest); page++ {
		if r.earliest[page] >= cutoff {
			continue
		}
		r.earliest[page] = math.MaxInt32
		for slot, n := range r.page(page) {
			if n.lane >= mirrored {
				continue
			}
			r.earliest[page] = min(r.earliest[page], n.read)
			if n.read < cutoff {
				slots = append(slots, slot)
			}
		}
		return page, slots
	}
	return -1, nil
}
