package readahead_test

import (
	"math/rand/v2"
	"testing"

	"github.com/tiercache/tiercache/internal/engine/readahead"
)

const (
	block = 256 << 10
	size  = 4 << 30
)

var roomy = readahead.Room{Allowance: 1 << 40, Most: 1 << 40}

// A reader has a history, and fetches all that it wants at once.
type reader struct {
	readahead.History
	room    readahead.Room
	fetched map[int64]int // how often each block was wanted
	misses  int
}

func newReader(room readahead.Room) *reader {
	return &reader{History: readahead.NewHistory(size, block), room: room, fetched: map[int64]int{}}
}

func (r *reader) read(off, n int64) []readahead.Want {
	if r.fetched[off/block] == 0 {
		r.misses++
	}
	wants, _ := r.Observe(readahead.Span{From: off, To: off + n}, false, r.room)
	for _, w := range wants {
		for i := w.From / block; i*block < w.To; i++ {
			r.fetched[i]++
		}
	}
	return wants
}

func TestPatternsAreNoticedAfterAFewReads(t *testing.T) {
	const reads = 200
	for name, at := range map[string]func(i int64) int64{
		"a stream":      func(i int64) int64 { return i * block },
		"two streams":   func(i int64) int64 { return i%2*size/2 + i/2*block },
		"backward":      func(i int64) int64 { return size - (i+1)*block },
		"a stride":      func(i int64) int64 { return i * 7 * block },
		"a stride down": func(i int64) int64 { return size - (i+1)*7*block },
	} {
		r := newReader(roomy)
		for i := range int64(reads) {
			r.read(at(i), block)
		}
		if r.misses > 5 || len(r.fetched) > 3*reads {
			t.Errorf("%s: %d reads of %d missed, and %d blocks were wanted", name, r.misses, reads, len(r.fetched))
		}
		for i, n := range r.fetched {
			if n > 1 || i < 0 || i*block >= size {
				t.Errorf("%s: block %d was wanted %d times", name, i, n)
			}
		}
	}
}

func TestRandomReadsWantNextToNothing(t *testing.T) {
	r, random := newReader(roomy), rand.New(rand.NewPCG(1, 1))
	for range 10_000 {
		r.read(random.Int64N(size-4096), 4096)
	}
	if len(r.fetched) > 50 {
		t.Errorf("%d blocks were wanted", len(r.fetched))
	}
}

// lead streams for a while, and returns how many blocks ahead of the reader were wanted.
func lead(r *reader, from, to int64) (blocks int64) {
	for i := from; i < to; i++ {
		r.read(i*block, block)
	}
	for r.fetched[to+blocks] > 0 {
		blocks++
	}
	return blocks
}

func TestAWindowKeepsToTheRoom(t *testing.T) {
	for _, c := range []struct {
		room        readahead.Room
		least, most int64
	}{
		{roomy, 200, readahead.MaxWindow / block},
		{readahead.Room{Allowance: 40 * block, Most: 1 << 40}, 15, 20},
		{readahead.Room{Allowance: 1 << 40, Most: 8 * block}, 6, 8},
		{readahead.Room{Allowance: 40 * block, Used: 40 * block, Most: 1 << 40}, 0, 0},
	} {
		if got := lead(newReader(c.room), 0, 1000); got < c.least || got > c.most {
			t.Errorf("with %+v the lead is %d blocks, want %d to %d", c.room, got, c.least, c.most)
		}
	}
}

func TestWasteShrinksAWindow(t *testing.T) {
	r := newReader(roomy)
	before := lead(r, 0, 1000)
	r.room.Wasted++
	if after := lead(r, 1000, 1000+before); after > before*3/4 {
		t.Errorf("the lead went from %d blocks to %d", before, after)
	}
}

func TestWhatWasNotFetchedIsWantedAgain(t *testing.T) {
	r := newReader(roomy)
	r.read(0, block)
	first := r.read(block, block)[0]
	first.Retreat(first.From + block)
	if next := r.read(2*block, block)[0]; next.From != first.From+block {
		t.Errorf("after a retreat to %d, the next want begins at %d", first.From+block, next.From)
	}
}

func TestACopyIsReadAheadFromItsStartAndNotPastItsEnd(t *testing.T) {
	s := readahead.Span{From: 3 * block, To: 2000 * block}
	c, next := readahead.NewCopy(s, 0), s.From
	for pos := s.From; pos < s.To; pos += block {
		for _, w := range c.Next(pos, block, roomy) {
			if w.From != next || !w.Far {
				t.Fatalf("at %d, after %d: %+v", pos, next, w)
			}
			next = w.To
		}
		if next <= pos {
			t.Fatalf("the copy reached %d before it was wanted", pos)
		}
	}
	if next != s.To {
		t.Errorf("the wants end at %d, not %d", next, s.To)
	}
}

func TestNoStreamRunsUntilAParquetFooterIsKnown(t *testing.T) {
	r := newReader(roomy)
	r.ExpectColumns()
	if got := lead(r, 0, 10); got != 0 {
		t.Errorf("%d blocks were wanted with no layout", got)
	}
	r.SetLayout(nil, roomy)
	if got := lead(r, 10, 12); got == 0 {
		t.Error("a file with no footer is not read ahead")
	}
}
