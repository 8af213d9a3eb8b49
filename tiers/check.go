package tiers

import (
	"errors"
	"fmt"
	"io/fs"
	"iter"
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
	files := map[uint64]*localFile{}
	var used [2]int64
	var ahead, overhead, mappings int64

	entries := t.all()
	t.mu.Lock()
	for _, e := range entries {
		if owners[e.owner] == nil {
			owners[e.owner] = &recount{}
		}
		r := owners[e.owner]
		if e.state.Load() == current {
			r.files++
		}
		for _, w := range e.windows {
			if w != nil {
				mappings++
			}
		}
		for b := range e.Blocks(0) {
			w := b.word.Load()
			expect(fmt.Sprintf("references to %v block %d", e.Name(), b.index), int64(w&refMask), int64(w&viewMask/oneView))
			r.add(b, w)
			if w&settled == 0 {
				ahead += b.Size()
			}
			if files[b.file.ID()] == nil {
				files[b.file.ID()] = b.file
				overhead += b.file.overheadFor(b.file.peak)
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
	expect("mappings", int64(t.mu.mappings), mappings)
	expect("bytes read ahead", t.ahead.Load(), ahead)
	t.mu.Unlock()
	return errors.Join(errs...)
}

func (r *recount) add(b *Block, w uint64) {
	r.used[Tier2] += b.file.Disk().Charge(b.Size())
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
		if e == nil || err != nil || records[0].Part != 0 || !f.obj.SameVersion(e.obj) || f.marks.Committed != e.marks().Committed {
			errs = append(errs, fmt.Errorf("the index has a stale record of %v", name))
			continue
		}
		for _, r := range records[1:] {
			if blocks, _ := new(leafDecoder).decode(r.Data); !slices.EqualFunc(blocks, e.saveLeaf(nil, int64(r.Part)-1), same) {
				errs = append(errs, fmt.Errorf("the index differs from the table in part %d of %v", r.Part, name))
			}
		}
		if len(records)-1 != len(e.leafIndexes()) {
			errs = append(errs, fmt.Errorf("the index lacks parts of %v", name))
		}
	}
	for name := range unseen {
		errs = append(errs, fmt.Errorf("%v is not in the index", name))
	}
	return errs
}

// Scrub reads each block of tier2 from disk, and yields it with what is wrong
// with it, or nil. With drop set, it evicts those that fail. For a block that is
// a hole, as when a crash came between its eviction and the saving of that, the
// error matches [fs.ErrNotExist].
func (t *Table) Scrub(drop bool) iter.Seq2[*Block, error] {
	return func(yield func(*Block, error) bool) {
		buf := make([]byte, t.opts.BlockSize)
		for _, e := range t.Within(Name{}) {
			for b := range e.Blocks(0) {
				if !yield(b, b.scrub(buf, drop)) {
					return
				}
			}
		}
	}
}

func (b *Block) scrub(buf []byte, drop bool) error {
	w := b.word.Add(oneRef)
	defer b.release()
	if w&(onDisk|doomed) != onDisk {
		return nil
	}
	buf = buf[:b.len()]
	err := b.file.FillWaiting(buf, b.offset())
	if err == nil {
		if err = b.Entry().Check(b.offset(), buf); err != nil && !slices.ContainsFunc(buf, func(c byte) bool { return c != 0 }) {
			err = errHole
		}
	}
	if err != nil && drop {
		b.fail(err)
	}
	return err
}

var errHole = holeError{}

type holeError struct{}

func (holeError) Error() string        { return "the block reads as zeros" }
func (holeError) Is(target error) bool { return target == fs.ErrNotExist }
