package lifecycle

import (
	"maps"
	"slices"
	"time"

	"github.com/tiercache/tiercache/tiers"
)

// historyLength is how many minutes with activity a file remembers.
const historyLength = 8

type activity struct {
	began         seconds
	reads, stored int32
}

// during returns the record of the present minute.
func (f *file) during(now seconds) *activity {
	if n := len(f.history); n == 0 || now-f.history[n-1].began >= 60 {
		if n == historyLength {
			f.history = slices.Delete(f.history, 0, 1)
		}
		f.history = append(f.history, activity{began: now})
	}
	return &f.history[len(f.history)-1]
}

func (m *Manager) timeOf(s seconds) time.Time { return m.epoch.Add(time.Duration(s) * time.Second) }

// secondsOf takes a time in the future for the present, since the clock may have been set back.
func (m *Manager) secondsOf(t time.Time) seconds {
	return seconds(min(max(t.Unix()-m.epoch.Unix(), -1<<29), int64(m.now())))
}

// DescribeFile fills in the policy's part of saved, which is e's.
func (m *Manager) DescribeFile(e *tiers.Entry, saved *tiers.SavedFile) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if f := m.mu.files[e]; f != nil {
		saved.Cached = m.timeOf(f.cached)
		for _, a := range f.history {
			saved.History = append(saved.History, tiers.Activity{Minute: m.timeOf(a.began), Reads: int64(a.reads), Stored: int64(a.stored)})
		}
	}
}

// DescribeBlocks fills in the policy's part of saved. The Read of a block that
// is not part of the working set, having been only scanned or read ahead, stays zero.
func (m *Manager) DescribeBlocks(saved []tiers.SavedBlock) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for i, s := range saved {
		if s.Block != nil && s.Block.Slot != 0 {
			if n := m.rankingLocked(s.Block, tiers.Tier2).nodes[s.Block.Slot]; n.lane != spent && n.lane != ahead {
				saved[i].Uses, saved[i].Read = n.uses, m.timeOf(n.read)
			}
		}
	}
}

// Restore ranks the blocks of a file that is being put back. Their order is not
// right until [Manager.Restored].
func (m *Manager) Restore(of *tiers.SavedFile, blocks []tiers.SavedBlock) {
	m.mu.Lock()
	defer m.mu.Unlock()
	var f *file
	for _, s := range blocks {
		if s.Block == nil {
			continue
		}
		if f == nil {
			f = m.restoreFileLocked(s.Block.Entry(), of)
		}
		f.blocks++
		r := m.mu.tier2[f.quota]
		n, l := node{block: s.Block, uses: s.Uses, read: m.secondsOf(s.Read)}, m.laneLocked(f, s.Block, r)
		if s.Read.IsZero() {
			n.read = f.cached
		}
		r.add(n, l)
		m.mu.curve.access(f, s.Block, 0)
	}
}

func (m *Manager) restoreFileLocked(e *tiers.Entry, saved *tiers.SavedFile) *file {
	f := m.fileLocked(e)
	if f.blocks == 0 && !saved.Cached.IsZero() {
		f.cached = m.secondsOf(saved.Cached)
		m.classifyLocked(f)
		for _, a := range saved.History[max(len(saved.History)-historyLength, 0):] {
			f.history = append(f.history, activity{m.secondsOf(a.Minute), int32(a.Reads), int32(a.Stored)})
		}
	}
	return f
}

// Restored puts the restored blocks in the order in which they were last read.
func (m *Manager) Restored() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.rebuildLocked()
}

// RestorePins sets the pins that were saved, before any file is put back.
func (m *Manager) RestorePins(names []tiers.Name) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, name := range names {
		m.mu.pins[name] = true
	}
}

// Pins returns the names that were pinned through [Manager.SetPin].
func (m *Manager) Pins() []tiers.Name {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Collect(maps.Keys(m.mu.pins))
}
