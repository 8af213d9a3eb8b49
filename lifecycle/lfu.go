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
	*nodeStore
	queues [3]queue
	ghosts ghosts
	// recent has the last victims of the window, and of the main part: a tenth as many as there are blocks.
	recent [2]ghosts

	// extraWindow is how far the window has grown beyond a hundredth of the blocks.
	extraWindow int
	wear        int    // since the counts were last halved
	epoch       uint16 // counts halvings
	reads       int    // in this beat
	beat        uint16 // a clock that strikes beatsPerBurst times in as many reads as a tenth of the blocks
}

const (
	window    = iota
	probation // the main part's blocks that have not been read there lately
	protected
)

const (
	// maxCount is low, so that a block which was once very hot cools after a few halvings.
	maxCount = 15
	// Counts halve after ten reuses for each block. A first read wears them a
	// quarter as much, so that a long scan does not make the cache forget.
	reuseWear     = 4
	wearPerHalf   = 10 * reuseWear
	beatsPerBurst = 2
)

// An lfuNote is a block's note, unpacked. Its epoch and beat are those of its last read, and wrap.
type lfuNote struct{ count, epoch, queue, beat uint16 }

// note returns that of slot, with the halvings that it is due.
func (o *lfu) note(slot int) lfuNote {
	n := o.at(slot).note
	return lfuNote{count: n & maxCount >> ((o.epoch - n>>4) & 15), epoch: o.epoch, queue: n >> 8 & 3, beat: n >> 10}
}

func (o *lfu) setNote(slot int, n lfuNote) {
	o.at(slot).note = min(n.count, maxCount) | n.epoch&15<<4 | n.queue<<8 | n.beat<<10
}

func (o *lfu) len() int { return o.queues[window].len + o.main() }

func (o *lfu) main() int { return o.queues[probation].len + o.queues[protected].len }

func (o *lfu) windowSize() int { return max(o.len()/100, 1) + o.extraWindow }

func (o *lfu) tick(wear int) {
	o.reads++
	if o.reads > o.len()/10/beatsPerBurst {
		o.reads, o.beat = 0, o.beat+1
	}
	o.wear += wear
	if o.wear > wearPerHalf*o.len() {
		o.wear, o.epoch = 0, o.epoch+1
	}
}

func (o *lfu) moveTo(slot int, to uint16) {
	n := o.note(slot)
	o.move(&o.queues[n.queue], &o.queues[to], slot)
	n.queue = to
	o.setNote(slot, n)
}

func (o *lfu) Add(slot int, key uint64) {
	o.push(&o.queues[window], slot)
	count, known := o.ghosts.take(key, o.epoch)
	if !known {
		o.tick(1)
	} else {
		o.tick(reuseWear)
		for part := range o.recent {
			if _, ok := o.recent[part].take(key, 0); ok {
				o.extraWindow += 1 - 2*part
			}
		}
	}
	o.extraWindow = min(max(o.extraWindow, 0), o.len())
	o.setNote(slot, lfuNote{uint16(count) + 1, o.epoch, window, o.beat})
	// One over its size, the window has a candidate ready for the next eviction.
	for o.queues[window].len > o.windowSize()+1 {
		o.moveTo(int(o.queues[window].first), probation)
	}
}

func (o *lfu) Hit(slot int) {
	o.tick(reuseWear)
	n := o.note(slot)
	if n.queue != window || (o.beat-n.beat)&63 > beatsPerBurst {
		n.count++
	}
	n.beat = o.beat
	o.setNote(slot, n)
	if n.queue == window {
		o.moveTo(slot, window)
	} else {
		o.moveTo(slot, protected)
	}
}

// seed gives a block that was just added the reads that it had elsewhere.
func (o *lfu) seed(slot int, reads uint8) {
	n := o.note(slot)
	n.count = max(n.count, uint16(reads)+1)
	o.setNote(slot, n)
}

func (o *lfu) Remove(slot int) { o.remove(&o.queues[o.note(slot).queue], slot) }

func (o *lfu) Evict(try func(int) bool) bool {
	for o.queues[protected].len > o.main()*4/5 {
		o.moveTo(int(o.queues[protected].first), probation)
	}
	candidate, victim := int(o.queues[window].first), int(o.queues[probation].first)
	from := []int{probation, window, protected}
	contest := candidate != 0 && victim != 0 && o.queues[window].len >= o.windowSize()
	if contest && o.note(candidate).count <= o.note(victim).count {
		o.moveTo(victim, probation) // the next candidate meets another
		from = []int{window, probation, protected}
	}
	for _, q := range from {
		slot := o.take(&o.queues[q], try)
		if slot == 0 {
			continue
		}
		key := o.key(slot)
		o.ghosts.add(key, uint8(o.note(slot).count), o.epoch, o.len()*9/4)
		o.recent[min(q, 1)].add(key, 0, 0, o.len()/10)
		if contest && q == probation {
			o.moveTo(candidate, probation)
		}
		return true
	}
	return false
}
