package lifecycle

import (
	"github.com/tiercache/tiercache/tiers"
)

// A lane is a part of a ranking. The Order sees only the ordered lane: the
// others keep from it what it could not know from a list of reads.
type lane uint8

const (
	// spent blocks go first: a scan has passed them, or a stream never came.
	spent lane = iota
	ordered
	// midway blocks have a sequential reader in them, whose many reads are one use.
	midway
	// ahead blocks await a sequential reader. Evicting one wastes its download.
	ahead
	numLanes
)

// streamPatience is how many seconds a block waits for its stream.
const streamPatience = 30

// A ranking holds the blocks of one tier, in the order in which they leave it.
type ranking struct {
	tier  tiers.Tier
	order Order
	nodes []node // by slot
	lanes []lane // by slot
	free  []int32

	links links
	// queues holds each lane's blocks by when they were last read.
	queues [numLanes]queue
	// arrivals counts the blocks that ever entered; it may wrap.
	arrivals uint32
}

type node struct {
	block *tiers.Block
	// read and arrivals are the two clocks at the block's last read.
	read     seconds
	arrivals uint32
}

// seconds is the time since the manager started.
type seconds int32

func (r *ranking) len() int { return max(len(r.nodes)-1, 0) - len(r.free) }

// key names b for as long as its file's version is known.
func key(b *tiers.Block) uint64 { return b.Entry().ID()<<32 ^ uint64(b.Index()) }

func (r *ranking) add(b *tiers.Block, now seconds) {
	slot := max(len(r.nodes), 1)
	if n := len(r.free); n > 0 {
		slot, r.free = int(r.free[n-1]), r.free[:n-1]
	}
	r.nodes, r.lanes = grow(r.nodes, slot), grow(r.lanes, slot)
	b.Slot[r.tier] = int32(slot)
	r.nodes[slot].block = b
	r.arrivals++
	r.place(slot, r.laneFor(b), now)
}

// laneFor returns where b belongs until something other than its first reader reads it.
func (r *ranking) laneFor(b *tiers.Block) lane {
	switch how := b.Arrival(); {
	case r.tier == tiers.Tier1:
		return ordered
	case how.Stream && how.Unread:
		return ahead
	case how.Stream && !b.Finished():
		return midway
	case how.Scan:
		return spent
	}
	return ordered
}

func (r *ranking) place(slot int, l lane, now seconds) {
	n := &r.nodes[slot]
	n.read, n.arrivals, r.lanes[slot] = now, r.arrivals, l
	r.links.push(&r.queues[l], slot)
	if l == ordered {
		r.order.Add(slot, key(n.block))
	}
}

// move takes a block from a lane other than the ordered one to the end of l.
func (r *ranking) move(slot int, l lane, now seconds) {
	r.links.remove(&r.queues[r.lanes[slot]], slot)
	r.place(slot, l, now)
}

// read notes a read of b, if b is here. counts is false for a scan's.
func (r *ranking) read(b *tiers.Block, counts bool, now seconds) {
	slot := int(b.Slot[r.tier])
	switch {
	case slot == 0:
	case r.lanes[slot] >= midway:
		r.move(slot, r.laneFor(b), now)
	case !counts:
	case r.lanes[slot] == spent:
		r.move(slot, ordered, now)
	default:
		r.nodes[slot].read = now
		r.links.move(&r.queues[ordered], &r.queues[ordered], slot)
		r.order.Hit(slot)
	}
}

// remove takes b out, if it is here.
func (r *ranking) remove(b *tiers.Block) {
	if slot := int(b.Slot[r.tier]); slot != 0 {
		if r.lanes[slot] == ordered {
			r.order.Remove(slot)
		}
		r.vacate(slot)
	}
}

// vacate frees a slot that the Order does not have, and returns its block.
func (r *ranking) vacate(slot int) *tiers.Block {
	b := r.nodes[slot].block
	r.links.remove(&r.queues[r.lanes[slot]], slot)
	r.nodes[slot], b.Slot[r.tier] = node{}, 0
	r.free = append(r.free, int32(slot))
	return b
}

// abandon gives up on the blocks whose streams seem to have ended.
func (r *ranking) abandon(now seconds) {
	for q := &r.queues[ahead]; q.len > 0 && now-r.nodes[q.first].read > streamPatience; {
		r.nodes[q.first].block.Settle()
		r.move(int(q.first), spent, now)
	}
	for q := &r.queues[midway]; q.len > 0; {
		n := r.nodes[q.first]
		if now-n.read <= streamPatience && int(r.arrivals-n.arrivals) <= r.len() {
			return
		}
		if n.block.Arrival().Scan {
			r.move(int(q.first), spent, now)
		} else {
			r.move(int(q.first), ordered, now)
		}
	}
}

// victim claims and removes the block that should leave next, or returns nil.
func (r *ranking) victim() *tiers.Block {
	claimed := 0
	try := func(slot int) bool {
		if !r.nodes[slot].block.Claim(r.tier) {
			return false
		}
		claimed = slot
		return true
	}
	for l := range numLanes {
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
