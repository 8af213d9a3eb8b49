package tiers

import (
	"math"
	"time"

	"github.com/tiercache/tiercache/internal/codec"
	"github.com/tiercache/tiercache/remote"
)

// A Record is a piece of what a table needs to start as warm as it stopped.
// Whoever keeps them keeps the latest for each name and part.
type Record struct {
	Name Name
	// Part is 0 for the record that the file's others depend on.
	Part uint32
	// Data is the table's business. If it is nil, the record is to be deleted.
	Data []byte
}

// A savedFile is part 0 of an entry.
type savedFile struct {
	source    uint32
	shard     string
	obj       remote.Object
	blockSize int64
	marks     Marks
	policy    []byte
}

// A savedBlock is one whose checksums are known. Part n has those of leaf n-1.
type savedBlock struct {
	index int64
	sums  []uint32
	// file is the id of its local file, or 0 if it is not local.
	file             uint64
	disk             uint32
	sparse, inMemory bool
	uses             uint8
	read             time.Time
}

func (f *savedFile) encode(w *codec.Writer) {
	w.Uint32(f.source)
	w.String(f.shard)
	w.Object(f.obj)
	w.Int(f.blockSize)
	w.Time(f.marks.Validated)
	w.Flags(f.marks.Sound, f.marks.Committed, f.marks.Outdated, f.marks.NoHeaders)
	w.Int(int64(len(f.marks.Healed)))
	for _, block := range f.marks.Healed {
		w.Int(block)
	}
	*w = append(*w, f.policy...)
}

func decodeFile(key string, data []byte) (f savedFile, err error) {
	r := codec.NewReader(data)
	f.source, f.shard, f.obj = r.Uint32(), r.String(), r.Object(key)
	f.blockSize, f.marks.Validated = r.Int(1<<30), r.Time()
	r.Flags(&f.marks.Sound, &f.marks.Committed, &f.marks.Outdated, &f.marks.NoHeaders)
	if f.marks.Validated.Unix() == 0 && !f.marks.Committed { // up to format 2, that time stood for Outdated
		f.marks.Outdated = true
	}
	for range r.Count(math.MaxUint32) {
		f.marks.Healed = append(f.marks.Healed, r.Int(math.MaxUint32))
	}
	f.policy = r.Rest()
	return f, r.Close()
}

// maxSavedBlocks bounds the blocks of a record that is read.
const maxSavedBlocks = 64

// encodeLeaf writes a block's file id and time only where they differ from the one before's.
func encodeLeaf(w *codec.Writer, blocks []savedBlock) {
	w.Int(int64(len(blocks)))
	var last savedBlock
	var next int64
	for _, b := range blocks {
		w.Int(b.index - next)
		newFile, newTime := b.file != last.file || b.disk != last.disk, b.read.Unix() != last.read.Unix()
		w.Flags(newFile, newTime, b.sparse, b.inMemory)
		if newFile {
			w.Uint(b.file)
			w.Uint32(b.disk)
		}
		if newTime {
			w.Time(b.read.Truncate(time.Second))
		}
		w.Int(int64(b.uses))
		w.Int(int64(len(b.sums)))
		for _, sum := range b.sums {
			w.Uint32(sum)
		}
		last, next = b, b.index+1
	}
}

// A leafDecoder uses its memory again for each leaf.
type leafDecoder struct {
	blocks []savedBlock
	sums   []uint32
}

func (d *leafDecoder) decode(data []byte) ([]savedBlock, error) {
	r := codec.NewReader(data)
	d.blocks, d.sums = d.blocks[:0], d.sums[:0]
	b := savedBlock{index: -1}
	for range r.Count(maxSavedBlocks) {
		b.index += 1 + r.Int(math.MaxUint32)
		var newFile, newTime bool
		r.Flags(&newFile, &newTime, &b.sparse, &b.inMemory)
		if newFile {
			b.file, b.disk = r.Uint(), r.Uint32()
		}
		if newTime {
			b.read = r.Time()
		}
		b.uses = uint8(r.Int(math.MaxUint8))
		from := len(d.sums)
		for range r.Count(256) {
			d.sums = append(d.sums, r.Uint32())
		}
		b.sums = d.sums[from:]
		d.blocks = append(d.blocks, b)
	}
	return d.blocks, r.Close()
}
