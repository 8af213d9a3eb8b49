package source

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"math/bits"
	"path"
	"regexp"
	"slices"
	"strconv"

	"github.com/twmb/murmur3"
)

const (
	sectorSize    = 512
	subSectorSize = 16
)

// A File is content that follows from a name.
//
// With h0 the 128-bit x64 MurmurHash3 of the name, each 16 bytes are the hash of
// their 512-byte sector's number and h0, seeded with their own number in that
// sector. All numbers and halves are little-endian.
type File struct {
	Size int64
	h0   [2]uint64
}

var keySyntax = regexp.MustCompile(`(?s)^(.+)_(\d{1,18})_\d+$`)

// Key returns the key at which a source serves the file at path with that size.
func Key(path string, size int64) string { return fmt.Sprintf("%s_%d_0", path, size) }

// Parse returns the file at a key that ends in NAME_SIZE_NUMBER. The number only
// makes another key for the same content.
func Parse(key string) (f File, ok bool) {
	m := keySyntax.FindStringSubmatch(path.Base(key))
	if m == nil {
		return f, false
	}
	f.Size, _ = strconv.ParseInt(m[2], 10, 64)
	f.h0[0], f.h0[1] = murmur3.StringSum128(m[1])
	return f, true
}

// ETag returns the file's, with its quotes.
func (f File) ETag() string { return fmt.Sprintf(`"%x-%x"`, f.h0[0], f.Size) }

// ReadAt implements [io.ReaderAt].
func (f File) ReadAt(p []byte, off int64) (n int, err error) {
	if int64(len(p)) > f.Size-off {
		p, err = p[:max(f.Size-off, 0)], io.EOF
	}
	for n < len(p) {
		at := uint64(off) + uint64(n)
		if at%sectorSize == 0 && len(p)-n >= sectorSize {
			f.fill((*[sectorSize]byte)(p[n:]), at/sectorSize)
			n += sectorSize
			continue
		}
		var ragged [sectorSize]byte
		f.fill(&ragged, at/sectorSize)
		n += copy(p[n:], ragged[at%sectorSize:])
	}
	return n, err
}

// fill computes one sector. Its 32 hashes differ only in their seed, so the
// input is scrambled once for all of them. With a library call for each, the
// source was slower than the caches that it is there to measure.
func (f File) fill(sector *[sectorSize]byte, number uint64) {
	const c1, c2, inputSize = 0x87c37b91114253d5, 0x4cf5ad432745937f, 24
	k1 := bits.RotateLeft64(number*c1, 31) * c2
	k2 := bits.RotateLeft64(f.h0[0]*c2, 33) * c1
	tail := bits.RotateLeft64(f.h0[1]*c1, 31)*c2 ^ inputSize
	for seed := range uint64(sectorSize / subSectorSize) {
		h1 := (bits.RotateLeft64(seed^k1, 27)+seed)*5 + 0x52dce729
		h2 := (bits.RotateLeft64(seed^k2, 31)+h1)*5 + 0x38495ab5
		h2 ^= inputSize
		h1 = (h1 ^ tail) + h2
		h1, h2 = avalanche(h1), avalanche(h1+h2)
		binary.LittleEndian.PutUint64(sector[seed*subSectorSize:], h1+h2)
		binary.LittleEndian.PutUint64(sector[seed*subSectorSize+8:], h1+2*h2)
	}
}

func avalanche(h uint64) uint64 {
	h = (h ^ h>>33) * 0xff51afd7ed558ccd
	h = (h ^ h>>33) * 0xc4ceb9fe1a85ec53
	return h ^ h>>33
}

// Check calls wrong with the offset of each byte of p, read from off, that is not the file's.
func (f File) Check(p []byte, off int64, wrong func(off int64)) {
	var buf [8 << 10]byte
	for got := range slices.Chunk(p, len(buf)) {
		n, _ := f.ReadAt(buf[:len(got)], off)
		if !bytes.Equal(got, buf[:n]) {
			for i := range got {
				if i >= n || got[i] != buf[i] {
					wrong(off + int64(i))
				}
			}
		}
		off += int64(len(got))
	}
}
