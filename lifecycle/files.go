package lifecycle

import (
	"container/heap"
	"maps"
	"reflect"
	"slices"
	"time"

	"github.com/tiercache/tiercache/admission"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/tiers"
)

// A file is what the rules come to for an entry that has blocks in tier2.
type file struct {
	entry       *tiers.Entry
	hash        uint64
	blocks      int32
	quota       int32
	pin, mirror bool
	cached      seconds // when its first block came
	expires     seconds
	aging       int32      // its index in Manager.aging, or -1
	history     []activity // oldest first
}

func (m *Manager) fileLocked(e *tiers.Entry) *file {
	f := m.mu.files[e]
	if f == nil {
		f = &file{entry: e, hash: hashName(e.Name()), cached: m.now(), aging: -1}
		m.mu.files[e] = f
		m.classifyLocked(f)
	}
	return f
}

func (m *Manager) dropFileLocked(f *file) {
	delete(m.mu.files, f.entry)
	m.stopAgingLocked(f)
}

func (m *Manager) stopAgingLocked(f *file) {
	if f.aging >= 0 {
		heap.Remove(&m.mu.aging, int(f.aging))
	}
}

func (m *Manager) classifyLocked(f *file) {
	name := f.entry.Name()
	t := admission.Treat(m.mu.config, name.String())
	f.quota, f.pin, f.mirror = int32(t.Quota), t.Pin || m.mu.pins[name], t.Mirror
	if _, configured := m.mu.config.Origins[name.Origin]; !configured {
		f.pin, f.mirror = false, false // nobody can read it, or unpin it
	}
	m.stopAgingLocked(f)
	if t.MaxAge != policies.Never && !f.pin {
		f.expires = f.cached + toSeconds(t.MaxAge)
		heap.Push(&m.mu.aging, f)
	}
}

// toSeconds rounds d down, and keeps it far from overflow.
func toSeconds(d policies.Duration) seconds { return seconds(min(time.Duration(d)/time.Second, 1<<30)) }

// laneLocked returns the lane of r in which b, a block of f, starts.
func (m *Manager) laneLocked(f *file, b *tiers.Block, r *ranking) lane {
	switch {
	case r.tier == tiers.Tier1 && f.pin && r.laneBytes[pinned]+b.Size() <= m.table.Space(tiers.Tier1).Capacity/2:
		return pinned // but pins must not starve all other files of memory
	case r.tier == tiers.Tier1:
		return ordered
	case f.pin:
		return pinned
	case f.mirror || isHealed(b):
		return mirrored
	}
	return laneFor(b)
}

func isHealed(b *tiers.Block) bool {
	_, healed := slices.BinarySearch(b.Entry().Status().Healed, b.State().Index)
	return healed
}

// SetPin pins or unpins every version of a file, now and later.
func (m *Manager) SetPin(name tiers.Name, pin bool) {
	e := m.table.Lookup(name)
	if e != nil {
		defer e.Close()
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if delete(m.mu.pins, name); pin {
		m.mu.pins[name] = true
	}
	if f := m.mu.files[e]; f != nil {
		m.reclassifyLocked(f)
	}
}

// HasPin reports what [Manager.SetPin] last set.
func (m *Manager) HasPin(name tiers.Name) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.mu.pins[name]
}

// Pins returns the names that were pinned through [Manager.SetPin].
func (m *Manager) Pins() []tiers.Name {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Collect(maps.Keys(m.mu.pins))
}

// reclassifyLocked applies the rules to f again. Its quota must not have changed.
func (m *Manager) reclassifyLocked(f *file) {
	was := *f
	if m.classifyLocked(f); f.pin == was.pin && f.mirror == was.mirror {
		return
	}
	now := m.catchUpLocked()
	for b := range f.entry.Blocks(0) {
		for _, tier := range []tiers.Tier{tiers.Tier1, tiers.Tier2} {
			if r := m.rankingLocked(b, tier); r.slot(b) != 0 {
				r.move(r.slot(b), m.laneLocked(f, b, r), now)
			}
		}
	}
}

// rerankLocked brings the rankings in line with a new configuration. Only a
// change of order or of quotas makes it build them anew.
func (m *Manager) rerankLocked(old *policies.Config) {
	cfg := m.mu.config
	sameGroups := func(a, b policies.Quota) bool { return a.Match == b.Match }
	if old != nil && old.Tier1.Eviction == cfg.Tier1.Eviction && old.Tier2.Eviction == cfg.Tier2.Eviction &&
		slices.EqualFunc(old.Quotas, cfg.Quotas, sameGroups) {
		if old.Tier2.Mirror != cfg.Tier2.Mirror || !reflect.DeepEqual(old.Rules, cfg.Rules) || len(old.Origins) != len(cfg.Origins) {
			for _, f := range m.mu.files {
				m.reclassifyLocked(f)
			}
		}
		return
	}
	m.rebuildLocked()
}

// rebuildLocked ranks every block anew, by when it was last read.
func (m *Manager) rebuildLocked() {
	cfg := m.mu.config
	var nodes [2][]node
	if m.mu.tier1 != nil {
		m.catchUpLocked()
		nodes[tiers.Tier1] = m.mu.tier1.drain()
		for _, r := range m.mu.tier2 {
			nodes[tiers.Tier2] = append(nodes[tiers.Tier2], r.drain()...)
		}
	}
	m.mu.tier1, m.mu.tier2 = m.newRanking(tiers.Tier1, cfg.Tier1.Eviction), nil
	for range len(cfg.Quotas) + 1 {
		m.mu.tier2 = append(m.mu.tier2, m.newRanking(tiers.Tier2, cfg.Tier2.Eviction))
	}
	for _, f := range m.mu.files {
		m.classifyLocked(f)
	}
	for tier, nodes := range nodes {
		slices.SortStableFunc(nodes, func(a, b node) int { return int(a.read - b.read) })
		for _, n := range nodes {
			r := m.rankingLocked(n.block, tiers.Tier(tier))
			r.add(n, m.laneLocked(m.mu.files[n.block.Entry()], n.block, r))
		}
	}
}

func (m *Manager) newRanking(tier tiers.Tier, eviction string) *ranking {
	r := &ranking{tier: tier, slots: map[*tiers.Block]int32{}}
	if custom := m.opts.Orders[tier]; custom != nil {
		r.order = custom()
	} else {
		r.order = NewOrder(eviction)
	}
	return r
}

// agingFiles is a heap of the files that have a max_age, the first to expire on top.
type agingFiles []*file

func (h agingFiles) Len() int           { return len(h) }
func (h agingFiles) Less(i, j int) bool { return h[i].expires < h[j].expires }

func (h agingFiles) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].aging, h[j].aging = int32(i), int32(j)
}

func (h *agingFiles) Push(x any) {
	x.(*file).aging = int32(len(*h))
	*h = append(*h, x.(*file))
}

func (h *agingFiles) Pop() any {
	last := len(*h) - 1
	f := (*h)[last]
	(*h)[last], f.aging, *h = nil, -1, (*h)[:last]
	return f
}
