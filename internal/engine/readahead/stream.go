package readahead

const (
	// MaxWindow is the furthest that a stream is read ahead: enough to keep a fast link busy across S3's latency.
	MaxWindow = 64 << 20
	// MaxRequest bounds each of the parallelRequests pieces of a window.
	MaxRequest       = 4 << 20
	parallelRequests = 8
	// A stream that has come longStream bytes is unlikely to return to them.
	longStream = 64 << 20
	// maxReorder is how far a stream's reads may overtake one another, as those of a mount and of thread pools do.
	maxReorder = 1 << 20
	// A copy is known to be a stream, so it starts copyWindow ahead.
	copyWindow = 16 << 20
)

// A stream is a run of nearly sequential reads of one file.
type stream struct {
	start, pos int64 // what has been read
	ahead      int64 // up to here it has been fetched
	evidence   int
	limit      int64 // on the window; it shrinks with waste
	wasted     int64 // Room.Wasted when last seen
}

// sequential is the evidence at which read-ahead begins: one read that starts
// where the last ended, or two that start near there.
const sequential = 2

// follows reports whether the read r continues s.
func (s *stream) follows(r Span, blockSize int64) bool {
	slack, reach := min(4*(r.To-r.From), maxReorder), s.pos
	if s.evidence >= sequential {
		slack, reach = min(4*slack, maxReorder), max(reach, s.ahead)
	}
	if s.evidence < sequential && r.From/blockSize > (s.pos+blockSize-1)/blockSize {
		return false // a block is left out, as by a stride
	}
	// The hits between a block's first read and its last went unseen.
	blockEnd := (s.pos/blockSize + 1) * blockSize
	return r.From >= s.pos-slack && (r.From <= reach+slack || (r.From < blockEnd && r.To >= blockEnd))
}

// advance takes in a read that follows s.
func (s *stream) advance(r Span) {
	if r.To <= s.pos {
		return
	}
	s.evidence++
	if r.From == s.pos {
		s.evidence++
	}
	s.limit = min(s.limit+(r.To-s.pos)/4, MaxWindow)
	s.pos = r.To
}

// window returns how far to read ahead of s, want at most. It halves the limit of s if blocks were wasted.
func (s *stream) window(want int64, room Room) int64 {
	want = min(want, room.share(s.ahead-s.pos))
	if room.Wasted != s.wasted {
		s.wasted, s.limit = room.Wasted, min(s.limit, want)/2
	}
	return min(want, s.limit)
}

// extend returns what to fetch now to keep window bytes ahead of s, up to end and in whole
// units. It returns nothing until that is worth a request.
func (s *stream) extend(window, end, unit int64) []Want {
	request := min(max(window/parallelRequests, unit), MaxRequest)
	from, to := max(s.ahead, s.pos), min((s.pos+window)/unit*unit, end)
	if to <= from || (to-from < request && to < end && s.ahead > s.pos) {
		return nil
	}
	if to < end && to-from > request {
		to -= (to - from) % request / unit * unit
	}
	s.ahead = to
	return []Want{{Span: Span{from, to}, Request: request, Far: from-s.start >= longStream, stream: s}}
}

// A Copy is the stream of one call that reads a long range from start to end. It needs no evidence.
type Copy struct {
	stream
	end int64
}

// NewCopy returns the stream of a copy of s. wasted is as in [Room].
func NewCopy(s Span, wasted int64) Copy {
	return Copy{stream{start: s.From, pos: s.From, limit: MaxWindow, wasted: wasted}, s.To}
}

// Begun reports whether anything has been wanted for c.
func (c *Copy) Begun() bool { return c.ahead > 0 }

// Next returns what to fetch now that the copy has got to offset pos.
func (c *Copy) Next(pos, blockSize int64, room Room) []Want {
	c.advance(Span{c.pos, pos})
	wants := c.extend(c.window(copyWindow+2*(c.pos-c.start), room), c.end, blockSize)
	for i := range wants {
		wants[i].Far = wants[i].Far || c.end-c.start > 4*longStream // it is known from the start to be long
	}
	return wants
}
