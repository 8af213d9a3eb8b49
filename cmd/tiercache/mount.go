package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/tiercache/tiercache/internal/front"
	"github.com/tiercache/tiercache/internal/front/mount"
)

func mountCommand() *cobra.Command {
	var flags cacheFlags
	var detach background
	var opts mount.Options
	var primary, replica bool
	cmd := &cobra.Command{
		Use:   "mount ORIGIN[/PREFIX] DIR",
		Short: "Mount an origin, or a shard as its writer or a reader, through the cache",
		Long: `Mount an origin read-only with FUSE, until interrupted or unmounted.

With --primary, ORIGIN/PREFIX is a shard, and DIR a writable directory: fsync
commits it to the origin, and any earlier writer is fenced. With --replica, DIR
shows the shard's newest commit. Stop an engine before its mount.

With --listen or server.listen, it also serves the routes of serve for what it
mounts, so that stats and warm work on it.`,
		Example: `  tiercache mount --config tiercache.yaml lake /mnt/lake
  tiercache mount --config tiercache.yaml --background --allow-other lake/models /mnt/models
  tiercache mount --origin lake=s3://bucket --dir /var/cache/logs-0 --primary lake/logs/0 /mnt/index`,
		Args: cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			switch {
			case primary && replica:
				return usageError{errors.New("a mount is either --primary or --replica")}
			case primary:
				opts.Role = mount.Primary
			case replica:
				opts.Role = mount.Replica
			}
			flags.writes = opts.Role != mount.Origin // a replica writes its leases
			if detach.isParent() {
				return detach.start(cmd.Context())
			}
			hangUps := catchHangUps()
			cfg, err := flags.loadForUse()
			if err != nil {
				return err
			}
			opts.Source = args[0]
			if opts.Dir, err = mount.Prepare(cfg, opts.Source, args[1], newLogger()); err != nil {
				return err
			}
			if opts.Mounted, err = detach.readiness(); err != nil {
				return err
			}
			return runDaemon(&flags, opts.Source, hangUps, func(node *front.Node) error {
				g, ctx := errgroup.WithContext(cmd.Context())
				ctx, stop := context.WithCancel(ctx)
				g.Go(func() error { return node.Serve(ctx) })
				g.Go(func() error {
					defer stop()
					return mount.Serve(ctx, node, opts)
				})
				return g.Wait()
			})
		},
	}
	flags.register(cmd)
	flags.registerRevalidate(cmd)
	flags.registerListen(cmd)
	cmd.SetFlagErrorFunc(func(_ *cobra.Command, err error) error {
		if !slices.Equal(commandLine(), os.Args[1:]) {
			err = fmt.Errorf("in the mount options, each of which stands for a flag: %w", err)
		}
		return err
	})
	f := cmd.Flags()
	f.BoolVar(&primary, "primary", false, "be the shard's one writer, and fence any other")
	f.BoolVar(&replica, "replica", false, "show the shard's newest commit, and follow it")
	f.BoolVar(&opts.AllowOther, "allow-other", false, "let other users in, as far as the owner and the modes allow")
	f.Uint32Var(&opts.UID, "uid", uint32(os.Getuid()), "the user `ID` that owns the files")
	f.Uint32Var(&opts.GID, "gid", uint32(os.Getgid()), "the group `ID` that owns them")
	f.Var(mode{&opts.FileMode}, "file-mode", "the permissions of all files, as an octal `MODE` (default 0444; in a shard, each file's own)")
	f.Var(mode{&opts.DirMode}, "dir-mode", "those of all directories, as an octal `MODE` (default 0555; in a shard, each one's own)")
	f.BoolVar(&opts.NoExec, "noexec", false, "let no file be run, whatever its mode")
	f.BoolVar(&detach.on, "background", false, "return once it is mounted, and go on in the background")
	f.StringVar(&detach.logFile, "log-file", "", "once it is mounted, append the log to this `FILE` (default with --background: syslog)")
	return cmd
}

// A mode is permission bits as a flag. They are nil until it is given.
type mode struct{ bits **fs.FileMode }

func (mode) String() string { return "" }
func (mode) Type() string   { return "mode" }

func (m mode) Set(text string) error {
	bits, err := strconv.ParseUint(strings.TrimPrefix(text, "0o"), 8, 9)
	if err != nil {
		return errors.New("a mode is octal, from 0 to 0777")
	}
	*m.bits = new(fs.FileMode(bits))
	return nil
}
