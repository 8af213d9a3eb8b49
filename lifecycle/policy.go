package lifecycle

import (
	"slices"

	"github.com/tiercache/tiercache/admission"
	"github.com/tiercache/tiercache/tiers"
)

// policy is the side of a Manager that its table sees.
type policy struct{ *Manager }

// Enter implements [tiers.Policy].
func (m policy) Enter(b tiers.Block, tier tiers.Tier, how tiers.Arrival) {
	if quota, limited := m.enter(b, tier, how); limited {
		m.holdToLimit(quota)
	}
}

// enter ranks b. It returns b's quota, and whether that is now over its limit.
func (m policy) enter(b tiers.Block, tier tiers.Tier, how tiers.Arrival) (quota int, limited bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	now := m.catchUpLocked()
	f := m.fileLocked(b.Entry())
	if tier == tiers.Tier2 {
		f.blocks++
		m.duringLocked(f, now).stored++
		// What was written, warmed or pinned is there before any read.
		if how.Warm || (how.Unread && !how.Stream) {
			m.mu.curve.access(f, b, 0)
		} else {
			m.mu.curve.access(f, b, 1)
		}
	} else {
		m.mu.risers.Remove(b)
	}
	r := m.rankingLocked(b, tier)
	l := m.laneLocked(f, b, r)
	if how.Written && l == ordered {
		l = written
	}
	r.add(b, l, how.Uses, now)
	return int(f.quota), tier == tiers.Tier2 && m.overLimitLocked(int(f.quota), 0) > 0
}

// Leave implements [tiers.Policy].
func (m policy) Leave(b tiers.Block, tier tiers.Tier, cause tiers.Cause) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if r := m.rankingLocked(b, tier); r.slot(b) != 0 { // a victim has gone already
		r.remove(r.slot(b))
	}
	if tier == tiers.Tier1 {
		if m.tierNodes[tiers.Tier2].slot(b) != 0 && (cause == tiers.CauseRoom || cause == tiers.CauseHigh) {
			m.mu.risers.Add(b, struct{}{})
			m.door.crowdedAt = m.door.caughtUp
			m.door.crowded.Store(true)
		} else if cause.ForRoom() {
			m.door.pull(b.Size())
		}
		return
	}
	m.mu.risers.Remove(b)
	f := m.fileOfLocked(b.Entry())
	if f.mirror && cause != tiers.CauseStale {
		m.mirror.want(f.entry)
	}
	f.blocks--
	if f.blocks == 0 {
		m.dropFileLocked(f)
	}
}

// Victim implements [tiers.Policy].
func (m policy) Victim(tier tiers.Tier, gently bool) (tiers.Block, tiers.Cause) {
	// Freeing a block on a disk that hangs would hang the writers of the others.
	avoidSlow := tier == tiers.Tier2 && m.partlySlow()
	responsive := func(b tiers.Block) bool { return !avoidSlow || !b.State().Disk.Slow() }
	switch {
	case gently:
		return m.victim(tier, ordered, tiers.CauseRoom, func(b tiers.Block) bool { return m.mu.tier1.slot(b) == 0 && responsive(b) })
	case avoidSlow:
		return m.victim(tier, mirrored, tiers.CauseRoom, responsive)
	}
	return m.victim(tier, mirrored, tiers.CauseRoom, nil)
}

// partlySlow reports whether some disks are slow, and some can take their work.
func (m *Manager) partlySlow() bool {
	return slices.ContainsFunc(m.disks, admission.Disk.Slow) && slices.ContainsFunc(m.disks, func(d admission.Disk) bool { return !d.Slow() && !d.Failed() })
}
