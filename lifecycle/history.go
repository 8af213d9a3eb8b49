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
	if f := m.mu.files[e]; f != nil {
		for _, a := range f.history {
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
