package lifecycle

import (
	"hash/fnv"
	"math"

	"github.com/tiercache/tiercache/internal/paged"
	"github.com/tiercache/tiercache/stats"
	"github.com/tiercache/tiercache/tiers"
)

const (
	// sampleBlocks is about how many blocks the sample has at today's capacity.
	sampleBlocks = 2048
	// With fewer than minSampledReads, a sample that saw no miss would claim 100%.
	minSampledReads = 50
	// curveHalfLife is how many seconds it takes for a read to count half.
	curveHalfLife = 3600
)

// A curve estimates the hit ratio at other capacities. It picks a fixed share of
// all blocks by their hash, and runs their reads through small caches that hold
// no data (Waldspurger et al., "Cache Modeling and Optimization using Miniature
// Simulations"). It takes only the misses from those, and the reads from the
// real counters, so it does not matter that a burst of hits is seen as one.
type curve struct {
	capacity  int64
	eviction  string
	threshold uint64 // a block is in the sample if its hash is no more
	share     float64
	models    []*model

	// reads is the weight of the reads until counted, the total when it was last updated.
	reads   float64
	counted int64
	aged    seconds
}

type model struct {
	scale  float64
	order  Order
	room   int64
	slots  map[uint64]int32
	blocks paged.Array[modelBlock] // by slot
	free   paged.Numbers
	misses float64
}

type modelBlock struct {
	key  uint64
	size int64
}

func (m *Manager) resetCurveLocked() {
	capacity, eviction := m.table.Space(tiers.Tier2).Capacity, m.mu.config.Tier2.Eviction
	if c := m.mu.curve; c != nil && c.capacity == capacity && c.eviction == eviction {
		return
	}
	c := &curve{capacity: capacity, eviction: eviction, share: 1, threshold: math.MaxUint64, aged: m.now(), counted: m.opts.Reads()}
	if blocks := capacity / m.table.Space(tiers.Tier2).BlockSize; blocks > sampleBlocks {
		c.share = sampleBlocks / float64(blocks)
		c.threshold = uint64(c.share * (1 << 64))
	}
	for _, scale := range []float64{0.5, 1, 2, 4} {
		order := NewOrder(eviction)
		if custom := m.opts.Orders[tiers.Tier2]; custom != nil {
			order = custom()
		}
		c.models = append(c.models, &model{scale: scale, order: order, room: int64(scale * c.share * float64(capacity)), slots: map[uint64]int32{}})
	}
	m.mu.curve = c
	for slot := range m.tierNodes[tiers.Tier2].all() {
		b := m.table.Block(slot)
		c.access(m.fileOfLocked(b.Entry()), b, 0)
	}
}

// hashName names a file across restarts, and after its entry has been forgotten.
func hashName(name tiers.Name) uint32 {
	h := fnv.New32a()
	_, _ = h.Write([]byte(name.String()))
	return h.Sum32()
}

// access notes a use of b. A miss counts with the given weight.
func (c *curve) access(f *file, b tiers.Block, weight float64) {
	if key := mix(uint64(f.hash)<<32 + uint64(b.State().Index)); key <= c.threshold {
		for _, m := range c.models {
			m.access(key, b.Size(), weight)
		}
	}
}

func (m *model) access(key uint64, size int64, weight float64) {
	if slot, ok := m.slots[key]; ok {
		m.order.Hit(int(slot))
		return
	}
	m.misses += weight
	size = max(size, 4096)
	// Tiny files must not make the sample large.
	for m.room < size || len(m.slots) >= 64*sampleBlocks {
		if !m.order.Evict(m.evict) {
			return
		}
	}
	slot := int32(m.free.Take())
	*m.blocks.Grow(int(slot)), m.slots[key] = modelBlock{key, size}, slot
	m.room -= size
	m.order.Add(int(slot), key)
}

func (m *model) evict(slot int) bool {
	delete(m.slots, m.blocks.At(slot).key)
	m.room += m.blocks.At(slot).size
	m.free.Return(uint32(slot))
	return true
}

func (c *curve) count(total int64) {
	c.reads += float64(max(total-c.counted, 0))
	c.counted = max(total, c.counted)
}

// age halves all that has been counted.
func (c *curve) age(now seconds, total int64) {
	c.count(total)
	c.aged, c.reads = now, c.reads/2
	for _, m := range c.models {
		m.misses /= 2
	}
}

// Curve returns the estimated hit ratios, given the reads so far. It is empty until there are enough.
func (m *Manager) Curve(reads int64) []stats.CurvePoint {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.catchUpLocked()
	c, points := m.mu.curve, []stats.CurvePoint{}
	c.count(reads)
	if c.reads < 1 || (c.share < 1 && c.reads*c.share < minSampledReads) {
		return points
	}
	for _, model := range c.models {
		points = append(points, stats.CurvePoint{
			Scale: model.scale, CapacityBytes: int64(model.scale * float64(c.capacity)),
			HitRatio: max(1-model.misses/c.share/c.reads, 0),
		})
	}
	return points
}
