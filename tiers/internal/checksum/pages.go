package checksum

import (
	"encoding/binary"
	"hash/crc32"
	"slices"
	"sync/atomic"
)

const (
	// PageSize is how many bytes a page sum covers, and SumSize how many it takes.
	PageSize, SumSize = 4 << 10, 4

	pagesInChunk = ChunkSize / PageSize
	// A PageSums has room for those of 4 GiB of data, in 4.5 MiB, which it takes a segment at a time.
	segments, segmentLen = 256, 512
)

// A Place is the start of a page in a local file.
//
// A page sum is the CRC-32C of a page, seeded with its place. Since a file's id is never used again, the
// sum vouches for the page by itself: one that is stale, torn, zeroed or another page's fails like a wrong byte.
// So page sums may be kept anywhere, and lost at any time.
type Place struct {
	File uint64
	Off  int64
}

func (at Place) plus(n int) Place { return Place{at.File, at.Off + int64(n)} }

func (at Place) sum(page []byte) uint32 {
	const golden = 0x9e3779b97f4a7c15
	return crc32.Update(uint32((at.File*golden>>32^at.File)*golden>>32)+uint32(at.Off/PageSize), castagnoli, page)
}

// SumsLen returns the size of the page sums of n bytes.
func SumsLen(n int64) int64 { return (n + PageSize - 1) / PageSize * SumSize }

// AppendPages appends the page sums of data, which lies at that place.
func AppendPages(sums, data []byte, at Place) []byte {
	for page := range slices.Chunk(data, PageSize) {
		sums, at = binary.LittleEndian.AppendUint32(sums, at.sum(page)), at.plus(PageSize)
	}
	return sums
}

// MatchPages reports whether data, which lies at that place, has the first of sums.
func MatchPages(sums, data []byte, at Place) bool {
	for page := range slices.Chunk(data, PageSize) {
		if at.sum(page) != binary.LittleEndian.Uint32(sums) {
			return false
		}
		sums, at = sums[SumSize:], at.plus(PageSize)
	}
	return true
}

// PageSums remembers those that were used lately. It takes no lock, since a wrong sum
// can only fail a page that is right. The zero value is ready for use.
type PageSums [segments]atomic.Pointer[[segmentLen]chunkSums]

type chunkSums struct {
	tag  atomic.Uint32 // says whose they are
	sums [pagesInChunk]atomic.Uint32
}

// slot lays a file's chunks side by side, so that they do not displace each other.
func (ps *PageSums) slot(at Place) (_ *chunkSums, tag uint32) {
	n := at.File*0x9e3779b97f4a7c15>>16 + uint64(at.Off/ChunkSize)
	segment := &ps[n/segmentLen%segments]
	if segment.Load() == nil {
		segment.CompareAndSwap(nil, new([segmentLen]chunkSums))
	}
	return &segment.Load()[n%segmentLen], uint32(n/segmentLen/segments) | 1<<31
}

// Put remembers sums, which are those of whole chunks from that place on.
func (ps *PageSums) Put(sums []byte, at Place) {
	for chunk := range slices.Chunk(sums, pagesInChunk*SumSize) {
		slot, tag := ps.slot(at)
		for i := range len(chunk) / SumSize {
			slot.sums[i].Store(binary.LittleEndian.Uint32(chunk[i*SumSize:]))
		}
		slot.tag.Store(tag)
		at = at.plus(ChunkSize)
	}
}

// Append appends the sums of the n bytes from that place on. ok is false unless it has them all.
func (ps *PageSums) Append(sums []byte, n int, at Place) (_ []byte, ok bool) {
	for end := at.Off + int64(n); at.Off < end; at = at.plus(PageSize) {
		slot, tag := ps.slot(at)
		if slot.tag.Load() != tag {
			return sums, false
		}
		sums = binary.LittleEndian.AppendUint32(sums, slot.sums[at.Off/PageSize%pagesInChunk].Load())
	}
	return sums, true
}
