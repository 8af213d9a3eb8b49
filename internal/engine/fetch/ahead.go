package fetch

import (
	"github.com/tiercache/tiercache/internal/engine/readahead"
	"github.com/tiercache/tiercache/tiers"
)

// allowance is the budget that every guess pays: how many bytes may be on their way to
// readers that have not asked for them, or be waiting for those readers in tier2. Most of tier2 thus stays with data that has been read.
func (f *Fetcher) allowance() int64 {
	if quarter := f.table.Space(tiers.Tier2).Capacity / 4; quarter >= f.blockSize {
		return quarter
	}
	return f.budget.Limit() / 2 // nothing is stored, so blocks wait in the buffer
}

// ahead returns how much of the allowance is taken.
func (f *Fetcher) ahead() int64 { return f.table.Space(tiers.Tier2).Ahead + f.prefetching.Load() }

func (h *File) room() readahead.Room {
	f := h.f
	room := readahead.Room{Allowance: f.allowance(), Used: f.ahead(), Most: f.budget.Limit() / 2, Wasted: h.entry.Status().Wasted}
	if h.scan {
		room.Most = min(room.Most, room.Allowance/4) // what a scan reads ahead is all that it displaces
	}
	return room
}

// A forecast is what a file's history expects to be read next. The zero value is nothing.
type forecast struct {
	history *history
	wants   []readahead.Want
}

// observe tells the file's history of the reader's span, the first time it is called.
func (r *reader) observe() forecast {
	f, read, size := r.f, r.span, r.size()
	r.span = span{}
	if read.from == read.to || r.random || size <= f.blockSize {
		return forecast{}
	}
	h, room, columnar := f.histories.of(r.entry.ID(), size, f.blockSize), r.room(), r.isParquet()
	h.mu.Lock()
	defer h.mu.Unlock()
	if columnar && !h.footerAsked {
		h.footerAsked = true
		h.ExpectColumns()
		r.goLoadFooter(h)
	}
	wants, streaming := h.Observe(readahead.Span{From: read.from, To: read.to}, r.sequential, room)
	r.streaming = r.streaming || streaming
	return forecast{h, wants}
}

// announce is observe for a read that needs nothing fetched itself.
func (r *reader) announce() { r.follow(r.observe()) }

// follow starts to fetch what fc wants, as far as it can.
func (h *File) follow(fc forecast) {
	for _, w := range fc.wants {
		if reached := h.launchAhead(w, false); reached < w.To {
			fc.history.mu.Lock()
			w.Retreat(reached)
			fc.history.mu.Unlock()
			return
		}
	}
}

// Hint guesses that bytes [off, off+n) will be read. It starts to fetch them, as far as
// they lie within the file and admission and the allowance let it. It does not wait.
func (h *File) Hint(off, n int64) {
	if off >= 0 && n > 0 && off < h.size() {
		bytes := readahead.Span{From: off, To: off + min(n, h.size()-off)}
		h.launchAhead(readahead.Want{Span: bytes, Request: readahead.MaxRequest, Partial: true, MustStore: true}, false)
	}
}

// launchAhead starts to fetch w, and returns the offset that it got to. asked says that a caller has asked for those bytes.
func (h *File) launchAhead(w readahead.Want, asked bool) int64 {
	blocks := h.f.blocks(span{w.From, w.To})
	next := h.firstMissing(blocks)
	if next == blocks.to {
		return next * h.f.blockSize
	}
	decision, err := h.admit()
	if err == nil && (decision.NoPrefetch == nil || asked) && (decision.Refusal == nil || !w.MustStore) {
		arrival := tiers.Arrival{Unread: true, Stream: true, Far: w.Far, Partial: w.Partial}
		why := purpose{arrival: arrival, maxRequest: min(w.Request, readahead.MaxRequest), mustStore: w.MustStore}
		next, _ = h.launch(span{next, blocks.to}, why, decision, nil)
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
