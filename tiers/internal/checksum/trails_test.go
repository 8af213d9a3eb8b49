package checksum_test

import (
	"bytes"
	"errors"
	"testing"

	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/tiers/internal/checksum"
)

type source struct {
	data []byte
	read int
}

func (s *source) Fill(p []byte, off int64) error {
	s.read += copy(p, s.data[off:])
	return nil
}

func TestASecondSmallReadChecksOnlyItsPages(t *testing.T) {
	src, trails, p := &source{data: kit.Data(1, 30_000)}, new(checksum.Trails), make([]byte, 100)
	c := checksum.Chunk{File: 1, Length: len(src.data), Sum: checksum.Append(nil, src.data)[0]}
	for _, step := range []struct{ skip, read int }{{0, 30_000}, {4096, 4096}, {8190, 8192}, {29_900, 30_000 - 7*4096}} {
		src.read = 0
		kit.Check(t, trails.ReadPart(src, p, c, step.skip))
		if src.read != step.read || !bytes.Equal(p, src.data[step.skip:][:100]) {
			t.Errorf("from %d, %d bytes were read, want %d", step.skip, src.read, step.read)
		}
	}
	src.data[5000]++
	for _, c.File = range []uint64{1, 2} { // with a trail, and without
		if err := trails.ReadPart(src, p, c, 4096); !errors.Is(err, checksum.ErrCorrupt) {
			t.Errorf("a rotten page gave %v", err)
		}
	}
}
