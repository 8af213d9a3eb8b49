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

// A file is what the rules come to for an entry that has blocks in tier2. There is
// one for each cached file, so it is kept small.
type file struct {
	entry                *tiers.Entry
	hash                 uint32
	blocks               int32
	cached               seconds // when its first block came
	aging                int32   // its index in Manager.aging, or -1
	latest               activity
	quota                uint16
	pin, mirror, noTier1 bool
	ttl                  seconds // in tier2; negative if the tier's own applies
}

// fileOfLocked returns nil if e has no ranked block.
func (m *Manager) fileOfLocked(e *tiers.Entry) *file {
	if e == nil || e.Slot() >= m.mu.files.Len() || m.mu.files.At(e.Slot()).entry != e {
		return nil
	}
	return m.mu.files.At(e.Slot())
}

func (m *Manager) fileLocked(e *tiers.Entry) *file {
	f := m.mu.files.Grow(e.Slot())
	if f.entry == nil {
		*f = file{entry: e, hash: hashName(e.Name()), cached: m.now(), aging: -1}
		m.classifyLocked(f)
	}
	return f
}

func (m *Manager) filesLocked(yield func(*file) bool) {
	for i := range m.mu.files.Len() {
		if f := m.mu.files.At(i); f.entry != nil && !yield(f) {
			return
		}
	}
}

func (m *Manager) dropFileLocked(f *file) {
	m.stopAgingLocked(f)
	delete(m.mu.earlier, f)
	*f = file{}
}

func (m *Manager) stopAgingLocked(f *file) {
	if f.aging >= 0 {
		heap.Remove(&m.mu.aging, int(f.aging))
	}
}

func (m *Manager) classifyLocked(f *file) {
	name := f.entry.Name()
	t := admission.Treat(m.mu.config, name.String())
	f.quota, f.pin, f.mirror = uint16(t.Quota), t.Pin || m.mu.pins[name], t.Mirror
	f.noTier1, f.ttl = t.NoTier1, -1
	if t.TTL != 0 {
		f.ttl = toSeconds(t.TTL)
	}
	if _, configured := m.mu.config.Origins[name.Origin]; !configured {
		f.pin, f.mirror = false, false // nobody can read it, or unpin it
	}
	m.stopAgingLocked(f)
	if t.MaxAge != policies.Never && !f.pin {
		heap.Push(&m.mu.aging, agingFile{f, f.cached + toSeconds(t.MaxAge)})
	}
}

// toSeconds rounds d down, and keeps it far from overflow.
func toSeconds(d policies.Duration) seconds { return seconds(min(time.Duration(d)/time.Second, 1<<30)) }

// laneLocked returns the lane of r in which b, a block of f, starts.
func (m *Manager) laneLocked(f *file, b tiers.Block, r *ranking) lane {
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

func isHealed(b tiers.Block) bool {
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
	delete(m.mu.pins, name)
	if pin {
		m.mu.pins[name] = true
	}
	if f := m.fileOfLocked(e); f != nil {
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
	m.classifyLocked(f)
	if f.pin == was.pin && f.mirror == was.mirror {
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
			for f := range m.filesLocked {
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
	type was struct {
		block tiers.Block
		read  seconds
		uses  uint8
	}
	var blocks [2][]was
	if m.mu.tier1 != nil {
		m.catchUpLocked()
	}
	for tier, nodes := range m.tierNodes {
		for slot, n := range nodes.all() {
			b := nodes.block(slot)
			blocks[tier] = append(blocks[tier], was{b, n.read, n.uses})
			m.rankingLocked(b, nodes.tier).remove(slot)
		}
	}
	m.mu.tier1, m.mu.tier2 = m.newRanking(tiers.Tier1, cfg.Tier1.Eviction), nil
	m.mu.tier1.door = &m.door
	for range len(cfg.Quotas) + 1 {
		m.mu.tier2 = append(m.mu.tier2, m.newRanking(tiers.Tier2, cfg.Tier2.Eviction))
	}
	for f := range m.filesLocked {
		m.classifyLocked(f)
	}
	for tier, blocks := range blocks {
		slices.SortStableFunc(blocks, func(a, b was) int { return int(a.read - b.read) })
		for _, w := range blocks {
			r := m.rankingLocked(w.block, tiers.Tier(tier))
			r.add(w.block, m.laneLocked(m.fileOfLocked(w.block.Entry()), w.block, r), w.uses, w.read)
		}
	}
}

func (m *Manager) newRanking(tier tiers.Tier, eviction string) *ranking {
	r := &ranking{tierNodes: m.tierNodes[tier], lastRead: map[int32]int{}}
	if custom := m.opts.Orders[tier]; custom != nil {
		r.order = &foreign{order: custom()}
	} else {
		r.order = orderOn(&r.nodeStore, eviction)
	}
	return r
}

type agingFile struct {
	*file
	expires seconds
}

// agingFiles is a heap of the files that have a max_age, the first to expire on top.
type agingFiles []agingFile

func (h agingFiles) Len() int           { return len(h) }
func (h agingFiles) Less(i, j int) bool { return h[i].expires < h[j].expires }

func (h agingFiles) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].aging, h[j].aging = int32(i), int32(j)
}

func (h *agingFiles) Push(x any) {
	x.(agingFile).aging = int32(len(*h))
	*h = append(*h, x.(agingFile))
}

func (h *agingFiles) Pop() any {
	last := len(*h) - 1
	f := (*h)[last]
	f.aging, *h = -1, (*h)[:last]
	return f
}
