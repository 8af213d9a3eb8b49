package source

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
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

// ReadAt implements [io.ReaderAt].
func (f File) ReadAt(p []byte, off int64) (n int, err error) {
	if int64(len(p)) > f.Size-off {
		p, err = p[:max(f.Size-off, 0)], io.EOF
	}
	var in [24]byte
	var out [subSectorSize]byte
	binary.LittleEndian.PutUint64(in[8:], f.h0[0])
	binary.LittleEndian.PutUint64(in[16:], f.h0[1])
	for n < len(p) {
		at := uint64(off) + uint64(n)
		binary.LittleEndian.PutUint64(in[:], at/sectorSize)
		seed := at % sectorSize / subSectorSize
		h1, h2 := murmur3.SeedSum128(seed, seed, in[:])
		if at%subSectorSize == 0 && len(p)-n >= subSectorSize {
			binary.LittleEndian.PutUint64(p[n:], h1)
			binary.LittleEndian.PutUint64(p[n+8:], h2)
			n += subSectorSize
			continue
		}
		binary.LittleEndian.PutUint64(out[:], h1)
		binary.LittleEndian.PutUint64(out[8:], h2)
		n += copy(p[n:], out[at%subSectorSize:])
	}
	return n, err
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
