package tiers

import (
	"errors"
	"fmt"
	"iter"
	"maps"
	"slices"

	"github.com/tiercache/tiercache/internal/meter"
	"github.com/tiercache/tiercache/tiers/internal/memory"
)

// recount is what a walk of the table finds for one shard.
type recount struct {
	used, blocks  [2]int64
	active, files int64
}

// Check compares the books with a recount, and the table with saved, which yields
// the records of each file and may be nil. Nothing may be reading, storing or
// evicting meanwhile, though views may be held.
func (t *Table) Check(saved iter.Seq[[]Record]) error {
	var errs []error
	if saved != nil {
		errs = t.compare(saved)
	}
	expect := func(what string, booked, counted int64) {
		if booked != counted {
			errs = append(errs, fmt.Errorf("%s: %d in the books, %d by recount", what, booked, counted))
		}
	}
	owners := map[*meter.Counters]*recount{}
	files := map[*localFile]bool{}
	var used [2]int64
	var ahead, overhead, remembered int64

	t.chores.Lock()
	defer t.chores.Unlock()
	t.mu.Lock()
	mapped := map[Block]int64{}
	for _, v := range slices.Concat(slices.Collect(maps.Values(t.mu.views))...) {
		for _, c := range v.cells {
			mapped[c.block()]++
		}
	}
	for e := range t.slots.entries() {
		if owners[e.owner] == nil {
			owners[e.owner] = &recount{}
		}
		r := owners[e.owner]
		if e.state.Load() == current {
			r.files++
		}
		remembered += e.weightLocked()
		var blockless int64
		for _, s := range e.stubs.from(0) {
			if s.known && s.present.Load() == 0 {
				blockless++
			}
		}
		expect("a file's leaves with no block", int64(e.blockless), blockless)
		summed := map[*localFile]uint32{} // the leaf after the last that was counted
		for b := range e.blocksBy(0, e.slotsLocked) {
			w, f := e.peek(int64(b.index))
			if summed[f] <= b.index/leafBlocks {
				summed[f], overhead = b.index/leafBlocks+1, overhead+e.sumsStride(f)
			}
			if refs, views := int64(w&refMask), int64(w&viewMask/oneView)+mapped[b]; refs != views || t.Block(b.Slot()) != b {
				errs = append(errs, fmt.Errorf("%v block %d has %d references for %d views, or another's slot", e.Name(), b.index, refs, views))
			}
			r.add(b, w, f)
			r.active += mapped[b] * b.Size()
			if w&notAwaited == 0 {
				ahead += b.Size()
			}
			if !files[f] {
				files[f] = true
				overhead += f.overheadFor(f.peak)
			}
		}
	}
	for c, r := range owners {
		used[Tier1] += r.used[Tier1]
		used[Tier2] += r.used[Tier2]
		expect("a shard's tier1 bytes", c.Tier1.UsedBytes.Load(), r.used[Tier1])
		expect("a shard's tier2 bytes", c.Tier2.UsedBytes.Load(), r.used[Tier2])
		expect("a shard's tier1 blocks", c.Tier1.Blocks.Load(), r.blocks[Tier1])
		expect("a shard's tier2 blocks", c.Tier2.Blocks.Load(), r.blocks[Tier2])
		_, active := c.Active.Load()
		expect("a shard's active bytes", active, r.active)
		expect("a shard's files", c.Files.Load(), r.files)
	}
	expect("tier1 bytes", t.used[Tier1].Load(), used[Tier1])
	expect("tier2 bytes", t.used[Tier2].Load(), used[Tier2])
	expect("file overhead", t.overhead.Load(), overhead)
	expect("bytes remembered", t.mu.remembered, remembered)
	expect("bytes read ahead", t.ahead.Load(), ahead)
	t.mu.Unlock()
	return errors.Join(errs...)
}

func (r *recount) add(b Block, w uint64, f *localFile) {
	r.used[Tier2] += f.Disk().Charge(b.Size())
	r.blocks[Tier2]++
	if w&inMemory != 0 {
		r.used[Tier1] += memory.Pages(b.Size())
		r.blocks[Tier1]++
	}
	if w&viewMask != 0 {
		r.active += b.Size()
	}
}

// compare checks saved, which yields each file's records, against the table.
func (t *Table) compare(saved iter.Seq[[]Record]) (errs []error) {
	unseen := map[Name]*Entry{}
	for _, e := range t.Within(Name{}) {
		unseen[e.Name()] = e
	}
	same := func(a, b savedBlock) bool {
		return a.index == b.index && a.file == b.file && a.inMemory == b.inMemory && slices.Equal(a.sums, b.sums)
	}
	for records := range saved {
		name := records[0].Name
		e := unseen[name]
		delete(unseen, name)
		f, err := decodeFile(name.Key, records[0].Data)
		if e == nil || err != nil || records[0].Part != 0 || !f.obj.SameVersion(e.Object()) || f.marks.Committed != e.Status().Committed {
			errs = append(errs, fmt.Errorf("the index has a stale record of %v", name))
			continue
		}
		for _, r := range records[1:] {
			sums, _ := e.loadSums(int64(r.Part) - 1)
			if blocks, _ := new(leafDecoder).decode(r.Data); sums == nil || !slices.EqualFunc(blocks, e.saveLeaf(nil, int64(r.Part)-1, sums), same) {
				errs = append(errs, fmt.Errorf("the index differs from the table in part %d of %v", r.Part, name))
			}
		}
		if len(records)-1 != len(e.recorded()) {
			errs = append(errs, fmt.Errorf("the index lacks parts of %v", name))
		}
	}
	for name := range unseen {
		errs = append(errs, fmt.Errorf("%v is not in the index", name))
	}
	return errs
}
