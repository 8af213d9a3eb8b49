package tiers

import (
	"iter"
	"maps"
	"slices"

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
	set := e.t.mu.changes[e]
	if set == nil && len(leaves) > 0 {
		set = map[int64]struct{}{}
	}
	for _, li := range leaves {
		set[li] = struct{}{}
	}
	e.t.mu.changes[e] = set
}

func (e *Entry) leafIndexes() (indexes []int64) {
	for li := range e.leaves {
		if e.leaves[li].Load() != nil {
			indexes = append(indexes, int64(li))
		}
	}
	return indexes
}

// Changes takes what has changed since the last call, or with all set everything.
// It yields the records of one file at a time, which must be kept together, in
// order, and are valid until the next. source says what an origin's name stands
// for, and comes back to [Table.Restore].
func (t *Table) Changes(all bool, source func(origin string) uint32) iter.Seq[[]Record] {
	if all {
		for _, e := range t.Within(Name{}) {
			leaves := e.leafIndexes()
			t.mu.Lock()
			e.changedLocked(leaves...)
			t.mu.Unlock()
		}
	}
	t.mu.Lock()
	taken, useless := t.mu.changes, t.mu.useless
	t.mu.changes, t.mu.useless = map[*Entry]map[int64]struct{}{}, nil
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
		var s saver
		for i, e := range slices.Concat(gone, live) {
			if !yield(s.records(e, maps.Keys(taken[e]), i >= len(gone), source)) {
				return
			}
		}
	}
}

// A saver uses its memory again for each file.
type saver struct {
	list   []Record
	data   codec.Writer
	blocks []savedBlock
}

func (s *saver) records(e *Entry, leaves iter.Seq[int64], live bool, source func(string) uint32) []Record {
	s.list, s.data = s.list[:0], s.data[:0]
	add := func(part int64, from int) {
		r := Record{Name: e.Name(), Part: uint32(part)}
		if len(s.data) > from {
			r.Data = s.data[from:]
		}
		s.list = append(s.list, r)
	}
	if live {
		f := savedFile{source(e.origin), e.owner.Shard, e.obj, e.blockSize, e.marks(), e.t.policy.SaveFile(e)}
		f.encode(&s.data)
	}
	add(0, 0)
	for li := range leaves {
		from := len(s.data)
		if s.blocks = s.blocks[:0]; live {
			s.blocks = e.saveLeaf(s.blocks, li)
		}
		if len(s.blocks) > 0 {
			encodeLeaf(&s.data, s.blocks)
		}
		add(li+1, from)
	}
	return s.list
}

func (e *Entry) saveLeaf(saved []savedBlock, li int64) []savedBlock {
	for i := li * leafBlocks; i < min((li+1)*leafBlocks, e.numBlocks()); i++ {
		s := savedBlock{index: i, sums: e.sums(i)}
		if b := e.block(i); b != nil {
			if w := b.word.Load(); w&(onDisk|doomed) == onDisk {
				s.file, s.disk, s.sparse, s.inMemory = b.file.ID(), b.file.Disk().ID(), b.file.Sparse(), w&inMemory != 0
				s.uses, s.read = e.t.policy.SaveBlock(b)
			}
		}
		if s.sums != nil {
			saved = append(saved, s)
		}
	}
	return saved
}
