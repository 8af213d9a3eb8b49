// Package checksum vouches for bytes with a CRC-32C of each chunk.
package checksum

import (
	"errors"
	"fmt"
	"hash/crc32"
	"slices"
)

// ChunkSize is how many bytes one checksum covers.
const ChunkSize = 32 << 10

// ErrCorrupt means that bytes contradict their checksum.
var ErrCorrupt = errors.New("data does not match its checksum")

// CorruptAt returns [ErrCorrupt] for the chunk at off.
func CorruptAt(off int64) error { return fmt.Errorf("%w at byte %d", ErrCorrupt, off) }

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Count returns how many checksums n bytes have.
func Count(n int64) int64 { return (n + ChunkSize - 1) / ChunkSize }

// Append appends the checksums of data, which starts at the start of a chunk.
func Append(sums []uint32, data []byte) []uint32 {
	for chunk := range slices.Chunk(data, ChunkSize) {
		sums = append(sums, crc32.Checksum(chunk, castagnoli))
	}
	return sums
}

// Verify compares data with the first of sums. Its error says where in the file,
// of which data is the part from off, they differ.
func Verify(sums []uint32, data []byte, off int64) error {
	for chunk := range slices.Chunk(data, ChunkSize) {
		if crc32.Checksum(chunk, castagnoli) != sums[0] {
			return CorruptAt(off)
		}
		sums, off = sums[1:], off+ChunkSize
	}
	return nil
}
