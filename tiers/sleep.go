package tiers

import (
	"cmp"
	"unsafe"
)

// drowsy lists the leaves that may have memory to give back, in the order in
// which they will be asked to.
type drowsy struct {
	leaves []*leaf
	bytes  int64
	added  int // since the last pass
}

// openFactor is how many times MaxChecksums the open files may take.
const openFactor = 128

func (t *Table) checksumBudget() int64 {
	return cmp.Or(t.opts.Internal.MaxChecksums, 2<<20+t.capacity[Tier2].Load()/t.opts.BlockSize/2)
}

// weight is the memory that l takes with its checksums.
func (l *leaf) weight() int64 {
	size := int64(unsafe.Sizeof(fullLeaf{}))
	if l.blocks == 1 {
		size = int64(unsafe.Sizeof(loneLeaf{}))
	}
	return size + 64 + int64(l.blocks)*4*chunks(l.entry.blockSize())
}

func (l *leaf) listLocked() {
	if d := &l.entry.t.mu.drowsy; !l.listed && l.entry.t.opts.Saved != nil {
		l.listed = true
		d.leaves, d.bytes, d.added = append(d.leaves, l), d.bytes+l.weight(), d.added+1
	}
}

// Saved says that all that [Table.Changes] last yielded can now be read through
// [Options.Saved]. The table then lets go of checksums that are not in use.
func (t *Table) Saved() {
	t.mu.Lock()
	d := &t.mu.drowsy
	// All of the list may be in use, so a pass is bounded by what has been added.
	steps := min(len(d.leaves), 16<<10+4*d.added)
	d.added = 0
	t.mu.Unlock()
	for ; steps > 0; steps-- {
		t.trimOne()
	}
}

func (t *Table) trimOne() {
	t.mu.Lock()
	defer t.mu.Unlock()
	d, budget := &t.mu.drowsy, t.checksumBudget()
	if len(d.leaves) == 0 {
		return
	}
	l := d.leaves[0]
	d.leaves[0], d.leaves = nil, d.leaves[1:]
	e := l.entry
	s := e.stubs.at(int64(l.number))
	switch state := e.state.Load(); {
	case state == gone || state == retired: // its record is another's by now
	case l.used.Swap(false) || s.dirty || l.loading > 0,
		d.bytes <= budget && s.known,
		d.bytes <= budget*openFactor && e.IsOpen():
		d.leaves = append(d.leaves, l)
		return
	default:
		// One that cannot sleep is listed again when it next changes.
		l.sums.Store(nil)
		if l.sleepLocked() {
			e.dozeLocked()
		}
	}
	l.listed = false
	d.bytes -= l.weight()
}

// trimLastLocked puts l, which has just been restored, to sleep if memory is short. l may be nil.
func (t *Table) trimLastLocked(l *leaf) {
	d := &t.mu.drowsy
	last := len(d.leaves) - 1
	if last < 0 || d.leaves[last] != l || d.bytes <= t.checksumBudget() || l.entry.stubs.at(int64(l.number)).dirty || l.loading > 0 || l.used.Load() {
		return
	}
	d.leaves[last], d.leaves, d.bytes, l.listed = nil, d.leaves[:last], d.bytes-l.weight(), false
	l.sums.Store(nil)
	l.sleepLocked()
}

// weightLocked returns e's part of Table.mu.remembered.
func (e *Entry) weightLocked() int64 {
	if e.state.Load() != current {
		return 0
	}
	weight := int64(e.blockless) * (64 + leafBlocks*(8+4*chunks(e.blockSize())))
	if e.local.Load() == 0 && !e.lasting() {
		weight += 512 + int64(len(e.text)) + min(e.stubs.len(), 2*pageLen)*int64(unsafe.Sizeof(stub{}))
	}
	return weight
}

// reweighLocked comes before a change to e's weight, and its result after.
func (e *Entry) reweighLocked() (done func()) {
	before := e.weightLocked()
	return func() { e.t.mu.remembered += e.weightLocked() - before }
}

// forget drops what is known of data that is not cached, while that weighs too
// much. A hand goes round the entries, and passes over once those that were opened
// since it last came by.
func (t *Table) forget() {
	for steps := min(2*t.slots.files.Len(), 1<<20); steps > 0 && t.forgetOne(); {
		steps--
	}
}

func (t *Table) forgetOne() (more bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.mu.remembered <= t.opts.Internal.MaxRemembered {
		return false
	}
	t.mu.hand = (t.mu.hand + 1) % t.slots.files.Len()
	if e := t.slots.files.At(t.mu.hand).Load(); e != nil && e.weightLocked() > 0 {
		s, hash := t.names.lock(e.Name())
		defer s.Unlock()
		if e.handles == 0 && e.flags.And(^uint32(opened))&opened == 0 {
			e.forgetLocked(s, hash)
		}
	}
	return true
}

func (e *Entry) forgetLocked(s *stripe, hash uint64) {
	e.flags.And(^uint32(sound | rotten))
	if e.local.Load() == 0 && !e.lasting() {
		e.leaveLocked(s, hash, gone)
		e.vanishLocked()
		return
	}
	defer e.reweighLocked()()
	for li, s := range e.stubs.from(0) {
		if s.known && s.present.Load() == 0 {
			e.dropSumsLocked(li)
		}
	}
}
