// Package readahead turns a file's reads into the ranges that will be read next. It notices
// streams, strides and the columns of Parquet files. It does no I/O and takes no lock:
// the caller fetches what is wanted, and owns the budget.
package readahead

import "slices"

// A file has up to maxStreams streams, and as many strides. A read that begins where one
// of the latest freshStreams ended is proof enough; further back, that may be chance.
const (
	maxStreams   = 32
	freshStreams = 8
)

// A Span is the half-open range [From, To) of bytes.
type Span struct{ From, To int64 }

// Room is the state of the caller's budget.
type Room struct {
	// Allowance is how many bytes all readers together may have ahead of them, and Used how many they have.
	Allowance, Used int64
	// Most bounds what one reader may have.
	Most int64
	// Wasted counts the file's blocks that were read ahead, and then evicted unread.
	Wasted int64
}

// share returns the window of a reader that is lead bytes ahead now: half of what the others
// leave. With many readers, that brings every window down to a block or to none.
func (r Room) share(lead int64) int64 {
	others := max(r.Used-max(lead, 0), 0)
	return max(min((r.Allowance-others)/2, r.Most), 0)
}

// A Want is a range that is expected to be read.
type Want struct {
	Span
	// Request is the size of the parallel requests to fetch it in.
	Request int64
	// Far is set if its reader has come so far that it is unlikely to return.
	Far bool
	// Partial is set if its reader will read only part of each block.
	Partial bool
	// MustStore is set if blocks that cannot be stored would not be used up from a buffer.
	MustStore bool

	stream *stream // that it extends, if any
	piece  Span    // its part of that stream, for a stride
}

// Retreat says that w was fetched only up to offset reached, and the wants after it not at all.
// A later read then wants the rest again. It changes the [History] or [Copy] that w came from.
func (w Want) Retreat(reached int64) {
	if w.piece != (Span{}) {
		reached = w.piece.From
	}
	if w.stream != nil {
		w.stream.ahead = min(w.stream.ahead, reached)
	}
}

// A History is what has been seen of one file's reads, on any of its handles, so that the
// separate requests of a client add up. It need not be told of every read: the first
// in each block, and the first to reach the block's end, are enough.
type History struct {
	size, blockSize int64

	// Each list has the most recent first.
	streams []*stream
	strides []*stride
	strays  []Span // the reads that were part of neither
	// unfollowed counts the strides that were found since a read last followed one.
	unfollowed int
	columns    *columns // nil unless the file is taken for Parquet
}

// NewHistory returns the history of a file of that size that has not been read.
func NewHistory(size, blockSize int64) History { return History{size: size, blockSize: blockSize} }

// Observe takes in a read, and returns what to fetch now. inOrder says that the reader has promised
// to go from start to end. streaming reports whether it is expected to use up whole blocks.
func (h *History) Observe(read Span, inOrder bool, room Room) (wants []Want, streaming bool) {
	columnar := h.columns != nil && !inOrder
	if columnar {
		wants = h.columns.observe(read, room)
	}
	if s := h.strideOf(read); s != nil {
		return append(wants, s.extend(h.size, room)...), false
	}
	s := h.streamOf(read, h.blockSize, room.Wasted)
	window := 2 * (s.pos - s.start)
	switch {
	case inOrder:
		s.evidence, window = max(s.evidence, sequential), window+MaxRequest
	case columnar && !h.columns.layout.Scans(s.start, s.pos):
		return wants, false // a stream would run on into the next column
	case s.evidence < sequential:
		if s := h.stray(read, h.size, h.blockSize); s != nil {
			s.wasted = room.Wasted
			wants = append(wants, s.extend(h.size, room)...)
		}
		return wants, false
	}
	return append(wants, s.extend(s.window(window, room), h.size, h.blockSize)...), window >= h.blockSize
}

// streamOf returns the stream that r continues or begins.
func (h *History) streamOf(r Span, blockSize, wasted int64) *stream {
	i := slices.IndexFunc(h.streams, func(s *stream) bool { return s.follows(r, blockSize) })
	if i >= 0 {
		s := h.streams[i]
		byChance := i >= freshStreams && s.evidence == 0
		s.advance(r)
		if byChance {
			s.evidence = min(s.evidence, 1)
		}
		return toFront(h.streams, i)
	}
	if len(h.streams) < maxStreams {
		h.streams = append(h.streams, new(stream))
	}
	// A random read takes the place of another before that of a real stream.
	i = len(h.streams) - 1
	for j := i; j >= freshStreams; j-- {
		if h.streams[j].evidence < sequential {
			i = j
			break
		}
	}
	*h.streams[i] = stream{start: r.From, pos: r.To, limit: MaxWindow, wasted: wasted}
	return toFront(h.streams, i)
}

// toFront moves element i to the front, and returns it.
func toFront[T any](list []T, i int) T {
	moved := list[i]
	copy(list[1:i+1], list[:i])
	list[0] = moved
	return moved
}

// pushFront puts v first, and drops what is then beyond maxStreams.
func pushFront[T any](list []T, v T) []T {
	return slices.Insert(list[:min(len(list), maxStreams-1)], 0, v)
}
