package tiers

import (
	"errors"
	"fmt"

	"github.com/tiercache/tiercache/internal/meter"
)

// recount is what a walk of the table finds for one shard.
type recount struct {
	used, blocks  [2]int64
	active, files int64
}

// CheckBooks compares the books with a recount. Nothing may be reading, storing
// or evicting meanwhile, though views may be held.
func (t *Table) CheckBooks() error {
	var errs []error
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
		if e.state == current {
			r.files++
		}
		for _, w := range e.windows {
			if w != nil {
				mappings++
			}
		}
		for b := range e.Blocks() {
			w := b.word.Load()
			expect(fmt.Sprintf("references to %v block %d", e.Name(), b.index), int64(w&refMask), int64(w&viewMask/oneView))
			r.add(b, w)
			if w&settled == 0 {
				ahead += b.Size()
			}
			if files[b.file.id] == nil {
				files[b.file.id] = b.file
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
	expect("tier1 bytes", t.mu.used[Tier1], used[Tier1])
	expect("tier2 bytes", t.mu.used[Tier2], used[Tier2])
	expect("file overhead", t.mu.overhead, overhead)
	expect("mappings", int64(t.mu.mappings), mappings)
	expect("bytes read ahead", t.ahead.Load(), ahead)
	t.mu.Unlock()
	return errors.Join(errs...)
}

func (r *recount) add(b *Block, w uint64) {
	r.used[Tier2] += b.file.disk.charge(b.Size())
	r.blocks[Tier2]++
	if w&inMemory != 0 {
		r.used[Tier1] += roundUp(b.Size(), pageSize)
		r.blocks[Tier1]++
	}
	if w&viewMask != 0 {
		r.active += b.Size()
	}
}
