package lifecycle

import (
	"cmp"
	"context"
	"math"
	"slices"
	"time"

	"github.com/tiercache/tiercache/internal/codec"
	"github.com/tiercache/tiercache/internal/paged"
	"github.com/tiercache/tiercache/tiers"
	"github.com/tiercache/tiercache/workingset"
)

// SaveFile implements [tiers.Policy].
func (m policy) SaveFile(e *tiers.Entry) []byte {
	m.mu.Lock()
	defer m.mu.Unlock()
	f := m.fileOfLocked(e)
	if f == nil {
		return nil
	}
	var w codec.Writer
	w.Time(m.timeOf(f.cached))
	history := m.historyLocked(f)
	w.Int(int64(len(history)))
	for _, a := range history {
		w.Time(m.timeOf(a.began))
		w.Int(int64(max(a.reads, 0)))
		w.Int(int64(max(a.stored, 0)))
	}
	return w
}

// SaveBlock implements [tiers.Policy]. A block that was only scanned or read ahead has no time.
func (m policy) SaveBlock(b tiers.Block) (uses uint8, read time.Time) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if slot := m.tierNodes[tiers.Tier2].slot(b); slot != 0 {
		if n := m.tierNodes[tiers.Tier2].at(slot); n.lane != spent && n.lane != ahead {
			return n.uses, m.timeOf(n.read)
		}
	}
	return 0, time.Time{}
}

type recalled struct {
	tiers.Block
	rank int
}

// Restore implements [tiers.Policy]. The blocks' order is not right until [Manager.Restored].
func (m policy) Restore(b tiers.Block, saved []byte, uses uint8, read time.Time, wasInMemory bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	f := m.fileLocked(b.Entry())
	f.blocks++
	if f.blocks == 1 {
		m.restoreFileLocked(f, saved)
	}
	when, r := f.cached, m.mu.tier2[f.quota]
	if !read.IsZero() {
		when = m.secondsOf(read)
	}
	r.add(b, m.laneLocked(f, b, r), uses, when)
	m.mu.curve.access(f, b, 0)
	if wasInMemory {
		m.mu.recalled = append(m.mu.recalled, recalled{b, workingset.NewBlock(0, uses, time.Since(read), true).Rank()})
	}
}

func (m *Manager) restoreFileLocked(f *file, saved []byte) {
	r := codec.NewReader(saved)
	cached := r.Time()
	var history []activity
	for range r.Count(historyLength) {
		history = append(history, activity{m.secondsOf(r.Time()), int32(r.Int(math.MaxInt32)), int32(r.Int(math.MaxInt32))})
	}
	if r.OK() && !cached.IsZero() {
		f.cached = m.secondsOf(cached)
		m.setHistoryLocked(f, history)
		m.classifyLocked(f)
	}
}

// Restored says that every saved block is back. It puts them in the order of their last reads.
func (m *Manager) Restored(ctx context.Context) {
	// The lock is held for a page at a time: this takes a minute for 100 TB.
	nodes := m.tierNodes[tiers.Tier2]
	var turns []int64 // a time above a slot
	for page, more := 0, true; more && ctx.Err() == nil; page++ {
		m.mu.Lock()
		more = page < len(nodes.earliest)
		if more {
			for slot, n := range nodes.page(page) {
				turns = append(turns, int64(n.read)<<32|int64(slot))
			}
		}
		m.mu.Unlock()
	}
	slices.Sort(turns)
	for some := range slices.Chunk(turns, paged.PageLen) {
		if ctx.Err() != nil {
			return
		}
		m.mu.Lock()
		for _, turn := range some {
			if slot := int(uint32(turn)); nodes.at(slot).lane == ordered {
				r := m.rankingLocked(nodes.block(slot), tiers.Tier2)
				r.move(slot, ordered, nodes.at(slot).read)
				r.seed(slot)
			}
		}
		m.mu.Unlock()
	}
}

// Refill comes after [tiers.Table.Start], when the room is known. It evicts what no
// longer fits, since the capacity may be less than it was. It then promotes the
// restored blocks that were in tier1, hottest first, as far as they fit.
func (m *Manager) Refill(ctx context.Context) {
	run{Manager: m, caller: ctx}.shrink(tiers.Tier2, 100, 100)
	m.mu.Lock()
	blocks := m.mu.recalled
	m.mu.recalled = nil
	m.mu.Unlock()
	slices.SortStableFunc(blocks, func(a, b recalled) int { return cmp.Compare(b.rank, a.rank) })
	for i := 0; i < len(blocks) && ctx.Err() == nil; i++ {
		m.raise(blocks[i].Block, m.tier1Limit())
	}
}
