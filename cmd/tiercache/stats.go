package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/internal/tool/client"
	"github.com/tiercache/tiercache/stats"
)

func isTerminal(f *os.File) bool { return term.IsTerminal(int(f.Fd())) }

func statsCommand() *cobra.Command {
	var shard string
	var watch, asJSON bool
	var interval time.Duration
	cmd := nodeCommand(&cobra.Command{
		Use:   "stats",
		Short: "Show a daemon's health, tiers and shards",
		Long: `Show a daemon's health, tiers and shards. With several addresses, show a line
for each node; their JSON is then an object keyed by address.`,
		Example: "  tiercache stats --watch\n  tiercache stats --shard lake/logs/0 --json\n  tiercache stats --addr node1:8480,node2:8480",
		Args:    cobra.NoArgs,
	}, func(cmd *cobra.Command, nodes []*client.Client, _ []string) error {
		ctx, out := cmd.Context(), cmd.OutOrStdout()
		if !watch {
			return printStats(ctx, out, nodes, shard, asJSON)
		}
		for {
			var screen bytes.Buffer
			if isTerminal(os.Stdout) && !asJSON {
				screen.WriteString("\x1b[H\x1b[2J")
			}
			if err := printStats(ctx, &screen, nodes, shard, asJSON); err != nil && ctx.Err() == nil {
				printError(&screen, err)
			}
			if _, err := screen.WriteTo(out); err != nil {
				return err
			}
			select {
			case <-ctx.Done():
				return nil
			case <-time.After(max(interval, 100*time.Millisecond)):
			}
		}
	})
	cmd.Flags().StringVar(&shard, "shard", "", "show one shard, as `ORIGIN/PREFIX`")
	cmd.Flags().BoolVar(&watch, "watch", false, "repeat until interrupted")
	cmd.Flags().DurationVar(&interval, "interval", 2*time.Second, "how often --watch repeats")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

func printStats(ctx context.Context, out io.Writer, nodes []*client.Client, shard string, asJSON bool) error {
	path := "/stats"
	if shard != "" {
		path += "/shards/" + shard
	}
	if len(nodes) == 1 && shard == "" && !asJSON {
		return nodes[0].PrintNode(ctx, out)
	}
	var rows []stats.Shard
	var advice []string
	byNode := map[string]stats.Stats{}
	err := onEach(nodes, func(node *client.Client) error {
		s, err := client.Get[stats.Stats](ctx, node, path)
		if err != nil {
			return err
		}
		label := node.Node
		if len(nodes) > 1 && !asJSON {
			verdict, lines, err := node.Health(ctx)
			if err != nil {
				return err
			}
			label += " (" + verdict + ")"
			for _, line := range lines {
				advice = append(advice, node.Node+": "+line)
			}
		}
		byNode[node.Node], rows = s, append(rows, stats.Shard{Origin: label, Stats: s})
		return nil
	})
	switch {
	case rows == nil:
		return err
	case len(nodes) > 1 && asJSON:
		return errors.Join(err, printJSON(out, byNode))
	case len(nodes) > 1:
		err = errors.Join(err, client.PrintRows(out, "NODE", rows))
		client.PrintAdvice(out, advice)
		return err
	case asJSON:
		return printJSON(out, rows[0].Stats)
	}
	client.PrintStats(out, rows[0].Stats)
	return nil
}

func inspectCommand() *cobra.Command {
	var asJSON bool
	cmd := nodeCommand(&cobra.Command{
		Use:     "inspect ORIGIN/KEY",
		Short:   "Show a file's version, where its blocks are, and when it was read",
		Example: "  tiercache inspect lake/logs/0/_0.cfs",
		Args:    cobra.ExactArgs(1),
	}, func(cmd *cobra.Command, nodes []*client.Client, args []string) error {
		return onEach(nodes, func(node *client.Client) error {
			status, err := client.Get[tiercache.FileStatus](cmd.Context(), node, "/stats/files/"+args[0])
			switch {
			case err != nil:
				return err
			case asJSON:
				return printJSON(cmd.OutOrStdout(), status)
			case len(nodes) > 1:
				fmt.Fprintf(cmd.OutOrStdout(), "\n%s\n", node.Node)
			}
			return client.PrintFile(cmd.OutOrStdout(), status)
		})
	})
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}
