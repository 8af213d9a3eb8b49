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

func (gs *ghosts) locate(key uint64) (bucket *[8]ghost, mark ghost) {
	key = mix(key)
	return &gs.buckets[uint64(uint32(key))*uint64(len(gs.buckets))>>32], ghost(key>>43 | 1)
}

// add remembers key, on behalf of an order that holds cached blocks.
func (gs *ghosts) add(key uint64, note uint16, stamp uint32, cached int) {
	if want := cached*ghostsPerBlock/8 + 1; want > len(gs.buckets)*3/2 || want < len(gs.buckets)/8 {
		gs.buckets = make([][8]ghost, want)
	}
	bucket, mark := gs.locate(key)
	copy(bucket[1:], bucket[:])
	bucket[0] = mark<<43 | ghost(note)<<32 | ghost(stamp)
}

// take returns and forgets the ghost of key, or 0.
func (gs *ghosts) take(key uint64) ghost {
	if len(gs.buckets) == 0 {
		return 0
	}
	bucket, mark := gs.locate(key)
	for i, g := range bucket {
		if g>>43 == mark {
			copy(bucket[i:], bucket[i+1:])
			bucket[len(bucket)-1] = 0
			return g
		}
	}
	return 0
}
