package readahead

import (
	"slices"

	"github.com/tiercache/tiercache/internal/engine/readahead/parquet"
)

// chunkRequest is the size of the parallel requests for a column chunk. It is small because a reader waits for the whole chunk.
const chunkRequest = 1 << 20

// columns follows the readers of a Parquet file.
type columns struct {
	layout  *parquet.Layout // nil until the footer has been read
	early   []Span          // the reads that came before that, the latest first
	cursors map[int32]cursor
}

// A cursor is how far a column has been fetched.
type cursor struct {
	group       int32
	here, there int64 // in that group, and in the next
	skipping    bool  // its reader came here past a group, so the next may be left out too
}

// ExpectColumns says that the file is taken for Parquet. No stream is read ahead until [History.SetLayout] is called.
func (h *History) ExpectColumns() { h.columns = &columns{cursors: map[int32]cursor{}} }

// SetLayout follows [History.ExpectColumns], and returns what the reads since then want.
// With a nil layout, the file is read ahead as any other.
func (h *History) SetLayout(layout *parquet.Layout, room Room) (wants []Want) {
	c := h.columns
	if layout == nil {
		h.columns = nil
		return nil
	}
	c.layout = layout
	for _, read := range slices.Backward(c.early) {
		wants = append(wants, c.observe(read, room)...)
	}
	c.early = nil
	return wants
}

// observe returns the rest of the chunks that read is for, and their columns in the next row group.
func (c *columns) observe(read Span, room Room) (wants []Want) {
	if c.layout == nil {
		c.early = pushFront(c.early, read)
		return nil
	}
	for _, chunk := range c.layout.Wanted(read.From, read.To) {
		cur, known := c.cursors[chunk.Column]
		if !known || cur.group != chunk.Group {
			cur = cursor{group: chunk.Group, skipping: known && chunk.Group > cur.group+1}
		}
		from := min(max(read.To, chunk.From), chunk.To)
		// What is left of the window after this chunk goes to the next.
		window := min(room.share(cur.here-from), MaxWindow)
		step := func(reached *int64, from, end int64) {
			to := min(from+window, end)
			window -= max(to-from, 0)
			from = max(from, *reached)
			if to > from && (to == end || to-from >= chunkRequest) {
				wants, *reached = append(wants, Want{Span: Span{from, to}, Request: chunkRequest, MustStore: true}), to
			}
		}
		step(&cur.here, from, chunk.To)
		if next, ok := c.layout.Next(chunk); ok && !cur.skipping {
			step(&cur.there, next.From, next.To)
		}
		c.cursors[chunk.Column] = cur
	}
	return wants
}
