// Analytics reads two columns of a wide Parquet file in S3, and downloads little
// more than those.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"

	"github.com/parquet-go/parquet-go"

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/examples/internal/harness"
	"github.com/tiercache/tiercache/policies"
)

const (
	columns      = 24
	rowsPerGroup = 400_000
	name         = "wide.parquet"
)

var wanted = []int{3, 17}

func main() {
	harness.Main(func(ctx context.Context, env harness.Env) error { return run(ctx, env, 2) })
}

func run(ctx context.Context, env harness.Env, rowGroups int) error {
	local, err := os.Create(filepath.Join(env.Dir, name))
	if err != nil {
		return err
	}
	defer local.Close()
	if err := generate(local, rowGroups); err != nil {
		return err
	}
	size, err := local.Seek(0, io.SeekCurrent)
	if err != nil {
		return err
	}
	want, needed, err := sum(local, size, func(int64, int64) error { return nil })
	if err != nil {
		return err
	}

	// The footer is read first, so the tail is fetched as the file is opened.
	node, err := env.Node(size/4, policies.Rule{Match: "**/*.parquet", Prefetch: policies.Prefetch{Tail: 256 * policies.KiB}})
	if err != nil {
		return err
	}
	defer node.Cache.Close()
	if err := node.Adopt(ctx, name, local.Name(), tiercache.WithoutLocalCopy()); err != nil {
		return err
	}
	// Read-ahead would run on into the next column. The footer gives the exact ranges.
	f, err := node.OpenFor(ctx, name, tiercache.Random)
	if err != nil {
		return err
	}
	defer f.Close()
	got, _, err := sum(f, size, func(off, n int64) error { return f.Prefetch(ctx, off, n) })
	if err != nil {
		return err
	}
	ratio := float64(node.Downloaded()) / float64(needed)
	fmt.Fprintf(env.Out, "The file has %d columns in %s. Two of them take %s, and sum to %d.\nThe cache downloaded %s, %.2f times that, in %d requests.\n",
		columns, harness.MiB(size), harness.MiB(needed), got, harness.MiB(node.Downloaded()), ratio, node.Stats().Tier3.Latency.Count)
	if got != want || ratio > 1.25 {
		return fmt.Errorf("the local file sums to %d, and at most 1.25 times the columns should be downloaded", want)
	}
	return nil
}

func generate(out io.Writer, rowGroups int) error {
	fields := parquet.Group{}
	for i := range columns {
		fields[fmt.Sprintf("c%02d", i)] = parquet.Leaf(parquet.Int64Type)
	}
	w := parquet.NewWriter(out, parquet.NewSchema("wide", fields))
	random, values := rand.New(rand.NewPCG(1, 1)), make([]parquet.Value, rowsPerGroup/100)
	for range rowGroups {
		for _, column := range w.ColumnWriters() {
			for range 100 {
				for i := range values {
					values[i] = parquet.Int64Value(random.Int64N(1 << 32))
				}
				if _, err := column.WriteRowValues(values); err != nil {
					return err
				}
			}
		}
		if err := w.Flush(); err != nil {
			return err
		}
	}
	return w.Close()
}

// sum adds up the wanted columns, telling fetch of each chunk before it reads it.
// It also returns the size of those chunks.
func sum(r io.ReaderAt, size int64, fetch func(off, n int64) error) (total, bytes int64, err error) {
	f, err := parquet.OpenFile(r, size, parquet.SkipPageIndex(true), parquet.SkipBloomFilters(true), parquet.SkipMagicBytes(true))
	if err != nil {
		return 0, 0, err
	}
	for g, group := range f.RowGroups() {
		for _, c := range wanted {
			meta := f.Metadata().RowGroups[g].Columns[c].MetaData
			bytes += meta.TotalCompressedSize
			if err := fetch(meta.DataPageOffset, meta.TotalCompressedSize); err != nil {
				return 0, 0, err
			}
			n, err := sumChunk(group.ColumnChunks()[c])
			if err != nil {
				return 0, 0, err
			}
			total += n
		}
	}
	return total, bytes, nil
}

func sumChunk(chunk parquet.ColumnChunk) (total int64, err error) {
	pages := chunk.Pages()
	defer pages.Close()
	for {
		page, err := pages.ReadPage()
		if errors.Is(err, io.EOF) {
			return total, nil
		} else if err != nil {
			return 0, err
		}
		data := page.Data()
		for _, v := range data.Int64() {
			total += v
		}
		parquet.Release(page)
	}
}
