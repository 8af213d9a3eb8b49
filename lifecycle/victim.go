package lifecycle

import (
	"cmp"
	"slices"

	"github.com/tiercache/tiercache/tiers"
)

// A filter says which blocks may be victims; nil allows all.
type filter func(tiers.Block) bool

// victim claims the block that should leave tier next, from no later lane than last.
func (m *Manager) victim(tier tiers.Tier, last lane, cause tiers.Cause, only filter) (tiers.Block, tiers.Cause) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.catchUpLocked()
	if tier == tiers.Tier1 {
		return m.mu.tier1.victim(spent, last, only), cause
	}
	groups := m.byExcessLocked()
	// A stream's blocks and kept files outlast the ordinary blocks of every group.
	for _, lanes := range [][2]lane{{spent, ordered}, {midway, ahead}, {mirrored, mirrored}, {pinned, pinned}} {
		for _, g := range groups {
			if b := g.victim(lanes[0], min(lanes[1], last), only); b != (tiers.Block{}) {
				if g.standing == borrowing && cause == tiers.CauseRoom {
					cause = tiers.CauseQuota
				}
				return b, cause
			}
		}
	}
	return tiers.Block{}, cause
}

type group struct {
	*ranking
	standing
	excess int64 // bytes over its share
}

// standing says which groups give up room first.
type standing uint8

const (
	borrowing standing = iota
	withoutQuota
	withinQuota
)

// byExcessLocked returns tier2's rankings in the order in which they give up room.
func (m *Manager) byExcessLocked() []group {
	groups := make([]group, len(m.mu.tier2))
	for i, r := range m.mu.tier2 {
		g := group{ranking: r, standing: withoutQuota}
		if quotas := m.mu.config.Quotas; i < len(quotas) {
			share, _ := quotas[i].Bounds(m.table.Space(tiers.Tier2).Capacity)
			if share > 0 {
				g.standing, g.excess = withinQuota, r.bytes()-share
			}
			if g.excess > 0 {
				g.standing = borrowing
			}
		}
		groups[i] = g
	}
	slices.SortFunc(groups, func(a, b group) int {
		return cmp.Or(cmp.Compare(a.standing, b.standing), cmp.Compare(b.excess, a.excess))
	})
	return groups
}
