package main

import (
	"errors"
	"fmt"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"

	"github.com/tiercache/tiercache"
)

func verifyCommand() *cobra.Command {
	var flags cacheFlags
	var repair, asJSON bool
	cmd := &cobra.Command{
		Use:   "verify",
		Short: "Check a stopped cache's index, files and checksums",
		Long: `Check the directories of a cache that is not running: the index against the
disk, every checksum, and the books against a recount. Give the configuration
that it runs with. It exits with 1 if it finds damage that it did not repair.`,
		Example: "  tiercache verify --config tiercache.yaml --repair",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			load := flags.load
			if repair { // under the wrong block_size it would drop everything
				load = flags.loadForUse
			}
			cfg, err := load()
			if err != nil {
				return err
			}
			r, err := tiercache.Verify(cmd.Context(), cfg, repair, tiercache.WithLogger(newLogger()))
			if err = handBack(cfg, err); err != nil {
				return err
			}
			out := cmd.OutOrStdout()
			if asJSON {
				err = printJSON(out, tiercache.VerifyReport{
					Files: r.Files, Blocks: r.Blocks, Bytes: r.Bytes,
					Problems: append([]string{}, r.Problems...), Leftovers: append([]string{}, r.Leftovers...),
				})
			} else {
				for _, line := range r.Leftovers {
					fmt.Fprintln(out, map[bool]string{false: "left over:", true: "removed:"}[repair], line)
				}
				for _, line := range r.Problems {
					fmt.Fprintln(out, "problem:", line)
				}
				fmt.Fprintf(out, "checked %s, %s, %s: %s%s\n", english.Plural(int(r.Files), "file", ""), english.Plural(int(r.Blocks), "block", ""),
					humanize.IBytes(uint64(r.Bytes)), english.Plural(len(r.Problems), "problem", ""), map[bool]string{true: ", repaired"}[repair && r.Problems != nil])
			}
			if r.Problems != nil && !repair {
				err = errors.New("the cache is damaged; --repair drops what is wrong")
			}
			return err
		},
	}
	flags.register(cmd)
	cmd.Flags().BoolVar(&repair, "repair", false, "drop damaged blocks and orphaned files")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}
