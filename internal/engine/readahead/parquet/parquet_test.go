package parquet_test

import (
	"bytes"
	"reflect"
	"testing"

	"github.com/tiercache/tiercache/internal/engine/readahead/parquet"
	kit "github.com/tiercache/tiercache/internal/testkit"
)

func TestLayout(t *testing.T) {
	l, err := parquet.Parse(kit.ParquetFooter(2, 3, 100), 604)
	kit.Check(t, err)
	second := parquet.Chunk{From: 104, To: 204, Group: 0, Column: 1}
	for _, c := range []struct {
		from, to int64
		want     []parquet.Chunk
	}{{0, 4, nil}, {104, 105, []parquet.Chunk{second}}, {100, 210, []parquet.Chunk{second}}, {604, 700, nil}} {
		if got := l.Wanted(c.from, c.to); !reflect.DeepEqual(got, c.want) {
			t.Errorf("a read from %d to %d wants %v", c.from, c.to, got)
		}
	}
	next, _ := l.Next(second)
	if _, more := l.Next(next); next != (parquet.Chunk{From: 404, To: 504, Group: 1, Column: 1}) || more {
		t.Errorf("next is %v, and after that %v", next, more)
	}
}

func TestBadFooters(t *testing.T) {
	good := kit.ParquetFooter(2, 3, 100)
	for name, footer := range map[string][]byte{
		"cut short":      good[:len(good)/2],
		"past the end":   kit.ParquetFooter(2, 3, 101),
		"nested deeply":  bytes.Repeat([]byte{0x1c}, 1<<20),
		"a list too big": {0x19, 0xf1, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0x7f},
		"too many":       kit.ParquetFooter(parquet.MaxChunks/2+1, 2, 0),
	} {
		if _, err := parquet.Parse(footer, 604); err == nil {
			t.Errorf("a footer that is %s was taken", name)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(kit.ParquetFooter(2, 3, 100))
	f.Fuzz(func(t *testing.T, footer []byte) {
		const end = 1000
		l, _ := parquet.Parse(footer, end)
		for _, c := range l.Wanted(0, end) {
			if next, _ := l.Next(c); min(c.From, next.From) < 0 || max(c.To, next.To) > end || c.To < c.From || next.To < next.From {
				t.Errorf("chunks %v and %v", c, next)
			}
		}
	})
}
