// Package lifecycle decides which blocks move between the tiers.
package lifecycle

import (
	"sync"
	"time"

	"github.com/tiercache/tiercache/tiers"
)

// A Manager is the [tiers.Policy] of one table.
//
// Readers never call it. They mark a block in its own word, and the Manager
// collects the marks before each decision and once a second. So it sees every
// block that was read, but a burst of reads only once.
type Manager struct {
	table *tiers.Table
	epoch time.Time

	// mu is held only for work in memory.
	mu       sync.Mutex
	rankings [2]ranking
}

// New returns a Manager, and makes it the table's policy.
func New(table *tiers.Table) *Manager {
	m := &Manager{table: table, epoch: time.Now()}
	for tier := range m.rankings {
		m.rankings[tier] = ranking{tier: tiers.Tier(tier), order: new(lru)}
	}
	table.SetPolicy(m)
	return m
}

// Tick collects the latest reads. Call it once a second.
func (m *Manager) Tick() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.catchUpLocked()
}

func (m *Manager) catchUpLocked() seconds {
	now := seconds(time.Since(m.epoch) / time.Second)
	m.table.DrainReads(func(b *tiers.Block, counts bool) {
		for tier := range m.rankings {
			m.rankings[tier].read(b, counts, now)
		}
	})
	m.rankings[tiers.Tier2].abandon(now)
	return now
}

// Enter implements [tiers.Policy].
func (m *Manager) Enter(b *tiers.Block, tier tiers.Tier) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.rankings[tier].add(b, m.catchUpLocked())
}

// Leave implements [tiers.Policy].
func (m *Manager) Leave(b *tiers.Block, tier tiers.Tier) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.rankings[tier].remove(b)
}

// Victim implements [tiers.Policy].
func (m *Manager) Victim(tier tiers.Tier) *tiers.Block {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.catchUpLocked()
	return m.rankings[tier].victim()
}
