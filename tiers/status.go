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
	// Outdated is set if it must not be opened until the origin confirms it again.
	Outdated bool
	// NoHeaders is set if only a listing has described it, which gives no headers.
	NoHeaders bool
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
	// Wasted counts its blocks that were lately read ahead, and then evicted unread.
	Wasted int64
}

const (
	committed = 1 << iota
	outdated
	noHeaders
	sound
	rotten
	healed    // it has an element of Table.mu.healed
	unvouched // it was sound, and open, when checksums of it were lost
	opened    // it has been opened since the sweep that forgets idle entries last came by
	amended   // it has an element of Table.amended
	sealed    // no more blocks may join its home
	retained  // its last reader keeps what it reads in memory
)

// Status takes no lock as a rule, so its fields may be of slightly different moments.
func (e *Entry) Status() Status {
	s := Status{
		Marks: e.plainMarks(), Current: e.state.Load() == current,
		Missing: min((e.numBlocks()-int64(e.local.Load()))*e.blockSize(), e.size),
	}
	if a := e.awake.Load(); a != nil {
		s.Wasted = a.wasted.Load()
	}
	if e.flags.Load()&healed != 0 {
		e.t.mu.Lock()
		defer e.t.mu.Unlock()
		s.Healed = e.t.mu.healed[e]
	}
	return s
}

// plainMarks leaves out Healed.
func (e *Entry) plainMarks() Marks {
	flags := e.flags.Load()
	return Marks{
		Validated: time.Unix(0, e.validated.Load()), Committed: flags&committed != 0, Outdated: flags&outdated != 0, NoHeaders: flags&noHeaders != 0,
		Sound: flags&sound != 0, Rotten: flags&rotten != 0,
	}
}

// Mark changes the entry's marks. The caller holds a handle, and change must not call the table.
func (e *Entry) Mark(change func(*Marks)) {
	e.t.mu.Lock()
	defer e.t.mu.Unlock()
	was := e.plainMarks()
	was.Healed = e.t.mu.healed[e]
	m := was
	change(&m)
	e.setMarksLocked(m)
	if m.Committed != was.Committed || m.Outdated != was.Outdated || m.NoHeaders != was.NoHeaders || m.Sound != was.Sound ||
		!m.Validated.Equal(was.Validated) || !slices.Equal(m.Healed, was.Healed) {
		e.changedLocked()
	}
}

func (e *Entry) setMarksLocked(m Marks) {
	defer e.reweighLocked()()
	e.setFlag(committed, m.Committed)
	e.setFlag(outdated, m.Outdated)
	e.setFlag(noHeaders, m.NoHeaders)
	e.setFlag(sound, m.Sound)
	e.setFlag(rotten, m.Rotten)
	e.validated.Store(m.Validated.UnixNano())
	e.setHealedLocked(m.Healed)
}

func (e *Entry) setHealedLocked(blocks []int64) {
	delete(e.t.mu.healed, e)
	if len(blocks) > 0 {
		e.t.mu.healed[e] = blocks
	}
	e.setFlag(healed, len(blocks) > 0)
}

func (e *Entry) setFlag(flag uint32, set bool) {
	switch {
	case set == (e.flags.Load()&flag != 0): // readers share that cache line
	case set:
		e.flags.Or(flag)
	default:
		e.flags.And(^flag)
	}
}

// lasting reports whether the entry is to be kept though it has no blocks.
func (e *Entry) lasting() bool { return e.flags.Load()&(committed|healed) != 0 }
