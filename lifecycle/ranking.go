package lifecycle

import (
	"math/bits"

	"github.com/tiercache/tiercache/internal/meter"
	"github.com/tiercache/tiercache/tiers"
)

// A lane is a part of a ranking; they give up their blocks in this order. The
// Order sees only the ordered lane. The others keep from it what it could not
// know from a list of reads.
type lane uint8

const (
	// spent blocks go first: a scan has passed them, or a stream never came.
	spent lane = iota
	ordered
	// midway blocks have a sequential reader in them, whose many reads are one use.
	midway
	// ahead blocks await a sequential reader. Evicting one wastes its download.
	ahead
	// mirrored and healed blocks go only for a reader who has no other room.
	mirrored
	// pinned blocks go only if the tier is over its capacity.
	pinned
	numLanes
)

// streamPatience is how many seconds a block waits for its stream.
const streamPatience = 30

// A ranking holds blocks of one tier, in the order in which they leave it.
type ranking struct {
	tier  tiers.Tier
	order Order
	nodes []node // by slot
	free  []int32
	// slots finds tier1's nodes. Tier2's, which are many more, are found by Block.Slot.
	slots map[*tiers.Block]int32

	links links
	// queues holds each lane's blocks by when they were last read.
	queues    [numLanes]queue
	laneBytes [numLanes]int64
	// arrivals counts the blocks that ever entered.
	arrivals uint64
}

type node struct {
	block *tiers.Block
	read  seconds
	// arrivals is ranking.arrivals at the last read, in units of arrivalUnit; it wraps.
	arrivals uint16
	// uses counts the bursts of reads after the first, halved for each idle hour.
	uses uint8
	lane lane
}

const arrivalUnit = 16

// seconds is the time since the manager started.
type seconds int32

func (r *ranking) len() int { return max(len(r.nodes)-1, 0) - len(r.free) }

func (r *ranking) bytes() (total int64) {
	for _, n := range r.laneBytes {
		total += n
	}
	return total
}

// slot returns 0 if b is not ranked in r's tier.
func (r *ranking) slot(b *tiers.Block) int {
	if r.tier == tiers.Tier1 {
		return int(r.slots[b])
	}
	return int(b.Slot)
}

func (r *ranking) setSlot(b *tiers.Block, slot int) {
	switch {
	case r.tier == tiers.Tier2:
		b.Slot = int32(slot)
	case slot == 0:
		delete(r.slots, b)
	default:
		r.slots[b] = int32(slot)
	}
}

// key names b for as long as its file's version is known.
func key(b *tiers.Block) uint64 { return b.Entry().ID()<<32 ^ uint64(b.State().Index) }

// add enters a block with its history. No block in l may have been read later.
func (r *ranking) add(n node, l lane) {
	slot := max(len(r.nodes), 1)
	if n := len(r.free); n > 0 {
		slot, r.free = int(r.free[n-1]), r.free[:n-1]
	}
	r.nodes = grow(r.nodes, slot)
	r.nodes[slot] = n
	r.setSlot(n.block, slot)
	r.arrivals++
	r.place(slot, l, n.read)
	if l != ordered || n.uses == 0 {
		return
	}
	if o, ok := r.order.(*lfu); ok { // it would take hits in a row for one burst
		o.seed(slot, n.uses)
		return
	}
	for range min(n.uses, 3) {
		r.order.Hit(slot)
	}
}

// drain empties the ranking, which must not be used again.
func (r *ranking) drain() (nodes []node) {
	for l := range numLanes {
		for q := &r.queues[l]; q.len > 0; {
			nodes = append(nodes, r.nodes[q.first])
			r.vacate(int(q.first))
		}
	}
	return nodes
}

// laneFor returns where an ordinary block belongs in tier2, until it is read again.
func laneFor(b *tiers.Block) lane {
	s := b.State()
	switch how := s.Arrival; {
	case how.Stream && how.Unread:
		return ahead
	case how.Stream && !s.Finished:
		return midway
	case how.Scan:
		return spent
	}
	return ordered
}

func (r *ranking) place(slot int, l lane, now seconds) {
	n := &r.nodes[slot]
	n.read, n.arrivals, n.lane = now, uint16(r.arrivals/arrivalUnit), l
	r.links.push(&r.queues[l], slot)
	r.charge(n, 1)
	if l == ordered {
		r.order.Add(slot, key(n.block))
	} else if l >= mirrored {
		n.block.Settle()
	}
}

// lift takes a block out of its lane's queue.
func (r *ranking) lift(slot int) {
	n := &r.nodes[slot]
	r.links.remove(&r.queues[n.lane], slot)
	r.charge(n, -1)
}

func (r *ranking) charge(n *node, sign int64) {
	r.laneBytes[n.lane] += sign * n.block.Size()
	if n.lane == pinned {
		owner := meter.Of(n.block.Entry().Owner())
		[...]*meter.TierCounters{&owner.Tier1, &owner.Tier2}[r.tier].PinnedBytes.Add(sign * n.block.Size())
	}
}

// move puts a block at the end of lane l.
func (r *ranking) move(slot int, l lane, now seconds) {
	if r.nodes[slot].lane == ordered {
		r.order.Remove(slot)
	}
	r.lift(slot)
	r.place(slot, l, now)
}

// refresh restarts a block's time to live.
func (r *ranking) refresh(slot int, now seconds) {
	n := &r.nodes[slot]
	n.read = now
	r.links.move(&r.queues[n.lane], &r.queues[n.lane], slot)
}

// usesAt returns how much use n has seen, as of now.
func (n *node) usesAt(now seconds) uint8 { return n.uses >> min(max(now-n.read, 0)/3600, 8) }

// read notes a read of b, which is here. counts is false for a scan's. It
// reports whether the block's rank is worth saving.
func (r *ranking) read(b *tiers.Block, counts bool, now seconds) (save bool) {
	slot := r.slot(b)
	n := &r.nodes[slot]
	if n.lane == midway || n.lane == ahead {
		r.move(slot, laneFor(b), now)
		return false
	}
	if !counts {
		return false
	}
	uses := min(n.usesAt(now), 254) + 1
	// Saving every read would rewrite the hot part of the index each second.
	save = bits.Len8(uses) != bits.Len8(n.uses) || now/60 != n.read/60
	n.uses = uses
	r.refresh(slot, now)
	switch n.lane {
	case spent:
		r.move(slot, ordered, now)
	case ordered:
		r.order.Hit(slot)
	default:
	}
	return save
}

// remove takes b out, if it is here.
func (r *ranking) remove(b *tiers.Block) {
	if slot := r.slot(b); slot != 0 {
		if r.nodes[slot].lane == ordered {
			r.order.Remove(slot)
		}
		r.vacate(slot)
	}
}

// vacate frees a slot that the Order does not have, and returns its block.
func (r *ranking) vacate(slot int) *tiers.Block {
	b := r.nodes[slot].block
	r.lift(slot)
	r.nodes[slot] = node{}
	r.setSlot(b, 0)
	r.free = append(r.free, int32(slot))
	return b
}

// abandon gives up on the blocks whose streams seem to have ended: those that
// have waited too long, or while the whole ranking turned over.
func (r *ranking) abandon(now seconds) {
	for q := &r.queues[ahead]; q.len > 0 && now-r.nodes[q.first].read > streamPatience; {
		r.nodes[q.first].block.Settle()
		r.move(int(q.first), spent, now)
	}
	for q := &r.queues[midway]; q.len > 0; {
		n := r.nodes[q.first]
		since := int(uint16(r.arrivals/arrivalUnit)-n.arrivals) * arrivalUnit
		if now-n.read <= streamPatience && since <= r.len()+arrivalUnit {
			return
		}
		if n.block.State().Arrival.Scan {
			r.move(int(q.first), spent, now)
		} else {
			r.move(int(q.first), ordered, now)
		}
	}
}

// victim claims and removes the block that should leave next, of those in the
// lanes from first to last. It returns nil if none can.
func (r *ranking) victim(first, last lane, only filter) *tiers.Block {
	claimed := 0
	try := func(slot int) bool {
		b := r.nodes[slot].block
		if claimed != 0 || (only != nil && !only(b)) || !b.Claim(r.tier) {
			return false
		}
		claimed = slot
		return true
	}
	for l := first; l <= last; l++ {
		if l == ordered {
			r.order.Evict(try)
		} else {
			for slot := r.queues[l].first; slot != 0 && !try(int(slot)); {
				slot = r.links[slot].next
			}
		}
		if claimed != 0 {
			return r.vacate(claimed)
		}
	}
	return nil
}

// expired claims and removes a block that was last read before cutoff, or returns nil.
func (r *ranking) expired(cutoff, now seconds) *tiers.Block {
	for l := range mirrored {
		for q := &r.queues[l]; q.len > 0 && r.nodes[q.first].read < cutoff; {
			if b := r.nodes[q.first].block; b.Claim(r.tier) {
				r.remove(b)
				return b
			}
			r.refresh(int(q.first), now) // it is being read
		}
	}
	return nil
}
