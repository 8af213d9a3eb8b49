package workingset

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"reflect"
	"testing"
	"time"

	"github.com/tiercache/tiercache/internal/codec"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
)

// sample has a random half of the blocks of each file, with random heats.
func sample(files, blocks int) *Manifest {
	random := rand.New(rand.NewPCG(1, 1))
	m := &Manifest{ID: ID{Generation: 7}, Created: time.Unix(1e9, 5).UTC(), Metadata: []byte("m"), BlockSize: 1 << 18}
	for i := range files {
		f := File{Object: remote.Object{Key: fmt.Sprintf("_%06d.cfs", i), Size: 1 << 40, ETag: `"e"`, ModTime: m.Created}}
		for index := uint32(0); len(f.Blocks) < blocks; index++ {
			if random.IntN(2) == 0 {
				f.Blocks = append(f.Blocks, Block{index, uint8(random.IntN(16)), uint8(random.IntN(8)), random.IntN(2) == 0})
			}
		}
		m.Files = append(m.Files, f)
	}
	return m
}

func TestManifestOfAMillionBlocksIsCompact(t *testing.T) {
	m := sample(1000, 1000)
	data, err := m.Encode()
	if err != nil || len(data) > 1_600_000 {
		t.Errorf("%d bytes, %v", len(data), err)
	}
	t.Logf("%d bytes", len(data))
	if got, err := DecodeManifest(data); err != nil || !reflect.DeepEqual(got, m) {
		t.Errorf("it did not come back as it was: %v", err)
	}
}

func pack(records []byte) []byte {
	out := bytes.NewBufferString(codec.Manifest.Line())
	zw, _ := gzip.NewWriterLevel(out, gzip.BestSpeed)
	_, _ = zw.Write(records)
	_ = zw.Close()
	return out.Bytes()
}

func TestManifestIsParsedWithLimits(t *testing.T) {
	for what, change := range map[string]func(*Manifest){
		"a name that climbs":   func(m *Manifest) { m.Files[0].Key = "../x" },
		"a repeated name":      func(m *Manifest) { m.Files[1].Key = m.Files[0].Key },
		"a block past the end": func(m *Manifest) { m.Files[0].Size = 1 },
		"no block size":        func(m *Manifest) { m.BlockSize = 0 },
		"too much metadata":    func(m *Manifest) { m.Metadata = make([]byte, MaxMetadata+1) },
	} {
		m := sample(2, 5)
		change(m)
		data, _ := m.Encode()
		if _, err := DecodeManifest(data); !errors.Is(err, tiers.ErrCorrupt) {
			t.Errorf("%s gave the error %v", what, err)
		}
	}
}

func FuzzManifest(f *testing.F) {
	data, _ := sample(2, 5).Encode()
	zr, _ := gzip.NewReader(bytes.NewReader(data[len(codec.Manifest.Line()):]))
	records, _ := io.ReadAll(zr)
	f.Add(records)
	f.Fuzz(func(t *testing.T, records []byte) {
		_, _ = DecodeManifest(records)
		m, err := DecodeManifest(pack(records))
		if err != nil {
			return
		}
		data, _ := m.Encode()
		if again, err := DecodeManifest(data); err != nil || !reflect.DeepEqual(again, m) {
			t.Errorf("%+v came back as %+v, %v", m, again, err)
		}
	})
}
