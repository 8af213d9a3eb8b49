package tiers

import (
	"github.com/tiercache/tiercache/internal/codec"
	"github.com/tiercache/tiercache/tiers/internal/checksum"
)

// Forge returns the records of a file like model, which has one cached block, but with
// every step-th of its blocks cached, and the id of its local file, the nth after model's.
func Forge(model []Record, name Name, n, step int64) (records []Record, id uint64) {
	file, _ := decodeFile(name.Key, model[0].Data)
	saved, _ := new(leafDecoder).decode(model[1].Data)
	b, count := saved[0], (file.obj.Size+file.blockSize-1)/file.blockSize
	b.file, b.inMemory = b.file+uint64(n), false
	records = []Record{{Name: name, Data: model[0].Data}}
	for b.index = 0; b.index < count; {
		var blocks []savedBlock
		li := b.index / leafBlocks
		for ; b.index < count && b.index/leafBlocks == li; b.index += step {
			blocks = append(blocks, b)
		}
		var w codec.Writer
		encodeLeaf(&w, blocks)
		records = append(records, Record{name, uint32(li) + 1, w})
	}
	return records, b.file
}

// ForgetPageSums drops those that are in memory.
func (t *Table) ForgetPageSums() { t.pageSums = new(checksum.PageSums) }
