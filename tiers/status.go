package tiers

import (
	"slices"
	"time"
)

// Marks are what the table keeps, and saves, for its user about a version.
type Marks struct {
	// Validated is when the origin last confirmed it.
	Validated time.Time
	// Committed is set if a commit names it. It is then never forgotten.
	Committed bool
	// Sound or Rotten is set once the whole file has been checked against the
	// origin's digest. They lapse when checksums are forgotten, which never
	// happens while the entry has a handle.
	Sound, Rotten bool
	// Healed has, in order, the blocks that the origin could not deliver. The
	// version is not forgotten while there are any. Replace the slice to change it.
	Healed []int64
}

// Status is the state of an [Entry].
type Status struct {
	Marks
	// Current is set if this is the version that [Table.Lookup] finds.
	Current bool
	// Missing is about how many of its bytes are not local.
	Missing int64
	// Wasted counts its blocks that were read ahead, and then evicted unread.
	Wasted int64
}

const (
	committed = 1 << iota
	sound
	rotten
)

// Status takes no lock, so its fields may be of slightly different moments.
func (e *Entry) Status() Status {
	return Status{
		Marks: e.marks(), Current: e.state.Load() == current, Wasted: e.wasted.Load(),
		Missing: min((e.numBlocks()-int64(e.local.Load()))*e.blockSize, e.obj.Size),
	}
}

func (e *Entry) marks() Marks {
	flags := e.flags.Load()
	m := Marks{Validated: time.Unix(0, e.validated.Load()), Committed: flags&committed != 0, Sound: flags&sound != 0, Rotten: flags&rotten != 0}
	if healed := e.healed.Load(); healed != nil {
		m.Healed = *healed
	}
	return m
}

// Mark changes the entry's marks. The caller holds a handle, and change must not call the table.
func (e *Entry) Mark(change func(*Marks)) {
	e.t.mu.Lock()
	defer e.t.mu.Unlock()
	m, flags := e.marks(), e.flags.Load()
	was := m
	change(&m)
	if e.setMarks(m); e.flags.Load() != flags || !m.Validated.Equal(was.Validated) || !slices.Equal(m.Healed, was.Healed) {
		e.changedLocked()
	}
}

func (e *Entry) setMarks(m Marks) {
	var flags uint32
	for i, set := range [...]bool{m.Committed, m.Sound, m.Rotten} {
		if set {
			flags |= 1 << i
		}
	}
	e.flags.Store(flags)
	e.validated.Store(m.Validated.UnixNano())
	if len(m.Healed) == 0 {
		e.healed.Store(nil)
	} else {
		e.healed.Store(new(m.Healed))
	}
}

// lasting reports whether the entry is to be kept though it has no blocks.
func (e *Entry) lasting() bool { return e.flags.Load()&committed != 0 || e.healed.Load() != nil }
