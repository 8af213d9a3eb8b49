// Package parquet finds where the column chunks of a Parquet file lie. It reads
// nothing else of the footer, and trusts none of it.
package parquet

import (
	"cmp"
	"encoding/binary"
	"errors"
	"slices"
	"sort"
)

const (
	// TrailerSize is the length of what follows the footer: its length, and a magic number.
	TrailerSize = 8
	// MaxFooter is the length of the longest footer that is looked at.
	MaxFooter = 16 << 20
	// MaxChunks is the most column chunks that it may describe.
	MaxChunks = 1 << 18

	magic = "PAR1"
)

var errFooter = errors.New("no Parquet footer that can be read")

// FooterSize returns the length of the footer that trailer, the end of a file of that size, follows.
func FooterSize(trailer [TrailerSize]byte, size int64) (int64, error) {
	n := int64(binary.LittleEndian.Uint32(trailer[:]))
	if string(trailer[4:]) != magic || n == 0 || n > min(MaxFooter, size-TrailerSize-int64(len(magic))) {
		return 0, errFooter
	}
	return n, nil
}

// A Chunk is the bytes [From, To) of one column in one row group.
type Chunk struct {
	From, To      int64
	Group, Column int32
}

// A Layout is the chunks of a file. It never changes, and a nil one has none.
type Layout struct {
	chunks  []Chunk // by group, and then by column
	columns int
	sorted  []int32 // indexes of chunks, by offset
}

// Parse returns the layout that footer gives to the bytes before it, of which there are end.
func Parse(footer []byte, end int64) (*Layout, error) {
	const rowGroups, columns = 4, 1 // fields of FileMetaData and of RowGroup
	d, l, group := &decoder{rest: footer}, new(Layout), int32(0)
	d.structs(rowGroups, func() {
		before := len(l.chunks)
		d.structs(columns, func() {
			c := d.chunk()
			c.Group, c.Column = group, int32(len(l.chunks)-before)
			l.chunks = append(l.chunks, c)
			if c.From < 0 || c.To < c.From || c.To > end || len(l.chunks) > MaxChunks {
				d.fail()
			}
		})
		group++
		if group == 1 {
			l.columns = len(l.chunks)
		} else if len(l.chunks)-before != l.columns {
			d.fail()
		}
	})
	for i, c := range l.chunks {
		if c.From < c.To {
			l.sorted = append(l.sorted, int32(i))
		}
	}
	slices.SortFunc(l.sorted, func(a, b int32) int { return cmp.Compare(l.chunks[a].From, l.chunks[b].From) })
	for i := 1; i < len(l.sorted); i++ { // some writers have overstated lengths
		c := &l.chunks[l.sorted[i-1]]
		c.To = min(c.To, l.chunks[l.sorted[i]].From)
	}
	if d.bad || len(l.sorted) == 0 {
		return nil, errFooter
	}
	return l, nil
}

// structs reads a struct, and calls read for each struct in the list that is its field id.
func (d *decoder) structs(id int64, read func()) {
	for f := range d.fields() {
		if f != (field{id, typeList}) {
			d.skipField(f, 0)
			continue
		}
		for kind := range d.elements() {
			if kind != typeStruct {
				d.fail()
			}
			read()
		}
	}
}

// chunk reads a ColumnChunk. One that lies in another file, or is encrypted, is empty.
func (d *decoder) chunk() Chunk {
	const filePath, metaData = 1, 3
	const compressedSize, dataPage, dictionaryPage = 7, 9, 11
	var numbers [dictionaryPage + 1]int64
	elsewhere := false
	for f := range d.fields() {
		switch f {
		case field{filePath, typeBinary}:
			elsewhere = len(d.take(d.unsigned())) > 0
		case field{metaData, typeStruct}:
			for f := range d.fields() {
				if f.kind == typeI64 && f.id >= 0 && f.id <= dictionaryPage {
					numbers[f.id] = d.signed()
				} else {
					d.skipField(f, 0)
				}
			}
		default:
			d.skipField(f, 0)
		}
	}
	from := numbers[dataPage]
	if dictionary := numbers[dictionaryPage]; dictionary > 0 && (dictionary < from || from == 0) {
		from = dictionary
	}
	if elsewhere {
		return Chunk{}
	}
	return Chunk{From: from, To: from + numbers[compressedSize]}
}

// Len returns the number of chunks.
func (l *Layout) Len() int {
	if l == nil {
		return 0
	}
	return len(l.chunks)
}

// overlapping returns the part of sorted that has bytes in [from, to).
func (l *Layout) overlapping(from, to int64) []int32 {
	if l == nil {
		return nil
	}
	first := sort.Search(len(l.sorted), func(i int) bool { return l.chunks[l.sorted[i]].To > from })
	rest := l.sorted[first:]
	return rest[:sort.Search(len(rest), func(i int) bool { return l.chunks[rest[i]].From >= to })]
}

// Wanted returns the chunks that a read of [from, to) is for: those of which it is, or has, at least half.
// A buffer or a page that spills into a neighbour is not for that.
func (l *Layout) Wanted(from, to int64) (chunks []Chunk) {
	for _, i := range l.overlapping(from, to) {
		c := l.chunks[i]
		if shared := min(to, c.To) - max(from, c.From); 2*shared >= min(to-from, c.To-c.From) {
			chunks = append(chunks, c)
		}
	}
	return chunks
}

// Next returns c's column in the next row group, if there is one.
func (l *Layout) Next(c Chunk) (_ Chunk, ok bool) {
	if i := int(c.Group+1)*l.columns + int(c.Column); i < len(l.chunks) {
		return l.chunks[i], true
	}
	return Chunk{}, false
}

// Scans reports whether one who has read all of [from, to) is taken to want every column.
func (l *Layout) Scans(from, to int64) bool {
	const many = 8
	return l != nil && len(l.overlapping(from, to)) > min(l.columns, many)
}
