package readahead

import "slices"

// minTerms is how many reads make a stride. Any two have a constant step, and among
// a file's random reads there are often three that do.
const minTerms = 4

// A stride is a run of reads that go by a constant step, up or down. Piece k is
// the length bytes from origin + k*step. If the reads leave out no block, it is
// dense, and its pieces are the blocks.
//
// Its stream is that of the pieces laid end to end, each taking unit bytes, so
// it is paced as any other.
type stride struct {
	stream
	origin, step, length, unit int64
	dense                      bool
	least                      int64 // the first window
}

// piece returns the bytes of the pieces from the stream's offset from up to to. Only those of a dense stride can be several.
func (s *stride) piece(from, to int64) Span {
	first, last := s.origin+from/s.unit*s.step, s.origin+(to/s.unit-1)*s.step
	return Span{min(first, last), max(first, last) + s.length}
}

// end returns the stream's offset at which the pieces leave a file of that size.
func (s *stride) end(size int64) int64 {
	if s.step < 0 {
		return (s.origin/-s.step + 1) * s.unit
	}
	return ((size-1-s.origin)/s.step + 1) * s.unit
}

// place returns the part of the stream that r is, if it is one.
func (s *stride) place(r Span) (_ Span, ok bool) {
	first, last := r.From-s.origin, r.From-s.origin
	if s.dense {
		first, last = r.From/s.unit*s.unit-s.origin, (r.To-1)/s.unit*s.unit-s.origin
	}
	a, b := first/s.step, last/s.step
	return Span{min(a, b) * s.unit, (max(a, b) + 1) * s.unit}, first%s.step == 0 && min(a, b) >= 0
}

// want returns how far to read ahead. Unlike a stream, a stride seldom goes on to the
// end of its file, so this is also the share that is wasted when it stops.
func (s *stride) want() int64 { return max(s.least, (s.pos-s.start)*2/5) }

// strideOf returns the stride that r continues, or nil.
func (h *History) strideOf(r Span) *stride {
	for i, s := range h.strides {
		at, ok := s.place(r)
		if !ok || at.From > max(s.pos, s.ahead)+s.unit || at.To < s.pos-s.want() {
			continue
		}
		s.start += max(at.From-s.pos, 0) // what was skipped earns no window
		s.advance(at)
		h.unfollowed = 0
		return toFront(h.strides, i)
	}
	return nil
}

// stray takes in a read that continues nothing, and returns the stride that it completes, or nil.
func (h *History) stray(r Span, size, blockSize int64) *stride {
	terms := minTerms + min(h.unfollowed/2, minTerms)
	if size/max(r.To-r.From, blockSize) < 1024 { // with few places to read, chance goes further
		terms++
	}
	s := h.denseStride(r, terms, blockSize)
	if s == nil {
		s = h.sparseStride(r, terms, blockSize)
	}
	if s == nil {
		if len(h.strays) == 0 || !sameBlocks(r, h.strays[0], blockSize) {
			h.strays = pushFront(h.strays, r)
		}
		return nil
	}
	at, _ := s.place(r)
	s.stream, s.least = stream{start: at.To - int64(terms)*(at.To-at.From), pos: at.To, limit: MaxWindow}, 3*(at.To-at.From)
	h.unfollowed++
	h.strides = pushFront(h.strides, s)
	return s
}

func sameBlocks(a, b Span, blockSize int64) bool {
	return a.From/blockSize == b.From/blockSize && (a.To-1)/blockSize == (b.To-1)/blockSize
}

// chain reports whether r and the strays before it make that many terms, each after the one that precedes says.
func chain(r Span, strays []Span, terms int, precedes func(before, after Span) bool) bool {
	for ; terms > 1; terms-- {
		i := slices.IndexFunc(strays, func(before Span) bool { return precedes(before, r) })
		if i < 0 {
			return false
		}
		r, strays = strays[i], strays[i+1:]
	}
	return true
}

func (h *History) denseStride(r Span, terms int, blockSize int64) *stride {
	first, last := func(s Span) int64 { return s.From / blockSize }, func(s Span) int64 { return (s.To - 1) / blockSize }
	s := stride{length: blockSize, unit: blockSize, dense: true}
	switch {
	case chain(r, h.strays, terms, func(a, b Span) bool { return first(a) > first(b) && first(a) <= last(b)+1 }):
		s.origin, s.step = last(r)*blockSize, -blockSize
	case chain(r, h.strays, terms, func(a, b Span) bool { return last(a) < last(b) && last(a) >= first(b)-1 }):
		s.origin, s.step = first(r)*blockSize, blockSize
	default:
		return nil
	}
	return new(s)
}

func (h *History) sparseStride(r Span, terms int, blockSize int64) *stride {
	length := r.To - r.From
	for i, before := range h.strays {
		step := r.From - before.From
		if max(step, -step) >= max(length, blockSize) && chain(before, h.strays[i+1:], terms-1, func(a, b Span) bool { return b.From-a.From == step }) {
			return &stride{origin: r.From, step: step, length: length, unit: (length + blockSize - 1) / blockSize * blockSize}
		}
	}
	return nil
}

// extend returns the pieces to fetch now, the nearest first.
func (s *stride) extend(size int64, room Room) (wants []Want) {
	for _, step := range s.stream.extend(s.window(s.want(), room), s.end(size), s.unit) {
		if !s.dense {
			step.Request = s.unit
		}
		length := max(step.Request/s.unit, 1) * s.unit
		for at := step.From; at < step.To; at += length {
			w := step
			w.Span, w.piece = s.piece(at, min(at+length, step.To)), Span{at, at + length}
			w.To = min(w.To, size)
			w.MustStore, w.Partial = true, !s.dense || s.step > 0
			wants = append(wants, w)
		}
	}
	return wants
}
