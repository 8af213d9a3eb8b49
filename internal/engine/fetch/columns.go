package fetch

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/tiercache/tiercache/admission"
	"github.com/tiercache/tiercache/internal/engine/fetch/parquet"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/tiers"
)

const (
	// The layouts in memory have at most maxKnownChunks together, at 28 bytes each.
	maxKnownChunks = 4 * parquet.MaxChunks
	// maxFooterLoads bounds the memory of the footers that are being read.
	maxFooterLoads = 8
	// chunkRequest is the size of the parallel requests for a column chunk.
	chunkRequest = 1 << 20
)

// A footer is what is known of a file that a rule calls Parquet.
type footer struct {
	layout  *parquet.Layout // nil while it is loading, or if it could not be read
	loading bool
	early   []span // the reads that came meanwhile
	cursors map[int32]cursor
}

// A cursor is how far a column has been fetched.
type cursor struct {
	group       int32
	here, there int64 // in that group, and in the next
	skipping    bool  // its reader came here past a group, so the next may be left out too
}

type footers struct {
	loads chan struct{}

	mu     sync.Mutex                      // also guards each footer
	files  *simplelru.LRU[uint64, *footer] // by entry id
	chunks int
}

func (t *footers) init() {
	t.loads = make(chan struct{}, maxFooterLoads)
	t.files, _ = simplelru.NewLRU(maxHistories, func(_ uint64, ft *footer) { t.chunks -= ft.layout.Len() })
}

// followColumns fetches what a reader of Parquet will want after read. It reports
// whether the file is taken for that; its layout may be yet to come.
func (h *File) followColumns(read span) (_ *parquet.Layout, columnar bool) {
	cfg, t := h.f.admission.Config(), &h.f.footers
	if h.sequential || !slices.ContainsFunc(cfg.Rules, func(r policies.Rule) bool { return r.Prefetch.Format != "" }) ||
		admission.Treat(cfg, h.entry.Name().String()).Prefetch.Format != "parquet" {
		return nil, false
	}
	t.mu.Lock()
	ft, known := t.files.Get(h.entry.ID())
	if !known {
		ft = &footer{loading: true, cursors: map[int32]cursor{}}
		t.files.Add(h.entry.ID(), ft)
	}
	if ft.loading {
		ft.early = pushFront(ft.early, read)
	}
	layout, loading := ft.layout, ft.loading
	if t.mu.Unlock(); !known {
		h.goLoadFooter(ft)
	}
	h.fetchChunks(ft, read)
	return layout, layout != nil || loading
}

func (h *File) goLoadFooter(ft *footer) {
	f, t := h.f, &h.f.footers
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.mu.closed || !h.entry.Reopen() {
		return
	}
	own := &File{entry: h.entry, counters: h.counters, intent: h.intent, scan: h.scan, random: true, origin: h.origin, f: f}
	f.mu.pending++
	f.requests.Go(func() {
		defer f.lessPending()
		defer own.Close()
		t.loads <- struct{}{}
		layout, readErr := own.readFooter(f.ctx)
		<-t.loads
		t.mu.Lock()
		early := ft.early
		ft.loading, ft.early = false, nil
		if now, _ := t.files.Peek(own.entry.ID()); now == ft && readErr != nil {
			t.files.Remove(own.entry.ID()) // the next read tries again
		} else if now == ft {
			for ft.layout, t.chunks = layout, t.chunks+layout.Len(); t.chunks > maxKnownChunks; {
				t.files.RemoveOldest()
			}
		}
		t.mu.Unlock()
		for _, read := range slices.Backward(early) {
			own.fetchChunks(ft, read)
		}
	})
}

// readFooter returns nil for a file that has none that can be understood, or that would not be cached.
func (h *File) readFooter(ctx context.Context) (*parquet.Layout, error) {
	verdict, err := h.admit()
	if err = cmp.Or(err, verdict.Refusal, verdict.NoPrefetch); errors.Is(err, admission.ErrPaused) {
		return nil, err
	} else if err != nil {
		return nil, nil
	}
	r, end := reader{File: h, ctx: ctx}, h.size()-parquet.TrailerSize
	defer r.release()
	var trailer [parquet.TrailerSize]byte
	if _, err := r.read(trailer[:], end); err != nil {
		return nil, err
	}
	var layout *parquet.Layout
	n, err := parquet.FooterSize(trailer, h.size())
	if err == nil {
		data := make([]byte, n)
		if _, err := r.read(data, end-n); err != nil {
			return nil, err
		}
		layout, err = parquet.Parse(data, end-n)
	}
	if err != nil {
		h.f.log.Debug("a file is read ahead as any other", "file", h.entry.Name().String(), "error", err)
	}
	return layout, nil
}

// fetchChunks fetches the rest of the chunks that read is for, and their columns in the next row group.
func (h *File) fetchChunks(ft *footer, read span) {
	t := &h.f.footers
	var wanted []span
	t.mu.Lock()
	for _, c := range ft.layout.Wanted(read.from, read.to) {
		cur, known := ft.cursors[c.Column]
		if !known || cur.group != c.Group {
			cur = cursor{group: c.Group, skipping: known && c.Group > cur.group+1}
		}
		// What is left of the window after this chunk goes to the next.
		from := min(max(read.to, c.From), c.To)
		window := h.window(&stream{limit: maxWindow, pos: from, ahead: cur.here, wasted: h.entry.Status().Wasted}, maxWindow)
		step := func(reached *int64, from, end int64) {
			to := min(from+window, end)
			window -= max(to-from, 0)
			if from = max(from, *reached); to > from && (to == end || to-from >= chunkRequest) {
				wanted, *reached = append(wanted, span{from, to}), to
			}
		}
		step(&cur.here, from, c.To)
		if next, ok := ft.layout.Next(c); ok && !cur.skipping {
			step(&cur.there, next.From, next.To)
		}
		ft.cursors[c.Column] = cur
	}
	t.mu.Unlock()
	for _, s := range wanted {
		h.launchAhead(s, purpose{arrival: tiers.Arrival{Unread: true, Stream: true}, maxRequest: chunkRequest, mustStore: true}, true)
	}
}
