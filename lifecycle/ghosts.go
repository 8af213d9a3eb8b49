package lifecycle

// ghosts remembers about the last so many keys that it was given, each with a
// count, in a little over two bytes apiece. It may forget one early, or mistake
// one key in 300 for another; both cost only a little hit ratio.
type ghosts struct {
	buckets []bucket
	ways    int // how much of each bucket is used
}

type bucket struct {
	epoch uint16 // in which its counts were last halved
	// Each has 12 bits of its key's hash above a count of 4, and 0 is none. The newest is first.
	ghosts [15]uint16
}

// mix is the finalizer of SplitMix64: keys are far from random.
func mix(key uint64) uint64 {
	key = (key ^ key>>30) * 0xbf58476d1ce4e5b9
	key = (key ^ key>>27) * 0x94d049bb133111eb
	return key ^ key>>31
}

// locate returns the bucket of key, with its counts halved once for each epoch that has passed.
func (gs *ghosts) locate(key uint64, epoch uint16) (_ []uint16, mark uint16) {
	hash := mix(key)
	b := &gs.buckets[hash>>32*uint64(len(gs.buckets))>>32]
	if halvings := epoch - b.epoch; halvings > 0 {
		for i, g := range b.ghosts {
			b.ghosts[i] = g&^maxCount | g&maxCount>>halvings
		}
		b.epoch = epoch
	}
	return b.ghosts[:gs.ways], max(uint16(hash)>>4, 1)
}

// add remembers key among the last size. When that has changed by much, it starts afresh.
func (gs *ghosts) add(key uint64, count uint8, epoch uint16, size int) {
	if have := len(gs.buckets) * gs.ways; have == 0 || size > have*3/2 || size < have/2 {
		n := size/len(bucket{}.ghosts) + 1
		gs.buckets, gs.ways = make([]bucket, n), size/n+1
	}
	b, mark := gs.locate(key, epoch)
	copy(b[1:], b)
	b[0] = mark<<4 | uint16(count)
}

// take forgets key, and returns its count if it was remembered.
func (gs *ghosts) take(key uint64, epoch uint16) (count uint8, ok bool) {
	if len(gs.buckets) == 0 {
		return 0, false
	}
	b, mark := gs.locate(key, epoch)
	for i, g := range b {
		if g>>4 == mark {
			copy(b[i:], b[i+1:])
			b[len(b)-1] = 0
			return uint8(g & maxCount), true
		}
	}
	return 0, false
}
