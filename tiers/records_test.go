package tiers

import (
	"reflect"
	"testing"
	"time"

	"github.com/tiercache/tiercache/internal/codec"
)

func FuzzIndexRecords(f *testing.F) {
	var file, leaf codec.Writer
	(&savedFile{shard: "s", marks: Marks{Healed: []int64{4}}, policy: []byte{1}}).encode(&file)
	encodeLeaf(&leaf, []savedBlock{{index: 3, sums: []uint32{1, 2}, file: 9, read: time.Unix(5, 0)}})
	f.Add([]byte(file))
	f.Add([]byte(leaf))
	f.Fuzz(func(t *testing.T, data []byte) {
		var w codec.Writer
		if file, err := decodeFile("", data); err == nil {
			file.encode(&w)
			if again, err := decodeFile("", w); err != nil || !reflect.DeepEqual(again, file) {
				t.Errorf("%+v came back as %+v, %v", file, again, err)
			}
		}
		if blocks, err := new(leafDecoder).decode(data); err == nil {
			w = nil
			encodeLeaf(&w, blocks)
			if again, err := new(leafDecoder).decode(w); err != nil || len(again) != len(blocks) {
				t.Errorf("%+v came back as %+v, %v", blocks, again, err)
			}
		}
	})
}
