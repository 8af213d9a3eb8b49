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
	// unranked is the lane of a slot that has no block.
	unranked lane = iota
	// spent blocks go first: a scan has passed them, or a stream never came.
	spent
	// written blocks are on probation: this node has made them, and nobody has read them yet.
	written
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

// seconds is the time since the manager started.
type seconds int32

// A ranking holds some or all blocks of one tier, in the order in which they leave it.
type ranking struct {
	*tierNodes
	order Order
	door  *doorkeeper // of tier1
	// queues holds the blocks of each lane but the ordered.
	queues    [numLanes]queue
	laneBytes [numLanes]int64
	len       int
	// arrivals counts the blocks that ever entered, and lastRead has that count at each midway block's last read.
	arrivals int
	lastRead map[int32]int
	// busyUntil is the second before which no search for an idle block is made again.
	busyUntil seconds
}

func (r *ranking) bytes() (total int64) {
	for _, n := range r.laneBytes {
		total += n
	}
	return total
}

// key names b for as long as its file's version is known.
func key(b tiers.Block) uint64 { return mix(b.Entry().ID()) + uint64(b.State().Index) }

// add enters a block with its history.
func (r *ranking) add(b tiers.Block, l lane, uses uint8, read seconds) {
	slot := r.addNode(b)
	r.len++
	r.arrivals++
	r.at(slot).uses = uses
	r.place(slot, l, read)
	r.seed(slot)
}

// seed tells the Order, which has just been given a block, of its uses.
func (r *ranking) seed(slot int) {
	n := r.at(slot)
	if n.lane != ordered || n.uses == 0 {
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

// laneFor returns where an ordinary block belongs in tier2, until it is read again.
func laneFor(b tiers.Block) lane {
	switch s := b.State(); {
	case s.Stream && s.Unread:
		return ahead
	case s.Stream && !s.Finished:
		return midway
	case s.Scan:
		return spent
	}
	return ordered
}

func (r *ranking) place(slot int, l lane, now seconds) {
	b := r.block(slot)
	r.at(slot).lane = l
	r.stamp(slot, now)
	r.charge(b, l, 1)
	if l == ordered {
		r.order.Add(slot, key(b))
		if r.door != nil {
			r.door.enter(slot)
		}
		return
	}
	r.push(&r.queues[l], slot)
	if l == midway {
		r.lastRead[int32(slot)] = r.arrivals
	} else if l >= mirrored {
		b.StopAwaiting()
	}
}

// lift takes a block out of its lane.
func (r *ranking) lift(slot int) {
	if l := r.at(slot).lane; l == ordered {
		r.order.Remove(slot)
	} else {
		r.nodeStore.remove(&r.queues[l], slot)
	}
	r.discharge(slot)
}

func (r *ranking) discharge(slot int) {
	l := r.at(slot).lane
	r.charge(r.block(slot), l, -1)
	if l == midway {
		delete(r.lastRead, int32(slot))
	} else if l == ordered && r.door != nil {
		r.door.remove(&r.door.queue, slot)
	}
}

func (r *ranking) charge(b tiers.Block, l lane, sign int64) {
	r.laneBytes[l] += sign * b.Size()
	if l == pinned {
		owner := meter.Of(b.Entry().Owner())
		[...]*meter.TierCounters{&owner.Tier1, &owner.Tier2}[r.tier].PinnedBytes.Add(sign * b.Size())
	}
}

// move puts a block at the end of lane l.
func (r *ranking) move(slot int, l lane, now seconds) {
	r.lift(slot)
	r.place(slot, l, now)
}

// usesAt returns how much use n has seen, as of now.
func (n *node) usesAt(now seconds) uint8 { return n.uses >> min(max(now-n.read, 0)/3600, 8) }

// read notes a read of a block. counts is false for a scan's. It reports whether
// the block's rank is worth saving.
func (r *ranking) read(slot int, counts bool, now seconds) (save bool) {
	n := r.at(slot)
	if n.lane == midway || n.lane == ahead {
		r.move(slot, laneFor(r.block(slot)), now)
		return false
	}
	if !counts {
		return false
	}
	uses := min(n.usesAt(now), 254) + 1
	// Saving every read would rewrite the hot part of the index each second.
	save = bits.Len8(uses) != bits.Len8(n.uses) || now/60 != n.read/60
	n.uses = uses
	r.stamp(slot, now)
	switch n.lane {
	case spent, written:
		r.move(slot, ordered, now)
	case ordered:
		r.order.Hit(slot)
		if r.door != nil {
			r.door.remove(&r.door.queue, slot)
			r.door.enter(slot)
		}
	default:
		r.nodeStore.move(&r.queues[n.lane], &r.queues[n.lane], slot)
	}
	return save
}

// remove takes a block out.
func (r *ranking) remove(slot int) {
	r.lift(slot)
	r.len--
	r.dropNode(slot)
}

// abandon gives up on the blocks whose streams seem to have ended: those that
// have waited too long, or while the whole ranking turned over.
func (r *ranking) abandon(now seconds) {
	for q := &r.queues[ahead]; q.len > 0 && now-r.at(int(q.first)).read > streamPatience; {
		r.block(int(q.first)).StopAwaiting()
		r.move(int(q.first), spent, now)
	}
	for q := &r.queues[midway]; q.len > 0; {
		slot := int(q.first)
		if now-r.at(slot).read <= streamPatience && r.arrivals-r.lastRead[q.first] <= r.len+16 {
			return
		}
		if r.block(slot).State().Scan {
			r.move(slot, spent, now)
		} else {
			r.move(slot, ordered, now)
		}
	}
}

// victim claims and removes the block that should leave next, of those in the
// lanes from first to last. It returns the zero Block if none can.
func (r *ranking) victim(first, last lane, only filter) (claimed tiers.Block) {
	found := 0
	try := func(slot int) bool {
		b := r.block(slot)
		if found != 0 || (only != nil && !only(b)) || !b.Claim(r.tier) {
			return false
		}
		found, claimed = slot, b
		return true
	}
	for l := first; l <= last && found == 0; l++ {
		switch q := &r.queues[l]; l {
		case ordered:
			r.order.Evict(try)
		case midway, ahead: // which stay in the order of their times
			for slot := int(q.first); slot != 0 && !try(slot); {
				slot = int(r.at(slot).next)
			}
			if found != 0 {
				r.nodeStore.remove(q, found)
			}
		default:
			r.take(q, try)
		}
	}
	if found != 0 {
		r.discharge(found)
		r.len--
		r.dropNode(found)
	}
	return claimed
}
