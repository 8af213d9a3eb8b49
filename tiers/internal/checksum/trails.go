package checksum

import (
	"hash/crc32"
	"sync"
	"sync/atomic"
)

const (
	// sumPage is the unit of a read that is checked against a trail.
	sumPage      = 4 << 10
	pagesInChunk = ChunkSize / sumPage
	// Trails has room for 4 GiB of data, in 5 MiB, which it takes a segment at a time.
	shelves, segmentLen = 256, 512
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

// Trails keeps those of the chunks that were lately read in part. Keeping one
// for every chunk would triple the heap that checksums take. The zero value is ready for use.
//
// A trail is known by the chunk's checksum, in which it ends.
type Trails [shelves]atomic.Pointer[[segmentLen]trailSlot]

type trailSlot struct {
	mu    sync.Mutex
	trail trail
}

// slot lays a file's chunks side by side, so that they do not displace each other.
func (ts *Trails) slot(c Chunk) *trailSlot {
	i := (c.File*0x9e3779b97f4a7c15>>40 + uint64(c.Offset/ChunkSize)) % (shelves * segmentLen)
	segment := &ts[i/segmentLen]
	if segment.Load() == nil {
		segment.CompareAndSwap(nil, new([segmentLen]trailSlot))
	}
	return &segment.Load()[i%segmentLen]
}

func (s *trailSlot) get() trail {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.trail
}

func (s *trailSlot) put(t trail) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.trail = t
}

// A Chunk is one chunk of a file that never changes.
type Chunk struct {
	// File tells the file from others.
	File   uint64
	Offset int64
	Length int
	Sum    uint32
}

// A Source fills p from an offset of a file.
type Source interface {
	Fill(p []byte, off int64) error
}

var chunkPool = sync.Pool{New: func() any { return new([ChunkSize]byte) }}

// ReadPart fills p with checked bytes of c, from skip on. It reads all of c unless it has its trail.
func (ts *Trails) ReadPart(src Source, p []byte, c Chunk, skip int) error {
	buf := chunkPool.Get().(*[ChunkSize]byte)
	defer chunkPool.Put(buf)
	chunk, slot := buf[:c.Length], ts.slot(c)

	if t := slot.get(); t.sum() == c.Sum {
		from := skip - skip%sumPage
		pages := chunk[from:min((skip+len(p)+sumPage-1)/sumPage*sumPage, len(chunk))]
		if len(pages) == len(p) {
			pages = p
		}
		if err := src.Fill(pages, c.Offset+int64(from)); err != nil {
			return err
		}
		if t.matches(from/sumPage, pages) { // if not, the trail may be another chunk's
			copy(p, pages[skip-from:])
			return nil
		}
	}
	if err := src.Fill(chunk, c.Offset); err != nil {
		return err
	}
	t := trailOf(chunk)
	if t.sum() != c.Sum {
		return CorruptAt(c.Offset)
	}
	slot.put(t)
	copy(p, chunk[skip:])
	return nil
}
