package checksum

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	kit "github.com/tiercache/tiercache/internal/testkit"
)

func TestFileGivesWhatWasWrittenOrAnError(t *testing.T) {
	const span = 6 * ChunkSize
	source := kit.Data(1, span)
	for seed := range uint64(200) {
		random, path := rand.New(rand.NewPCG(seed, 0)), filepath.Join(t.TempDir(), "f")
		file, err := os.Create(path)
		kit.Check(t, err)
		s, want := NewFile(file, 0), []byte{}
		for range 1 + random.IntN(10) {
			off, p := random.IntN(span), source[random.IntN(span-1):]
			p = p[:min(len(p), 1+random.IntN(1<<random.IntN(18)))]
			want = append(want, make([]byte, max(off+len(p)-len(want), 0))...)
			copy(want[off:], p)
			_, err := s.WriteAt(p, int64(off))
			kit.Check(t, err)
		}
		from := random.IntN(len(want))
		if got, err := io.ReadAll(io.NewSectionReader(s, int64(from), 2*span)); err != nil || !bytes.Equal(got, want[from:]) {
			t.Fatalf("seed %d: read %d bytes of %d, error %v", seed, len(got), len(want)-from, err)
		}

		// A write beside the damage must not launder it.
		at := random.IntN(len(want))
		_, err = file.WriteAt([]byte{^want[at]}, int64(at))
		kit.Check(t, err)
		_, _ = s.WriteAt([]byte("x"), int64(at^1))
		if _, err := s.ReadAt(make([]byte, 1), int64(at)); !errors.Is(err, ErrCorrupt) {
			t.Fatalf("seed %d: reading damaged byte %d gave %v", seed, at, err)
		}
		kit.Check(t, file.Close())
	}
}
