package fetch

import (
	"github.com/tiercache/tiercache/tiers"
)

const (
	// maxWindow is the furthest that a stream is read ahead, in parallelRequests
	// pieces of at most maxAheadRequest.
	maxWindow        = 64 << 20
	parallelRequests = 8
	maxAheadRequest  = 4 << 20
	// Beyond longStream, what is read ahead skips tier1. Filling memory that is
	// read only once was a quarter of the cache's work in a cold stream.
	longStream = 64 << 20
	// maxReorder is how far a stream's reads may overtake one another.
	maxReorder = 1 << 20
)

// A stream is a run of nearly sequential reads of one file.
type stream struct {
	start, pos int64 // what has been read
	ahead      int64 // up to here it has been fetched
	evidence   int
	limit      int64 // on the window; it shrinks with waste
	wasted     int64 // Entry.Wasted when last seen
}

// sequential is the evidence at which read-ahead begins: one read that starts
// where the last ended, or two that start near there.
const sequential = 2

// follows reports whether the read r continues s.
func (s *stream) follows(r span, blockSize int64) bool {
	slack, reach := min(4*(r.to-r.from), maxReorder), s.pos
	if s.evidence >= sequential {
		slack, reach = min(4*slack, maxReorder), max(reach, s.ahead)
	}
	if s.evidence < sequential && r.from/blockSize > (s.pos+blockSize-1)/blockSize {
		return false // a block is left out, as by a stride
	}
	// The hits between a block's first read and its last went unseen.
	blockEnd := (s.pos/blockSize + 1) * blockSize
	return r.from >= s.pos-slack && (r.from <= reach+slack || (r.from < blockEnd && r.to >= blockEnd))
}

// advance takes in a read that follows s.
func (s *stream) advance(r span) {
	if r.to <= s.pos {
		return
	}
	if s.evidence++; r.from == s.pos {
		s.evidence++
	}
	s.limit = min(s.limit+(r.to-s.pos)/4, maxWindow)
	s.pos = r.to
}

// plan returns what to fetch now to keep window bytes ahead of s. It waits
// until that is worth a request.
func (s *stream) plan(window, end, blockSize int64) plan {
	request := min(max(window/parallelRequests, blockSize), maxAheadRequest)
	from, to := max(s.ahead, s.pos), min((s.pos+window)/blockSize*blockSize, end)
	if to <= from || (to-from < request && to < end && s.ahead > s.pos) {
		return plan{}
	}
	if to < end && to-from > request {
		to -= (to - from) % request / blockSize * blockSize
	}
	s.ahead = to
	return plan{stream: s, bytes: span{from, to}, request: request, far: from-s.start >= longStream}
}

// A plan is a step of read-ahead. The zero value is none.
type plan struct {
	stream  *stream
	stride  *stride // whose stream that is, if any's
	bytes   span
	request int64
	far     bool
	guess   bool // no caller has asked for these bytes
	// reserved is the plan's part of Fetcher.prefetching, until readAhead has launched it.
	reserved int64
}

// observe tells read-ahead of the reader's span, the first time it is called.
// The plan must be passed to readAhead.
func (r *reader) observe() (p plan) {
	f, read, size := r.f, r.span, r.size()
	if r.span = (span{}); read.from == read.to || r.random || size <= f.blockSize {
		return plan{}
	}
	layout, columnar := r.followColumns(read)
	wasted := r.entry.Status().Wasted
	f.histories.mu.Lock()
	defer f.histories.mu.Unlock()
	defer func() { p.guess = true }()
	h := f.histories.ofLocked(r.entry.ID())
	if s := h.strideOf(read); s != nil {
		return r.planStrideLocked(s)
	}
	s := h.streamOf(read, f.blockSize, wasted)
	want := 2 * (s.pos - s.start)
	switch {
	case r.sequential:
		s.evidence, want = max(s.evidence, sequential), want+maxAheadRequest
	case columnar && !layout.Scans(s.start, s.pos):
		return plan{} // it would run on into the next column
	case s.evidence < sequential:
		if s := h.stray(read, size, f.blockSize); s != nil {
			s.wasted = wasted
			return r.planStrideLocked(s)
		}
		return plan{}
	}
	r.streaming = r.streaming || want >= f.blockSize
	return r.planLocked(s, want, size, f.blockSize)
}

func (h *File) planStrideLocked(s *stride) plan {
	p := h.planLocked(&s.stream, s.want(), s.end(h.size()), s.unit)
	if p.stride = s; !s.dense {
		p.request = s.unit
	}
	return p
}

// planLocked plans a step of s, and reserves its bytes: streams that plan at
// the same time would otherwise each take the room that is left for all.
func (h *File) planLocked(s *stream, want, end, unit int64) plan {
	p := s.plan(h.window(s, want), end, unit)
	p.reserved = p.bytes.to - p.bytes.from
	h.f.prefetching.Add(p.reserved)
	return p
}

// announce is observe for a read that needs nothing fetched itself.
func (r *reader) announce() { r.readAhead(r.observe()) }

// window returns how far to read ahead of s, want at most.
func (h *File) window(s *stream, want int64) int64 {
	f := h.f
	// All streams together keep a quarter of tier2 ahead of their readers, and
	// each may have half of what the others leave. With many streams, that
	// brings every window down to a block or to none.
	allowance := f.table.Space(tiers.Tier2).Capacity / 4
	if allowance < f.blockSize {
		allowance = f.budget.Limit() / 2 // nothing is stored, so blocks wait in the buffer
	}
	if h.scan {
		want = min(want, allowance/4) // what a scan reads ahead is all that it displaces
	}
	others := max(f.table.Space(tiers.Tier2).Ahead+f.prefetching.Load()-max(s.ahead-s.pos, 0), 0)
	want = max(min(want, (allowance-others)/2, f.budget.Limit()/2), 0)
	if wasted := h.entry.Status().Wasted; wasted != s.wasted {
		s.wasted, s.limit = wasted, min(s.limit, want)/2
	}
	return min(want, s.limit)
}

func (h *File) readAhead(p plan) {
	if p.stream == nil {
		return
	}
	f := h.f
	defer f.prefetching.Add(-p.reserved)
	why := purpose{arrival: tiers.Arrival{Unread: true, Stream: true, Far: p.far}, maxRequest: min(p.request, maxAheadRequest)}
	why.mustStore = p.stride != nil // its reader would not use up whole blocks in the buffer
	why.arrival.Glance = p.stride != nil && (!p.stride.dense || p.stride.step > 0)
	reached := p.bytes.from
	if p.stride == nil {
		reached = h.launchAhead(p.bytes, why, p.guess)
	}
	// The nearest piece goes first.
	for p.stride != nil && reached < p.bytes.to {
		next := min(reached+max(p.request/p.stride.unit, 1)*p.stride.unit, p.bytes.to)
		piece := p.stride.piece(reached, next)
		if piece.to = min(piece.to, h.size()); h.launchAhead(piece, why, p.guess) < piece.to {
			break
		}
		reached = next
	}
	if reached < p.bytes.to {
		f.histories.mu.Lock()
		defer f.histories.mu.Unlock()
		p.stream.ahead = min(p.stream.ahead, reached)
	}
}

// launchAhead starts to fetch the bytes s, and returns the offset that it got to.
func (h *File) launchAhead(s span, why purpose, guess bool) int64 {
	blocks := h.f.blocks(s)
	next := h.firstMissing(blocks)
	if next < blocks.to {
		if verdict, err := h.admit(); err == nil && (verdict.NoPrefetch == nil || !guess) && (verdict.Refusal == nil || !why.mustStore) {
			next, _ = h.launch(span{next, blocks.to}, why, verdict, nil)
		}
	}
	return next * h.f.blockSize
}

// firstMissing returns the first of blocks that is not local, or their end.
func (h *File) firstMissing(blocks span) int64 {
	for blocks.from < blocks.to && h.entry.Where(blocks.from) != tiers.Tier3 {
		blocks.from++
	}
	return blocks.from
}
