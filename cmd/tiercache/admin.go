package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"

	"github.com/dustin/go-humanize/english"
	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"

	"github.com/tiercache/tiercache/internal/front/server"
	"github.com/tiercache/tiercache/internal/input"
	"github.com/tiercache/tiercache/internal/tool/client"
)

func adminCommands() []*cobra.Command {
	post := func(verb, short string) *cobra.Command {
		return nodeCommand(&cobra.Command{Use: verb, Short: short, Example: "  tiercache " + verb + " --config tiercache.yaml", Args: cobra.NoArgs},
			func(cmd *cobra.Command, nodes []*client.Client, _ []string) error {
				return onEach(nodes, func(node *client.Client) error { return node.Post(cmd.Context(), verb) })
			})
	}
	return []*cobra.Command{
		warmCommand(),
		bulkCommand("evict", "evicted", "Drop files from a daemon's cache"),
		bulkCommand("pin", "pinned", "Download files, and keep them from being evicted"),
		bulkCommand("unpin", "unpinned", "Let pinned files be evicted again"),
		healCommand(),
		post("reload", "Have a daemon read its configuration again"),
		post("lifecycle", "Have a daemon make a lifecycle run now"),
	}
}

func bulkCommand(verb, past, short string) *cobra.Command {
	var list string
	cmd := nodeCommand(&cobra.Command{
		Use:   verb + " [ORIGIN/KEY | GLOB]...",
		Short: short,
		Long: short + `.

An argument with any of * ? [ { is a glob, in which ** spans directories. The
lines of --list are keys, exactly as they stand.`,
		Example: fmt.Sprintf("  tiercache %s lake/logs/0/_0.cfs 'lake/logs/**/*.tip'\n  tiercache %[1]s --list keys.txt", verb),
	}, func(cmd *cobra.Command, nodes []*client.Client, args []string) error {
		sel, err := selection(cmd, args, list)
		if err != nil {
			return usageError{err}
		}
		route := verb
		if names, _ := cmd.Flags().GetBool("names"); names {
			route, sel = "names", server.Selection{Keys: append(sel.Keys, sel.Globs...)}
		}
		return onEach(nodes, func(node *client.Client) error { return apply(cmd, cmd.OutOrStdout(), node, route, past, sel) })
	})
	cmd.Flags().StringVar(&list, "list", "", "a `FILE` with one ORIGIN/KEY a line; - is standard input")
	return cmd
}

func warmCommand() *cobra.Command {
	cmd := bulkCommand("warm", "warmed", "Download files into a daemon's cache")
	cmd.Example += "\n  tiercache warm --names lake/logs"
	cmd.Flags().Bool("names", false, "take each argument for an ORIGIN[/PREFIX], and cache the listings below it in place of the files")
	return cmd
}

func selection(cmd *cobra.Command, args []string, list string) (sel server.Selection, err error) {
	for _, arg := range args {
		if strings.ContainsAny(arg, "*?[{") {
			sel.Globs = append(sel.Globs, arg)
		} else {
			sel.Keys = append(sel.Keys, arg)
		}
	}
	if list != "" {
		in, err := openInput(cmd, list)
		if err != nil {
			return sel, err
		}
		defer in.Close()
		lines := bufio.NewScanner(input.NewTextReader(in))
		for lines.Scan() {
			if strings.TrimSpace(lines.Text()) != "" {
				sel.Keys = append(sel.Keys, lines.Text())
			}
		}
		if err := lines.Err(); err != nil {
			return sel, err
		}
	}
	if sel.Keys == nil && sel.Globs == nil {
		err = errors.New("name some files, as arguments or with --list")
	}
	return sel, err
}

// notFound is a failure in which every file that failed was missing.
type notFound struct{ error }

func (notFound) Is(target error) bool { return target == fs.ErrNotExist }

func apply(cmd *cobra.Command, out io.Writer, node *client.Client, verb, past string, sel server.Selection) error {
	var bar *progressbar.ProgressBar
	var last server.Progress
	missing := 0
	err := node.Apply(cmd.Context(), verb, sel, func(p server.Progress) {
		last = p
		if p.Error != "" {
			if bar != nil {
				_ = bar.Clear()
			}
			printError(cmd.ErrOrStderr(), fmt.Errorf("%s: %s", client.Text(p.Path), p.Error))
			if p.Missing {
				missing++
			}
		} else if bar == nil && p.Bytes > 0 && isTerminal(os.Stderr) {
			bar = progressbar.DefaultBytes(p.Bytes, verb)
		}
		if bar != nil {
			_ = bar.Set64(p.DoneBytes)
		}
	})
	if bar != nil && !bar.IsFinished() {
		_ = bar.Exit()
	}
	if err != nil {
		return err
	}
	unit := "file"
	if verb == "names" {
		unit = "name"
	}
	fmt.Fprintf(out, "%s: %s %s", node.Node, past, english.Plural(last.DoneFiles, unit, ""))
	if last.Bytes > 0 {
		fmt.Fprintf(out, ", %s", client.Size(last.DoneBytes))
	}
	fmt.Fprintln(out)
	if last.Failures == 0 {
		return nil
	}
	if err = fmt.Errorf("%s: %d failed", node.Node, last.Failures); missing == last.Failures {
		return notFound{err}
	}
	return err
}
