package cache_test

import (
	"encoding/binary"
	"slices"
	"testing"

	"github.com/tiercache/tiercache/internal/engine"
	kit "github.com/tiercache/tiercache/internal/testkit"
)

const (
	parquetRule    = `{tier1: {capacity: 0}, rules: [{match: "**", prefetch: {format: parquet}}]}`
	columns, chunk = 4, 4 * block
)

func putParquet(r *rig, groups int, footer []byte) {
	r.files["f"] = slices.Concat(make([]byte, 4+groups*columns*chunk), footer, binary.LittleEndian.AppendUint32(nil, uint32(len(footer))), []byte("PAR1"))
	r.origin.PutAs("f", r.files["f"], `"1"`)
}

func chunkAt(group, column int) int { return 4 + (group*columns+column)*chunk }

func TestParquetIsFetchedByColumn(t *testing.T) {
	run(t, parquetRule, func(r *rig) {
		const groups, padding = 7, 3 * block
		putParquet(r, groups, append(kit.ParquetFooter(groups, columns, chunk), make([]byte, padding)...))
		f := r.open("f")
		here := func(group, column int) bool { return (*engine.File)(f).Cached(int64(chunkAt(group, column)), chunk) }
		read := func(off, n int) int { return r.fetched(func() { r.read(f, off, n) }) / block }
		read(int(f.Size())-8, 8)
		equal(r, "the footer is here", (*engine.File)(f).Cached(int64(chunkAt(groups, 0)), mib), true)

		equal(r, "blocks for a chunk's first bytes", read(chunkAt(0, 1), kib), 10)
		equal(r, "the chunk and the next are here", here(0, 1) && here(1, 1), true)
		for off := kib; off < chunk; off += kib {
			equal(r, "blocks for the rest of it", read(chunkAt(0, 1)+off, kib), 0)
		}
		read(chunkAt(1, 1), kib)
		equal(r, "the third is here", here(2, 1), true)
		read(chunkAt(4, 1), kib)
		equal(r, "after a group was left out, the next is guessed", here(5, 1), false)
		read(chunkAt(5, 1), kib)
		equal(r, "and once none is", here(6, 1), true)
	})
}

func TestABadFooterFailsNoRead(t *testing.T) {
	run(t, parquetRule, func(r *rig) {
		putParquet(r, 1, kit.Data(1, kib))
		f := r.open("f")
		r.read(f, 0, block)
		r.settle()
		r.read(f, block, block)
		r.settle()
		equal(r, "it is read ahead as any file", (*engine.File)(f).Cached(2*block, block), true)
		r.stream(f, 100*kib)
	})
}
