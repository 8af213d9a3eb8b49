package lifecycle

import (
	"cmp"
	"context"
	"math"
	"slices"
	"time"

	"github.com/tiercache/tiercache/internal/codec"
	"github.com/tiercache/tiercache/tiers"
	"github.com/tiercache/tiercache/workingset"
)

// SaveFile implements [tiers.Policy].
func (m policy) SaveFile(e *tiers.Entry) []byte {
	m.mu.Lock()
	defer m.mu.Unlock()
	f := m.mu.files[e]
	if f == nil {
		return nil
	}
	var w codec.Writer
	w.Time(m.timeOf(f.cached))
	w.Int(int64(len(f.history)))
	for _, a := range f.history {
		w.Time(m.timeOf(a.began))
		w.Int(int64(max(a.reads, 0)))
		w.Int(int64(max(a.stored, 0)))
	}
	return w
}

// SaveBlock implements [tiers.Policy]. A block that was only scanned or read ahead has no time.
func (m policy) SaveBlock(b *tiers.Block) (uses uint8, read time.Time) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if b.Slot != 0 {
		if n := m.rankingLocked(b, tiers.Tier2).nodes[b.Slot]; n.lane != spent && n.lane != ahead {
			return n.uses, m.timeOf(n.read)
		}
	}
	return 0, time.Time{}
}

type recalled struct {
	*tiers.Block
	rank int
}

// Restore implements [tiers.Policy]. The blocks' order is not right until Restored.
func (m policy) Restore(b *tiers.Block, saved []byte, uses uint8, read time.Time, wasInMemory bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	f := m.fileLocked(b.Entry())
	if f.blocks++; f.blocks == 1 {
		m.restoreFileLocked(f, saved)
	}
	n, r := node{block: b, uses: uses, read: f.cached}, m.mu.tier2[f.quota]
	if !read.IsZero() {
		n.read = m.secondsOf(read)
	}
	r.add(n, m.laneLocked(f, b, r))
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
		f.cached, f.history = m.secondsOf(cached), history
		m.classifyLocked(f)
	}
}

// Restored implements [tiers.Policy]. The capacity may be less than it was.
func (m policy) Restored() {
	m.mu.Lock()
	m.rebuildLocked()
	m.mu.Unlock()
	run{Manager: m.Manager, caller: context.Background()}.shrink(tiers.Tier2, 100, 100)
}

// Refill promotes the restored blocks that were in tier1, hottest first, as far
// as they fit. It comes after [tiers.Table.Start].
func (m *Manager) Refill(ctx context.Context) {
	m.mu.Lock()
	blocks := m.mu.recalled
	m.mu.recalled = nil
	m.mu.Unlock()
	slices.SortStableFunc(blocks, func(a, b recalled) int { return cmp.Compare(b.rank, a.rank) })
	for i := 0; i < len(blocks) && ctx.Err() == nil; i++ {
		blocks[i].Promote(m.tier1Limit())
	}
}
