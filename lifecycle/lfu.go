package lifecycle

// lfu keeps the blocks that are read most often, without the faults of the
// textbook form. Its layout is that of W-TinyLFU (Einziger, Friedman and Manes).
//
//   - A new block waits in a window, in LRU order, where a burst of reads counts once.
//   - It leaves the window for the main part only if it has been read more
//     often than the block that would go in its place.
//   - Counts halve as the cache is used, and outlive eviction as ghosts.
//   - The window sizes itself. A block that is wanted again just after its
//     eviction shows that the part it left was too small. So a workload that
//     rewards recency turns the order into LRU.
type lfu struct {
	links  links
	blocks []lfuBlock // by slot
	queues [3]queue
	ghosts ghosts

	// extraWindow is how far the window has grown beyond a hundredth of the blocks.
	extraWindow int
	evictions   [2]uint32 // from the window, and from the main part
	clock       uint32    // counts reads
	wear        int       // since the counts were last halved
	epoch       uint8     // counts halvings
}

const (
	window    = iota
	probation // the main part's blocks that have not been read there lately
	protected
)

const (
	maxCount  = 15
	epochBits = 6
	// Counts halve after ten reuses for each block. A first read wears them a
	// quarter as much, so that a long scan does not make the cache forget.
	reuseWear   = 4
	wearPerHalf = 10 * reuseWear
)

type lfuBlock struct {
	hash                uint32 // of its key
	counted             uint32 // the clock at its last read
	count, epoch, queue uint8
}

func (o *lfu) len() int { return o.queues[window].len + o.main() }

func (o *lfu) main() int { return o.queues[probation].len + o.queues[protected].len }

func (o *lfu) windowSize() int { return max(o.len()/100, 1) + o.extraWindow }

func (o *lfu) tick(wear int) {
	o.clock++
	if o.wear += wear; o.wear > wearPerHalf*o.len() {
		o.wear, o.epoch = 0, o.epoch+1
	}
}

// count returns how often a block was read, after the halvings that it is due.
func (o *lfu) count(slot int) uint8 {
	b := &o.blocks[slot]
	b.count, b.epoch = b.count>>((o.epoch-b.epoch)%(1<<epochBits)), o.epoch
	return b.count
}

func (o *lfu) increment(slot int) { o.blocks[slot].count = min(o.count(slot)+1, maxCount) }

func (o *lfu) move(slot int, to uint8) {
	b := &o.blocks[slot]
	o.links.move(&o.queues[b.queue], &o.queues[to], slot)
	b.queue = to
}

func (o *lfu) Add(slot int, key uint64) {
	o.blocks = grow(o.blocks, slot)
	b := &o.blocks[slot]
	*b = lfuBlock{hash: hashKey(key), counted: o.clock}
	o.links.push(&o.queues[window], slot)
	if g := o.ghosts.take(b.hash); g == 0 {
		o.tick(1)
	} else {
		o.tick(reuseWear)
		part := g.note() >> 10
		b.count, b.epoch = uint8(g.note()&maxCount), uint8(g.note()>>4)
		if int(o.evictions[part]-g.stamp()) <= o.len()/10 {
			o.extraWindow += 1 - 2*int(part)
		}
	}
	o.extraWindow = min(max(o.extraWindow, 0), o.len())
	o.increment(slot)
	// One over its size, the window has a candidate ready for the next eviction.
	for o.queues[window].len > o.windowSize()+1 {
		o.move(int(o.queues[window].first), probation)
	}
}

func (o *lfu) Hit(slot int) {
	o.tick(reuseWear)
	b := &o.blocks[slot]
	if b.queue != window || int(o.clock-b.counted) > o.len()/10+1 {
		o.increment(slot)
	}
	b.counted = o.clock
	if b.queue == window {
		o.move(slot, window)
	} else {
		o.move(slot, protected)
	}
}

// seed gives a block that was just added the reads that it had elsewhere.
func (o *lfu) seed(slot int, reads uint8) {
	o.blocks[slot].count = min(max(o.count(slot), min(reads, maxCount)+1), maxCount)
}

func (o *lfu) Remove(slot int) { o.links.remove(&o.queues[o.blocks[slot].queue], slot) }

func (o *lfu) Evict(try func(int) bool) bool {
	for o.queues[protected].len > o.main()*4/5 {
		o.move(int(o.queues[protected].first), probation)
	}
	candidate, victim := int(o.queues[window].first), int(o.queues[probation].first)
	from := []uint8{probation, window, protected}
	contest := candidate != 0 && victim != 0 && o.queues[window].len >= o.windowSize()
	if contest && o.count(candidate) <= o.count(victim) {
		o.move(victim, probation) // the next candidate meets another
		from = []uint8{window, probation, protected}
	}
	for _, q := range from {
		slot := o.links.take(&o.queues[q], try)
		if slot == 0 {
			continue
		}
		part := uint16(min(q, 1))
		o.evictions[part]++
		note := part<<10 | uint16(o.epoch%(1<<epochBits))<<4 | uint16(o.count(slot))
		o.ghosts.add(o.blocks[slot].hash, note, o.evictions[part], o.len())
		if contest && q == probation {
			o.move(candidate, probation)
		}
		return true
	}
	return false
}
