package tiers

import (
	"iter"
	"runtime"

	"github.com/tiercache/tiercache/internal/codec"
)

// changed has block i saved again.
func (e *Entry) changed(i int64) {
	e.t.mu.Lock()
	defer e.t.mu.Unlock()
	e.changedLocked(i / leafBlocks)
}

// changedLocked lists e for saving, with the given leaves. What is no longer
// current was listed for the last time when it ceased to be.
func (e *Entry) changedLocked(leaves ...int64) {
	if e.state.Load() != current {
		return
	}
	dirty := e.t.mu.changes[e]
	for _, li := range leaves {
		if s := e.stubs.at(li); !s.dirty {
			s.dirty, dirty = true, append(dirty, uint32(li))
		}
		if l := e.leafOf(li * leafBlocks); l != nil {
			l.listLocked()
		}
	}
	e.t.mu.changes[e] = dirty
}

// recorded returns the leaves that have checksums, or whose records have yet to be deleted.
func (e *Entry) recorded() (leaves []uint32) {
	e.t.mu.Lock()
	defer e.t.mu.Unlock()
	for li, s := range e.stubs.from(0) {
		if s.known || s.dirty {
			leaves = append(leaves, uint32(li))
		}
		if li%pageLen == pageLen-1 { // a large file must not hold up the table
			e.t.mu.Unlock()
			runtime.Gosched()
			e.t.mu.Lock()
		}
	}
	return leaves
}

// Changes takes what has changed since the last call. It yields the records of one
// file at a time, which must be kept together, in order, and are valid until the
// next. source says what an origin's name stands for, and comes back to
// [Table.Restore]. Calls of Changes and [Table.Saved] must not overlap.
//
// With anew set, all earlier records are gone. It then yields everything, and drops
// the blocks whose checksums were in those alone.
func (t *Table) Changes(anew bool, source func(origin string) uint32) iter.Seq[[]Record] {
	if anew {
		for e := range t.slots.entries() {
			e.changeAll()
		}
	}
	t.forget()
	t.mu.Lock()
	taken, useless := t.mu.changes, t.mu.useless
	t.mu.changes, t.mu.useless = map[*Entry][]uint32{}, nil
	var gone, live []*Entry
	for e := range taken {
		if e.state.Load() == current {
			live = append(live, e)
		} else {
			gone = append(gone, e)
		}
	}
	t.mu.Unlock()
	// Deletions go first, for a later version may have the same name.
	return func(yield func([]Record) bool) {
		if useless != nil && !yield(useless) {
			return
		}
		for _, e := range gone {
			if !yield(e.deletions()) {
				return
			}
		}
		var s saver
		for _, e := range live {
			if !yield(s.records(e, taken[e], source(e.Name().Origin))) {
				return
			}
		}
	}
}

func (e *Entry) changeAll() {
	e.t.mu.Lock()
	e.changedLocked()
	e.t.mu.Unlock()
	for _, li := range e.recorded() {
		e.keepOrLose(int64(li))
		e.t.mu.Lock()
		e.stubs.at(int64(li)).dirty = false // a save that failed may have left it set
		e.changedLocked(int64(li))
		e.t.mu.Unlock()
	}
}

// keepOrLose comes when the record of leaf li is going. Checksums that are not in memory are lost with it.
func (e *Entry) keepOrLose(li int64) {
	e.t.mu.Lock()
	l := e.wakeLocked(li)
	lost := e.stubs.at(li).known && l.sums.Load() == nil
	if lost {
		l.loseSumsLocked()
	}
	e.t.mu.Unlock()
	if lost {
		e.afterLoss(li)
	}
}

// deletions returns those of an entry that is no longer current. One that is
// still open takes its checksums into memory first.
func (e *Entry) deletions() []Record {
	records := []Record{{Name: e.Name()}}
	for _, li := range e.recorded() {
		if e.state.Load() == retired {
			_, _ = e.loadSums(int64(li))
			e.keepOrLose(int64(li))
		}
		records = append(records, Record{Name: e.Name(), Part: li + 1})
	}
	return records
}

// A saver uses its memory again for each file.
type saver struct {
	list   []Record
	data   codec.Writer
	blocks []savedBlock
}

func (s *saver) records(e *Entry, leaves []uint32, source uint32) []Record {
	s.list, s.data = s.list[:0], s.data[:0]
	add := func(part uint32, from int) {
		r := Record{Name: e.Name(), Part: part}
		if len(s.data) > from {
			r.Data = s.data[from:]
		}
		s.list = append(s.list, r)
	}
	f := savedFile{source, e.owner.Shard, e.Object(), e.blockSize(), e.Status().Marks, e.t.policy.SaveFile(e)}
	f.encode(&s.data)
	add(0, 0)
	for _, li := range leaves {
		e.t.mu.Lock()
		e.stubs.at(int64(li)).dirty = false
		e.t.mu.Unlock()
		sums, err := e.loadSums(int64(li))
		if err != nil || e.state.Load() != current {
			e.changedAgain(int64(li))
			continue
		}
		from := len(s.data)
		s.blocks = e.saveLeaf(s.blocks[:0], int64(li), sums)
		if len(s.blocks) > 0 {
			encodeLeaf(&s.data, s.blocks)
		}
		add(li+1, from)
	}
	return s.list
}

// changedAgain leaves leaf li to the next save, or to the entry's deletions.
func (e *Entry) changedAgain(li int64) {
	e.t.mu.Lock()
	defer e.t.mu.Unlock()
	e.changedLocked(li)
	e.stubs.at(li).dirty = true
}

func (e *Entry) saveLeaf(saved []savedBlock, li int64, sums *sums) []savedBlock {
	slots := e.slotsOf(li)
	for at := range e.leafLen(li) {
		i := li*leafBlocks + at
		s := savedBlock{index: i, sums: sums.of(e, i)}
		if w, f := e.peek(i); w&(onDisk|doomed) == onDisk && f != nil {
			s.file, s.disk, s.sparse, s.inMemory = f.ID(), f.Disk().ID(), f.Sparse(), w&inMemory != 0
			s.uses, s.read = e.t.policy.SaveBlock(Block{e, uint32(i), slots[at]})
		}
		if s.sums != nil {
			saved = append(saved, s)
		}
	}
	return saved
}
