package lifecycle

import (
	"slices"
	"time"

	"github.com/tiercache/tiercache/tiers"
	"github.com/tiercache/tiercache/workingset"
)

// historyLength is how many minutes with activity a file remembers.
const historyLength = 8

type activity struct {
	began         seconds
	reads, stored int32
}

// duringLocked returns the record of f's present minute.
func (m *Manager) duringLocked(f *file, now seconds) *activity {
	if f.latest == (activity{}) || now-f.latest.began >= 60 {
		m.setHistoryLocked(f, append(m.historyLocked(f), activity{began: now}))
	}
	return &f.latest
}

// historyLocked returns f's minutes, oldest first.
func (m *Manager) historyLocked(f *file) []activity {
	if f.latest == (activity{}) {
		return nil
	}
	return append(slices.Clone(m.mu.earlier[f]), f.latest)
}

func (m *Manager) setHistoryLocked(f *file, history []activity) {
	if last := len(history) - 1; last >= 0 {
		f.latest = history[last]
		if last > 0 {
			m.mu.earlier[f] = slices.Clone(history[max(len(history)-historyLength, 0):last])
		}
	}
}

func (m *Manager) timeOf(s seconds) time.Time { return m.epoch.Add(time.Duration(s) * time.Second) }

// secondsOf takes a time in the future for the present, since the clock may have been set back.
func (m *Manager) secondsOf(t time.Time) seconds {
	return seconds(min(max(t.Unix()-m.epoch.Unix(), -1<<29), int64(m.now())))
}

// Activity is what happened to a file's blocks in one minute.
type Activity struct {
	Minute time.Time
	// Reads counts each block at most about once a second.
	Reads  int64
	Stored int64
}

// History returns the last few minutes in which blocks of e were read or stored.
func (m *Manager) History(e *tiers.Entry) (history []Activity) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.catchUpLocked()
	if f := m.fileOfLocked(e); f != nil {
		for _, a := range m.historyLocked(f) {
			history = append(history, Activity{m.timeOf(a.began), int64(a.reads), int64(a.stored)})
		}
	}
	return history
}

// WorkingSet returns the blocks of e that are in use: those that are local, and
// have not merely been scanned or read ahead.
func (m *Manager) WorkingSet(e *tiers.Entry) (set []workingset.Block) {
	m.Tick()
	for b := range e.Blocks(0) {
		s := b.State()
		if uses, read := (policy{m}).SaveBlock(b); !read.IsZero() && s.Tier != tiers.Tier3 {
			set = append(set, workingset.NewBlock(uint32(s.Index), uses, time.Since(read), s.Tier == tiers.Tier1))
		}
	}
	return set
}
