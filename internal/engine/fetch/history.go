package fetch

import (
	"sync"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/tiercache/tiercache/internal/engine/readahead"
	"github.com/tiercache/tiercache/internal/engine/readahead/parquet"
)

const (
	// maxHistories bounds the memory for read-ahead. A file that loses its history only has to prove its pattern again.
	maxHistories = 4096
	// A history lapses when it has been unused for so many sweeps. Its version may have gone.
	historySweeps = 300
	// The Parquet layouts in memory have at most maxKnownChunks together, at 28 bytes each.
	maxKnownChunks = 4 * parquet.MaxChunks
)

// A history is what read-ahead has seen of one version.
type history struct {
	mu sync.Mutex
	readahead.History
	footerAsked bool

	// Guarded by histories.mu.
	used   int // histories.sweeps, then
	chunks int // of its layout
}

// histories has those of the files that were read last.
type histories struct {
	mu             sync.Mutex
	files          *simplelru.LRU[uint64, *history] // by entry id
	sweeps, chunks int
}

func (t *histories) init() {
	t.files, _ = simplelru.NewLRU(maxHistories, func(_ uint64, h *history) { t.chunks -= h.chunks })
}

func (t *histories) of(id uint64, size, blockSize int64) *history {
	t.mu.Lock()
	defer t.mu.Unlock()
	h, ok := t.files.Get(id)
	if !ok {
		h = &history{History: readahead.NewHistory(size, blockSize)}
		t.files.Add(id, h)
	}
	h.used = t.sweeps
	return h
}

// charge counts the layout that h has been given, and drops the oldest histories if those take too much.
func (t *histories) charge(id uint64, h *history, chunks int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if now, _ := t.files.Peek(id); now == h {
		h.chunks, t.chunks = chunks, t.chunks+chunks
	}
	for t.chunks > maxKnownChunks {
		t.files.RemoveOldest()
	}
}

func (t *histories) sweep() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.sweeps++
	for {
		_, h, ok := t.files.GetOldest()
		if !ok || t.sweeps-h.used <= historySweeps {
			return
		}
		t.files.RemoveOldest()
	}
}
