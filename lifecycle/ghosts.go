package lifecycle

// ghosts remembers blocks that were evicted, about ghostsPerBlock for each that
// is cached, in 8 bytes apiece. It may forget one early, or mistake one key for
// another; both cost only a little hit ratio.
type ghosts struct {
	buckets [][8]ghost // each newest first
}

const ghostsPerBlock = 3

// A ghost is, from the top: 21 bits of the key's hash, 11 bits of the order's
// own, and the order's count of evictions at the time. The zero ghost is none.
type ghost uint64

func (g ghost) note() uint16  { return uint16(g >> 32 & (1<<11 - 1)) }
func (g ghost) stamp() uint32 { return uint32(g) }

// mix is the finalizer of SplitMix64: keys are far from random.
func mix(key uint64) uint64 {
	key = (key ^ key>>30) * 0xbf58476d1ce4e5b9
	key = (key ^ key>>27) * 0x94d049bb133111eb
	return key ^ key>>31
}

// hashKey is what ghosts know a key by. With a million of them, one key in 4,000 is mistaken.
func hashKey(key uint64) uint32 { return uint32(mix(key)) }

func (gs *ghosts) locate(hash uint32) (bucket *[8]ghost, mark ghost) {
	return &gs.buckets[uint64(hash)*uint64(len(gs.buckets))>>32], ghost(hash&(1<<20-1)<<1 | 1)
}

// add remembers a key, on behalf of an order that holds cached blocks.
func (gs *ghosts) add(hash uint32, note uint16, stamp uint32, cached int) {
	if want := cached*ghostsPerBlock/8 + 1; want > len(gs.buckets)*3/2 || want < len(gs.buckets)/8 {
		gs.buckets = make([][8]ghost, want)
	}
	bucket, mark := gs.locate(hash)
	copy(bucket[1:], bucket[:])
	bucket[0] = mark<<43 | ghost(note)<<32 | ghost(stamp)
}

// take returns and forgets the ghost of a key, or 0.
func (gs *ghosts) take(hash uint32) ghost {
	if len(gs.buckets) == 0 {
		return 0
	}
	bucket, mark := gs.locate(hash)
	for i, g := range bucket {
		if g>>43 == mark {
			copy(bucket[i:], bucket[i+1:])
			bucket[len(bucket)-1] = 0
			return g
		}
	}
	return 0
}
