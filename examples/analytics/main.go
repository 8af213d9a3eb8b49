// Analytics reads two columns of a wide Parquet file in S3, with a stock reader. Under
// the rule for Parquet, the cache downloads little more than those, and ahead of the reader.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"time"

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
	harness.Main(20*time.Millisecond, func(ctx context.Context, env harness.Env) error { return run(ctx, env, 4) })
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
	want, needed, err := sum(local, size)
	if err != nil {
		return err
	}
	writer, err := env.Node(size / 4)
	if err != nil {
		return err
	}
	if err := errors.Join(writer.Adopt(ctx, name, local.Name(), tiercache.WithoutLocalCopy()), writer.Cache.Close()); err != nil {
		return err
	}
	fmt.Fprintf(env.Out, "The file has %d columns in %s. Two of them take %s, and sum to %d.\n", columns, harness.MiB(size), harness.MiB(needed), want)

	for _, format := range []string{"", "parquet"} {
		node, err := env.Node(size, policies.Rule{Match: "**/*.parquet", Prefetch: policies.Prefetch{Format: format}})
		if err != nil {
			return err
		}
		began := time.Now()
		got, err := query(ctx, node.Shard)
		took, ratio := time.Since(began), float64(node.Downloaded())/float64(needed)
		if err := errors.Join(err, node.Cache.Close()); err != nil {
			return err
		}
		fmt.Fprintf(env.Out, "With format: %-9q a cold query takes %v, and downloads %.2f times the columns.\n", format, took.Round(time.Millisecond), ratio)
		if got != want || (format != "" && ratio > 1.2) {
			return fmt.Errorf("the sum is %d, and at most 1.2 times the columns should be downloaded", got)
		}
	}
	return nil
}

func query(ctx context.Context, shard *tiercache.Shard) (total int64, err error) {
	// A Parquet file is read from its last 8 bytes. Saying so saves a round trip.
	f, err := shard.OpenAt(ctx, name, tiercache.Query, tiercache.Extent{Offset: -1, Length: 8})
	if err != nil {
		return 0, err
	}
	defer f.Close()
	total, _, err = sum(f, f.Size())
	return total, err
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

// sum adds up the wanted columns, and also returns their size.
func sum(r io.ReaderAt, size int64) (total, bytes int64, err error) {
	f, err := parquet.OpenFile(r, size, parquet.SkipPageIndex(true), parquet.SkipBloomFilters(true), parquet.SkipMagicBytes(true))
	if err != nil {
		return 0, 0, err
	}
	for g, group := range f.RowGroups() {
		for _, c := range wanted {
			bytes += f.Metadata().RowGroups[g].Columns[c].MetaData.TotalCompressedSize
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
