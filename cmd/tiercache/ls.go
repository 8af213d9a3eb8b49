package main

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os/signal"
	"path"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/internal/front/server"
	"github.com/tiercache/tiercache/internal/tool/client"
	"github.com/tiercache/tiercache/internal/vfs"
	"github.com/tiercache/tiercache/remote"
)

// A lister prints directories, which are named as origin/prefix.
type lister struct {
	entries               func(ctx context.Context, dir string) ([]server.Entry, error)
	out                   io.Writer
	long, recursive, json bool
}

func lsCommand() *cobra.Command {
	var local cacheFlags
	var daemon nodeFlags
	var l lister
	cmd := &cobra.Command{
		Use:   "ls ORIGIN[/PREFIX]...",
		Short: "List directories, through the cache",
		Long: `List directories, through the cache. A directory's name ends in a slash.

With --config, --origin or --dir it opens that cache, unless a daemon has the
configured one. Then, and with --addr or no flag, it asks the daemon.`,
		Example: "  tiercache ls --origin lake=s3://bucket -l lake/logs\n  tiercache ls --config tiercache.yaml -r lake",
		Args:    cobra.MinimumNArgs(1),
		RunE: func(cmd *cobra.Command, paths []string) (err error) {
			local.config = daemon.config
			closeCache, err := l.connect(&local, &daemon)
			if err != nil {
				return err
			}
			defer func() { err = errors.Join(err, closeCache()) }()
			signal.Ignore(syscall.SIGPIPE) // or the process would end before it had cleaned up
			out := bufio.NewWriter(cmd.OutOrStdout())
			l.out = out
			for _, name := range paths {
				err = errors.Join(err, l.list(cmd.Context(), strings.TrimSuffix(name, "/"), len(paths) > 1))
			}
			if err = errors.Join(err, out.Flush()); errors.Is(err, syscall.EPIPE) {
				return nil
			}
			return err
		},
	}
	daemon.register(cmd)
	local.registerOverrides(cmd)
	cmd.Flags().Lookup("config").Usage = "the configuration `FILE`"
	cmd.Flags().BoolVarP(&l.long, "long", "l", false, "also print sizes and times")
	cmd.Flags().BoolVarP(&l.recursive, "recursive", "r", false, "also list all that is below")
	cmd.Flags().BoolVar(&l.json, "json", false, "print a line of JSON for each entry")
	return cmd
}

// connect chooses where the entries come from.
func (l *lister) connect(local *cacheFlags, daemon *nodeFlags) (closeCache func() error, err error) {
	overridden := local.origins != nil || local.dir != ""
	if daemon.addrs == nil && (local.config != "" || overridden) {
		c, closeCache, err := local.openBriefly()
		if overridden || !errors.Is(err, vfs.ErrInUse) {
			l.entries = func(ctx context.Context, dir string) ([]server.Entry, error) { return readDir(ctx, c, dir) }
			return closeCache, err
		}
	}
	clients, err := daemon.clients()
	if err != nil {
		return nil, err
	} else if overridden || len(clients) != 1 {
		return nil, usageError{errors.New("--addr takes one daemon here, and goes with neither --origin nor --dir")}
	}
	l.entries = clients[0].List
	return func() error { return nil }, nil
}

func readDir(ctx context.Context, c *tiercache.Cache, dir string) (entries []server.Entry, err error) {
	origin, prefix, deeper := strings.Cut(dir, "/")
	top, err := c.Shard(origin, "")
	if err != nil {
		return nil, err
	}
	if !deeper {
		prefix = "."
	}
	found, err := top.ReadDir(ctx, prefix)
	for _, e := range found {
		info, _ := e.Info()
		entries = append(entries, server.Entry{Name: e.Name(), Dir: e.IsDir(), Size: info.Size(), ModTime: info.ModTime(), ETag: info.Sys().(remote.Object).ETag})
	}
	if inner, ok := errors.AsType[*fs.PathError](err); ok {
		err = fmt.Errorf("%s: %w", dir, inner.Err)
	}
	return entries, err
}

// list prints the directory or file at name. With whole set, each line has all of its path.
func (l *lister) list(ctx context.Context, name string, whole bool) error {
	entries, err := l.entries(ctx, name)
	if errors.Is(err, fs.ErrNotExist) && strings.Contains(name, "/") {
		beside, _ := l.entries(ctx, path.Dir(name))
		if i := slices.IndexFunc(beside, func(e server.Entry) bool { return e.Name == path.Base(name) && !e.Dir }); i >= 0 {
			entries, name, err = beside[i:i+1], path.Dir(name), nil
		}
	}
	if err != nil {
		return err
	}
	if whole {
		return l.print(ctx, name, name+"/", entries)
	}
	return l.print(ctx, name, "", entries)
}

func (l *lister) print(ctx context.Context, dir, shown string, entries []server.Entry) error {
	for _, e := range entries {
		below := dir + "/" + e.Name
		e.Name = shown + e.Name
		if err := l.printEntry(e); err != nil {
			return err
		}
		if !e.Dir || !l.recursive {
			continue
		}
		inner, err := l.entries(ctx, below)
		if err == nil {
			err = l.print(ctx, below, e.Name+"/", inner)
		}
		if err != nil && !errors.Is(err, fs.ErrNotExist) { // emptied meanwhile
			return err
		}
	}
	return nil
}

func (l *lister) printEntry(e server.Entry) (err error) {
	if l.json {
		return json.NewEncoder(l.out).Encode(e)
	}
	name, size, when := client.Text(e.Name), fmt.Sprint(e.Size), "-"
	if e.Dir {
		name, size = name+"/", "-"
	}
	if !e.ModTime.IsZero() {
		when = e.ModTime.UTC().Format(time.RFC3339)
	}
	if l.long {
		name = fmt.Sprintf("%13s  %-20s  %s", size, when, name)
	}
	_, err = fmt.Fprintln(l.out, name)
	return err
}
