package tiers

import (
	"hash/crc32"
	"sync"
)

const (
	// sumPage is the unit of a read that is checked against a trail.
	sumPage      = 4 << 10
	pagesInChunk = ChunkSize / sumPage
	trailBits    = 15 // 1 GiB of data, in 1.75 MiB
)

// A trail is the running checksum of a chunk at the end of each of its pages.
// It falls out of checking the chunk, and from then on any run of its pages can
// be checked without reading the others.
type trail [pagesInChunk]uint32

// trailOf repeats the last sum for the pages that a short chunk lacks.
func trailOf(chunk []byte) (t trail) {
	var sum uint32
	for i := range t {
		n := min(len(chunk), sumPage)
		sum, chunk = crc32.Update(sum, castagnoli, chunk[:n]), chunk[n:]
		t[i] = sum
	}
	return t
}

// sum returns the checksum of the whole chunk.
func (t *trail) sum() uint32 { return t[pagesInChunk-1] }

// matches reports whether pages, which begin with page first, are those of the chunk.
func (t *trail) matches(first int, pages []byte) bool {
	var before uint32
	if first > 0 {
		before = t[first-1]
	}
	return crc32.Update(before, castagnoli, pages) == t[first+(len(pages)-1)/sumPage]
}

// trails keeps those of the chunks that were lately read in part. Keeping one
// for every chunk would triple the table's heap.
type trails [1 << trailBits]trailSlot

type trailSlot struct {
	mu    sync.Mutex
	of    chunkID
	trail trail
}

type chunkID struct {
	entry  uint64 // ids start at 1
	offset int64
}

// slot lays a file's chunks side by side, so that they do not displace each other.
func (ts *trails) slot(c chunkID) *trailSlot {
	return &ts[(c.entry*0x9e3779b97f4a7c15>>(64-trailBits)+uint64(c.offset/ChunkSize))%uint64(len(ts))]
}

func (ts *trails) get(c chunkID) (t trail, ok bool) {
	s := ts.slot(c)
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.trail, s.of == c
}

func (ts *trails) put(c chunkID, t trail) {
	s := ts.slot(c)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.of, s.trail = c, t
}
