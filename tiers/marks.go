package tiers

import (
	"cmp"
	"slices"
)

// Intent says whether a read counts toward a block's rank.
type Intent uint8

// The intents.
const (
	// Query is an ordinary read.
	Query Intent = iota
	// Relay is a Query whose bytes go to a socket or a pipe. That gains nothing from huge pages.
	Relay
	// Scan is a read that neither raises a block's rank nor promotes it.
	Scan
	// Retain is a Query whose reader keeps the bytes in memory itself. See [Entry.Retained].
	Retain
)

var marksOf = [4]uint64{Query: wanted | seen | readHere, Relay: wanted | seen, Scan: seen, Retain: wanted | seen}

// marks returns what a read sets in its block's word.
func (i Intent) marks() uint64 { return marksOf[i%4] }

// touch notes a read of the block, whose word was w. It reports whether this is
// notable to read-ahead: the block's first read, or the first to go toEnd.
func (c cell) touch(w, marks uint64, toEnd bool) bool {
	if toEnd {
		marks |= finished
	}
	return w&marks != marks && c.mark(marks)
}

func (c cell) mark(marks uint64) bool {
	e := c.entry
	ticket := uint64(e.t.tickets.Add(1)) << ticketShift
	var was uint64
	c.update(func(w uint64) (uint64, bool) {
		was = w
		if w&marked == 0 {
			w = w&(1<<ticketShift-1) | ticket
		}
		return w | marks | marked | notAwaited, true
	})
	if was&notAwaited == 0 {
		e.t.ahead.Add(-c.size())
	}
	if was&seen == 0 {
		e.owner.PrefetchUsedBytes.Add(c.size())
	}
	for pushed := c.queued.Swap(true); !pushed; {
		c.next = e.t.reads.Load()
		pushed = e.t.reads.CompareAndSwap(c.next, c.leaf)
	}
	return marks&^was&(seen|finished) != 0
}

type read struct {
	cell
	word uint64
}

// drainReads is described at [Table.SetPolicy].
func (t *Table) drainReads(report func(b Block, counts bool) (save, reused bool)) {
	var reads []read
	for next := t.reads.Swap(nil); next != nil; {
		l := next
		next, l.next = l.next, nil
		l.queued.Store(false)
		for c := range l.cells() {
			r := read{cell: c}
			if c.update(func(w uint64) (uint64, bool) { r.word = w; return w &^ (marked | wanted | readHere), w&marked != 0 }) && r.word&dead == 0 {
				reads = append(reads, r)
			}
		}
	}
	// Tickets wrap. Counted from the next to be given out, the oldest is the least.
	next := uint64(t.tickets.Load()+1) << ticketShift
	slices.SortFunc(reads, func(a, b read) int { return cmp.Compare(a.word-next, b.word-next) })
	for _, r := range reads {
		save, reused := report(r.block(), r.word&wanted != 0)
		if save {
			r.entry.changed(r.index())
		}
		if reused && r.word&(inMemory|readHere) == inMemory|readHere {
			r.mergeSoon()
		}
	}
}
