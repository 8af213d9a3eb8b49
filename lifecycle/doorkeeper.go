package lifecycle

import (
	"math/bits"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tiercache/tiercache/admission"
	"github.com/tiercache/tiercache/internal/paged"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/tiers"
)

const (
	// margin is how many times as often a block must be read as the one that it would
	// displace. That is the idlest of many, and so seems far colder than it is.
	margin = 64
	// A read from tier2 costs about as much as readCost bytes more would, and a promotion,
	// with the demotion that it brings, as promotionCost reads of the whole block.
	readCost, promotionCost = 20 << 10, 10
	// Promotions may take one part in budgetShare of what the reads from tier2 cost.
	budgetShare = 12
	// crowdedFor is how long after tier1 was short of room its top is kept for those who earn it.
	crowdedFor = 10 * time.Minute
	// Tier2 churns while it evicts more than churnBytes of tier1 between two ticks, and for churnFor after.
	churnBytes, churnFor = 32 << 20, 10 * time.Second
	// churnReads is how many reads then earn a block free room.
	churnReads = 16
	// minRead is what a read costs at least, in bytes.
	minRead = 4 << 10
	// The latest reads are collected for a decision if that takes no more than a
	// twentieth of the time.
	minLookGap, lookGapPerRead = 10 * time.Millisecond, 10 * time.Microsecond
)

// A doorkeeper decides which blocks enter a full tier1. A promotion costs about
// as much as reading the block a page at a time, and pays only if it is then read
// more than its victim would have been. So a block must first have been read
// that much from tier2, and far more often than the idlest block in tier1. As the
// past can mislead every time, a budget bounds what promotions cost.
type doorkeeper struct {
	// debt is what promotions have cost beyond their budget. It may reach that of one turnover of tier1.
	debt atomic.Int64
	// crowded is set while a block that enters above the low mark would only be sent back.
	crowded atomic.Bool
	// churning is set while tier2 takes blocks out of tier1 so fast that most were copied for nothing.
	churning atomic.Bool
	// tallies is indexed by a hash of the slot. It is made when tier1 is first full.
	tallies atomic.Pointer[[]tally]

	// Guarded by Manager.mu.
	nodeStore // of the blocks in tier1 that can leave it, by their slots there
	queue     queue
	lastRead  paged.Array[time.Duration]
	// caughtUp is when the marks were last collected, and drained how many there were.
	caughtUp, nextLook time.Duration
	crowdedAt          time.Duration
	drained            int
	// pulled is how much of tier1 tier2 has evicted since the last tick, and churnedAt when that was last too much.
	pulled    int64
	churnedAt time.Duration
}

// A tally is a block's reads from tier2 since the first that was noted.
type tally struct {
	mu           sync.Mutex
	slot         int32
	reads, bytes int32
	// rivals rises with each read of another block that wants this place, and falls with each of its own.
	rivals int32
	since  time.Duration
}

func (m *Manager) clock() time.Duration { return time.Since(m.epoch) }

// enter puts a block of tier1 last in the order of reads.
func (d *doorkeeper) enter(slot int) {
	d.push(&d.queue, slot)
	*d.lastRead.Grow(slot) = d.caughtUp
}

// pull takes in that tier2's victim was in tier1.
func (d *doorkeeper) pull(size int64) {
	d.pulled += size
	if d.pulled > churnBytes {
		d.churnedAt = d.caughtUp
		d.churning.Store(true)
	}
}

func (d *doorkeeper) tick() {
	d.pulled = 0
	if d.caughtUp-d.churnedAt > churnFor {
		d.churning.Store(false)
	}
	if d.caughtUp-d.crowdedAt > crowdedFor {
		d.crowded.Store(false)
	}
}

// Admit implements [tiers.Policy]. It is the one place that decides which blocks readers bring into tier1.
func (m policy) Admit(c tiers.Candidate) bool {
	// Copying what is read only once would be a quarter of the work of a cold stream. A stream of small reads needs it all the same.
	passingBy := c.Far && (c.Occasion == tiers.Stored || c.Bytes >= tiers.ChunkSize)
	switch {
	case c.Scan || passingBy || c.Occasion == tiers.Warmed || m.barred(c.Block):
		return false
	case c.Occasion == tiers.Viewed:
		// A view that is not in tier1 is a copy, so a large one costs as much as its promotion. A small one earns its place by reads.
		room := m.table.Space(tiers.Tier1)
		return 4*c.Bytes >= min(room.BlockSize, c.Block.Entry().Object().Size) || room.Used+room.BlockSize <= room.Capacity
	}
	return m.earned(c.Block, int(c.Bytes))
}

func barsTier1(r policies.Rule) bool { return r.Tier1 != nil && !*r.Tier1 }

// barred reports whether a rule keeps b out of tier1.
func (m *Manager) barred(b tiers.Block) bool {
	cfg, e := m.opts.Admission.Config(), b.Entry()
	return e != nil && slices.ContainsFunc(cfg.Rules, barsTier1) && admission.Treat(cfg, e.Name().String()).NoTier1
}

// earned reports whether b should enter tier1, now that n bytes of it are to be read from tier2, or
// none because it has just been stored. All but one read in many takes only the lock of its tally.
func (m policy) earned(b tiers.Block, n int) bool {
	d, room := &m.door, m.table.Space(tiers.Tier1)
	free := room.Capacity
	if d.crowded.Load() {
		free = m.opts.Admission.Config().Tier1.Low.Of(free)
	}
	fits := room.Used+b.Size() <= free
	if atOnce := fits && !d.churning.Load(); atOnce || n == 0 {
		return atOnce
	}
	if d.debt.Load() > 0 {
		d.debt.Add(-int64(n+readCost) / budgetShare)
	}
	all := d.tallies.Load()
	if all == nil {
		all = m.makeTallies()
	}
	c := &(*all)[mix(uint64(b.Slot()))&uint64(len(*all)-1)]
	reads, since := c.note(m.Manager, b, n)
	if reads == 0 {
		return false
	}
	if fits {
		earned := reads >= churnReads
		if earned {
			c.reset()
		}
		return earned
	}
	if d.debt.Load() > promotionCost*room.Capacity {
		c.reset()
		return false
	}
	idle, now := m.longestIdle()
	admit := float64(reads-1)*float64(idle) >= margin*float64(now-since) && idle > 0
	if admit || reads >= margin {
		c.reset()
	}
	if admit {
		d.debt.Add(promotionCost * (b.Size() + readCost))
	}
	return admit
}

// note counts a read of n bytes of b. It returns no reads until they have cost more than a promotion.
func (c *tally) note(m *Manager, b tiers.Block, n int) (reads int32, since time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.slot != int32(b.Slot()) {
		c.rivals++
		if c.reads > 0 && c.rivals < 2 {
			return 0, 0
		}
		c.slot, c.reads, c.bytes, c.rivals = int32(b.Slot()), 0, 0, 0
	}
	if c.reads == 0 {
		c.since = m.clock()
	}
	c.reads, c.bytes, c.rivals = c.reads+1, min(c.bytes+int32(max(n, minRead)), 1<<30), max(c.rivals-1, -4)
	if int64(c.bytes) <= max(b.Size(), minRead) {
		return 0, 0
	}
	return c.reads, c.since
}

func (c *tally) reset() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.reads, c.bytes = 0, 0
}

func (m *Manager) makeTallies() *[]tally {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.door.tallies.CompareAndSwap(nil, new(make([]tally, 1<<bits.Len(uint(max(4*m.mu.tier1.len, 256))))))
	return m.door.tallies.Load()
}

// longestIdle returns how long the idlest block of tier1 is known to have gone unread.
func (m *Manager) longestIdle() (idle, now time.Duration) {
	m.mu.Lock()
	defer m.mu.Unlock()
	d, now := &m.door, m.clock()
	if now >= d.nextLook {
		m.catchUpLocked()
		d.nextLook = now + max(minLookGap, time.Duration(m.door.drained)*lookGapPerRead)
	}
	if all := d.tallies.Load(); all != nil && len(*all) < m.mu.tier1.len {
		d.tallies.Store(nil)
	}
	if d.queue.len == 0 {
		return 0, now
	}
	return m.door.caughtUp - *d.lastRead.At(int(d.queue.first)), now
}
