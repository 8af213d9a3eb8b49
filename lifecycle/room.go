package lifecycle

import (
	"math"
	"slices"

	"github.com/tiercache/tiercache/admission"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/stats"
	"github.com/tiercache/tiercache/tiers"
)

// limitLocked returns the most that the files of a quota may take.
func (m *Manager) limitLocked(quota int) int64 {
	quotas := m.mu.config.Quotas
	if quota >= len(quotas) || quotas[quota].Limit == (policies.Amount{}) {
		return math.MaxInt64
	}
	_, limit := quotas[quota].Bounds(m.table.Space(tiers.Tier2).Capacity)
	return limit
}

// overLimitLocked returns how far n more bytes would take a quota over its limit.
func (m *Manager) overLimitLocked(quota int, n int64) int64 {
	if quota >= len(m.mu.tier2) { // a reload has removed it
		return 0
	}
	return m.mu.tier2[quota].bytes() + n - m.limitLocked(quota)
}

// holdToLimit evicts the quota's own blocks until it is within its limit.
func (m *Manager) holdToLimit(quota int) {
	for {
		var b tiers.Block
		m.mu.Lock()
		if m.overLimitLocked(quota, 0) > 0 {
			b = m.mu.tier2[quota].victim(spent, pinned, nil)
		}
		m.mu.Unlock()
		if b == (tiers.Block{}) {
			return
		}
		b.Evict(tiers.Tier2, tiers.CauseQuota)
	}
}

// KeepableBytes returns how much the limit on name's quota leaves beside what is pinned or mirrored.
func (m *Manager) KeepableBytes(name tiers.Name) int64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	quota := admission.Treat(m.mu.config, name.String()).Quota
	r := m.mu.tier2[quota]
	return m.limitLocked(quota) - r.laneBytes[mirrored] - r.laneBytes[pinned]
}

// Quotas returns the use of each.
func (m *Manager) Quotas() (all []stats.Quota) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for i, q := range m.mu.config.Quotas {
		share, limit := q.Bounds(m.table.Space(tiers.Tier2).Capacity)
		all = append(all, stats.Quota{Match: q.Match, UsedBytes: m.mu.tier2[i].bytes(), ShareBytes: share, LimitBytes: limit})
	}
	return all
}

// inUseFor is how long after its last read a block counts as being read.
const inUseFor seconds = 60

// MakeIdleRoom is for n bytes of a file that nobody has read yet. It reports whether tier2 can take them, now and
// after the next run, without losing a block that is in use or within another quota's share. If so, it evicts others as needed.
func (m *Manager) MakeIdleRoom(name tiers.Name, n int64) bool {
	space := m.table.Space(tiers.Tier2)
	high := m.opts.Admission.Config().Tier2.High.Of(space.Capacity)
	if n > high || n > m.KeepableBytes(name) {
		return false
	}
	left := min(n, space.Used+n-high)
	if left > space.BlockSize && !m.hasIdle(name, n, left) {
		return false
	}
	for {
		b, needed := m.idleVictim(name, n, left > 0)
		if b == (tiers.Block{}) {
			return !needed
		}
		left -= b.Size()
		b.Evict(tiers.Tier2, tiers.CauseRoom)
	}
}

// isIdle reports whether n's block may give way to one that nobody has read.
func (n *node) isIdle(now seconds) bool {
	return n.lane < ordered || (n.lane == ordered && now-n.read >= inUseFor && n.usesAt(now) == 0)
}

// donorsLocked returns the groups that may give room to n bytes of name, and whether those would take its own over its limit.
func (m *Manager) donorsLocked(name tiers.Name, n int64) (donors []group, limited bool) {
	quota := admission.Treat(m.mu.config, name.String()).Quota
	limited = m.overLimitLocked(quota, n) > 0
	return slices.DeleteFunc(m.byExcessLocked(), func(g group) bool {
		return g.ranking != m.mu.tier2[quota] && (limited || g.standing == withinQuota)
	}), limited
}

// hasIdle reports whether so many bytes could give way to n of name, so that none goes for a file that will not fit.
func (m *Manager) hasIdle(name tiers.Name, n, wanted int64) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	now, nodes := m.catchUpLocked(), m.tierNodes[tiers.Tier2]
	donors, limited := m.donorsLocked(name, n)
	if limited { // then only its own quota's unread blocks are at stake
		return true
	}
	for _, g := range donors {
		wanted -= g.laneBytes[spent] + g.laneBytes[written]
	}
	for page := 0; page < len(nodes.earliest) && wanted > 0; page++ {
		if nodes.earliest[page] > now-inUseFor {
			continue
		}
		for slot, node := range nodes.page(page) {
			if node.lane != ordered || !node.isIdle(now) {
				continue
			}
			b := nodes.block(slot)
			if r := m.rankingLocked(b, tiers.Tier2); slices.ContainsFunc(donors, func(g group) bool { return g.ranking == r }) {
				wanted -= b.Size()
			}
		}
	}
	return wanted <= 0
}

// idleVictim claims a block that may give way to n bytes of name, if the tier is short of room or name's quota is.
func (m *Manager) idleVictim(name tiers.Name, n int64, short bool) (b tiers.Block, needed bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	donors, limited := m.donorsLocked(name, n)
	if !short && !limited {
		return b, false
	}
	now, nodes := m.catchUpLocked(), m.tierNodes[tiers.Tier2]
	idle := func(b tiers.Block) bool { return nodes.at(nodes.slot(b)).isIdle(now) && !b.State().Disk.Slow() }
	for _, g := range donors {
		b = g.victim(spent, written, idle)
		if b == (tiers.Block{}) && now >= g.busyUntil {
			b = g.victim(ordered, ordered, idle)
			if b == (tiers.Block{}) {
				g.busyUntil = now + 1
			}
		}
		if b != (tiers.Block{}) {
			break
		}
	}
	return b, true
}
