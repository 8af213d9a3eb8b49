package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/internal/front/server"
	"github.com/tiercache/tiercache/internal/tool/client"
)

func healCommand() *cobra.Command {
	var scan []string
	var write, asJSON bool
	cmd := nodeCommand(&cobra.Command{
		Use:   "heal",
		Short: "List the files that an origin cannot deliver whole, and repair them",
		Long: `List the files of which a daemon has had to take blocks from a fallback origin.
It exits with 1 if any is left damaged.`,
		Example: "  tiercache heal\n  tiercache heal --scan lake/run7 --write",
		Args:    cobra.NoArgs,
	}, func(cmd *cobra.Command, nodes []*client.Client, _ []string) error {
		var prefixes server.Selection
		for _, prefix := range scan {
			prefixes.Globs = append(prefixes.Globs, strings.TrimSuffix(prefix, "/")+"/**")
		}
		return onEach(nodes, func(node *client.Client) error {
			var scanErr error
			if scan != nil {
				scanErr = apply(cmd, cmd.ErrOrStderr(), node, "scan", "scanned", prefixes)
			}
			files, err := client.Get[[]tiercache.DamagedFile](cmd.Context(), node, "/admin/damaged")
			if err != nil {
				return errors.Join(scanErr, err)
			}
			var damaged server.Selection
			for _, f := range files {
				damaged.Keys = append(damaged.Keys, f.Path)
				if !asJSON {
					fmt.Fprintf(cmd.OutOrStdout(), "%s: damaged in blocks %v\n", client.Text(f.Path), f.Blocks)
				}
			}
			if asJSON {
				scanErr = errors.Join(scanErr, printJSON(cmd.OutOrStdout(), files))
			}
			switch {
			case len(files) == 0:
				fmt.Fprintf(cmd.ErrOrStderr(), "%s: no file is known to be damaged\n", node.Node)
			case write:
				err = apply(cmd, cmd.ErrOrStderr(), node, "repair", "repaired", damaged)
			default:
				err = fmt.Errorf("%s: %s damaged; --write repairs what the fallback has", node.Node, english.Plural(len(files), "file is", "files are"))
			}
			return errors.Join(scanErr, err)
		})
	})
	cmd.Flags().StringArrayVar(&scan, "scan", nil, "first read every file below `ORIGIN/PREFIX` from the origin")
	cmd.Flags().BoolVar(&write, "write", false, "put the repaired files back on their origin")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print the list as JSON")
	return cmd
}
