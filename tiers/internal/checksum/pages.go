package checksum

import (
	"encoding/binary"
	"hash/crc32"
	"slices"
	"sync/atomic"
)

const (
	// PageSize is how many bytes a page sum covers.
	PageSize = 4 << 10

	sumSize      = 4
	pagesInChunk = ChunkSize / PageSize
	chunkSumsLen = pagesInChunk * sumSize
	// A PageSums has room for those of 4 GiB of data, in 4.5 MiB, which it takes a segment at a time.
	segments, segmentLen = 2048, 64
)

// A page sum is the running checksum of a chunk at the end of one of its pages. So the pass that takes a
// chunk's checksum gives its page sums too, and with those any run of its pages can be checked without the others.

// SumsLen returns the size of the page sums of n bytes.
func SumsLen(n int64) int64 { return (n + PageSize - 1) / PageSize * sumSize }

// AppendPages appends the page sums of data, which starts at the start of a chunk.
func AppendPages(sums, data []byte) []byte {
	for chunk := range slices.Chunk(data, ChunkSize) {
		var sum uint32
		for page := range slices.Chunk(chunk, PageSize) {
			sum = crc32.Update(sum, castagnoli, page)
			sums = binary.LittleEndian.AppendUint32(sums, sum)
		}
	}
	return sums
}

// OfChunks returns the checksums of the chunks that have those page sums.
func OfChunks(sums []byte) []uint32 {
	values := make([]uint32, 0, (len(sums)-1)/chunkSumsLen+1)
	for chunk := range slices.Chunk(sums, chunkSumsLen) {
		values = append(values, binary.LittleEndian.Uint32(chunk[len(chunk)-sumSize:]))
	}
	return values
}

// MatchPages reports whether data, which is whole pages, is right. It lies skip bytes after the start of the chunk with which sums begin.
func MatchPages(sums, data []byte, skip int) bool {
	for len(data) > 0 {
		var before uint32
		if skip%ChunkSize > 0 {
			before = binary.LittleEndian.Uint32(sums[SumsLen(int64(skip))-sumSize:])
		}
		n := min(len(data), ChunkSize-skip%ChunkSize)
		if crc32.Update(before, castagnoli, data[:n]) != binary.LittleEndian.Uint32(sums[SumsLen(int64(skip+n))-sumSize:]) {
			return false
		}
		data, skip = data[n:], skip+n
	}
	return true
}

// A Place is the start of a chunk in a file. No other file ever has that file's number.
type Place struct {
	File uint64
	Off  int64
}

// Mask scrambles the page sums of the data at that place, or unscrambles them. Sums that are kept masked vouch for their pages by
// themselves: one that is stale, torn, zeroed or another page's fails as a wrong byte would. So they may be kept anywhere, and lost at any time.
func (at Place) Mask(sums []byte) {
	for i := 0; i < len(sums); i += sumSize {
		x := (at.File*golden>>29 ^ at.File + uint64(at.Off/PageSize) + uint64(i/sumSize)) * golden
		binary.LittleEndian.PutUint32(sums[i:], binary.LittleEndian.Uint32(sums[i:])^uint32((x^x>>32)*golden>>32))
	}
}

const golden = 0x9e3779b97f4a7c15

// PageSums remembers those that were used lately. It takes no lock, since it keeps them
// masked. The zero value is ready for use.
type PageSums [segments]atomic.Pointer[[segmentLen]chunkSums]

type chunkSums struct {
	tag  atomic.Uint32 // says whose they are
	sums [pagesInChunk]atomic.Uint32
}

// slot lays a file's chunks side by side, so that they do not displace each other.
func (ps *PageSums) slot(at Place) (_ *chunkSums, tag uint32) {
	n := at.File*golden>>16 + uint64(at.Off/ChunkSize)
	segment := &ps[n/segmentLen%segments]
	if segment.Load() == nil {
		segment.CompareAndSwap(nil, new([segmentLen]chunkSums))
	}
	return &segment.Load()[n%segmentLen], uint32(n/segmentLen/segments) | 1<<31
}

// Put remembers sums, which are those of whole chunks from that place on.
func (ps *PageSums) Put(sums []byte, at Place) {
	for chunk := range slices.Chunk(sums, chunkSumsLen) {
		var masked [chunkSumsLen]byte
		at.Mask(masked[:copy(masked[:], chunk)])
		slot, tag := ps.slot(at)
		for i := range slot.sums {
			slot.sums[i].Store(binary.LittleEndian.Uint32(masked[i*sumSize:]))
		}
		slot.tag.Store(tag)
		at.Off += ChunkSize
	}
}

// Get fills sums with those from that place on, and reports whether it had them all.
func (ps *PageSums) Get(sums []byte, at Place) bool {
	for chunk := range slices.Chunk(sums, chunkSumsLen) {
		slot, tag := ps.slot(at)
		if slot.tag.Load() != tag {
			return false
		}
		for i := range len(chunk) / sumSize {
			binary.LittleEndian.PutUint32(chunk[i*sumSize:], slot.sums[i].Load())
		}
		at.Mask(chunk)
		at.Off += ChunkSize
	}
	return true
}
