package main

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/tiercache/tiercache/internal/tool/simulate"
)

func simulateCommand() *cobra.Command {
	var names []string
	var sizes []int
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "simulate TRACE",
		Short: "Replay a trace through the eviction orders, to size a cache",
		Long: `Replay a trace through the cache's own eviction orders, and print their hit
ratios beside Belady's optimum. TRACE has one block id a line, or is a table whose
header names a column of ids, or is in the format of the ARC, LIRS, SPC, MSR
Cambridge, Twitter or oracleGeneral traces. Each id counts as one block. It may
be packed with gzip, zstd or bzip2; - is standard input.`,
		Example: "  tiercache simulate --policy lru,lfu --blocks 10000,40000 reads.txt.gz",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			in, err := openInput(cmd, args[0])
			if err != nil {
				return err
			}
			defer in.Close()
			trace, err := simulate.Read(in)
			if err != nil {
				return fmt.Errorf("%s: %w", args[0], err)
			}
			if sizes == nil {
				sizes = trace.Sizes()
			}
			for i, name := range names {
				names[i] = strings.ToLower(strings.TrimSpace(name))
			}
			if !slices.Contains(names, simulate.Optimum) {
				names = append(names, simulate.Optimum)
			}
			var results []simulate.Result
			for _, size := range sizes {
				for _, name := range names {
					r, err := trace.Run(name, size)
					if err != nil {
						return usageError{err}
					}
					results = append(results, r)
				}
			}
			if asJSON {
				return printJSON(cmd.OutOrStdout(), results)
			}
			fmt.Fprintf(cmd.OutOrStdout(), "%d requests for %d distinct blocks\n", len(trace.Requests), len(trace.IDs))
			if trace.Columns != nil {
				fmt.Fprintf(cmd.OutOrStdout(), "A block is named by the columns %q.\n", trace.Columns)
			}
			fmt.Fprintln(cmd.OutOrStdout())
			return printRatios(cmd.OutOrStdout(), names, results)
		},
	}
	cmd.Flags().StringSliceVar(&names, "policy", []string{"lru", "lfu", "s3fifo"}, "the orders to compare")
	cmd.Flags().IntSliceVar(&sizes, "blocks", nil, "cache sizes in blocks (default 2%, 10% and 30% of the distinct blocks)")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

func printRatios(out io.Writer, names []string, results []simulate.Result) error {
	t := tabwriter.NewWriter(out, 0, 0, 2, ' ', tabwriter.AlignRight)
	fmt.Fprintf(t, "blocks\t%s\t\n", strings.Join(names, "\t"))
	for row := range slices.Chunk(results, len(names)) {
		fmt.Fprintf(t, "%d\t", row[0].Blocks)
		for _, r := range row {
			fmt.Fprintf(t, "%.2f%%\t", 100*r.HitRatio)
		}
		fmt.Fprintln(t)
	}
	return t.Flush()
}

// openInput opens a file, or standard input for "-".
func openInput(cmd *cobra.Command, path string) (io.ReadCloser, error) {
	if path == "-" {
		return io.NopCloser(cmd.InOrStdin()), nil
	}
	return os.Open(path)
}

func printJSON[T any](out io.Writer, value T) error {
	enc := json.NewEncoder(out)
	enc.SetIndent("", "  ")
	return enc.Encode(value)
}
