package main

import (
	"context"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/internal/front/mount"
	"github.com/tiercache/tiercache/internal/front/server"
)

func mountCommand() *cobra.Command {
	var flags cacheFlags
	cmd := &cobra.Command{
		Use:   "mount ORIGIN[/PREFIX] DIR",
		Short: "Mount an origin read-only, through the cache",
		Long: `Mount an origin read-only with FUSE, until interrupted or unmounted. It also
serves the routes of serve, so stats and warm work on it.`,
		Example: "  tiercache mount --config tiercache.yaml lake /mnt/lake",
		Args:    cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			return runDaemon(&flags, func(c *tiercache.Cache, l server.Listeners) error {
				g, ctx := errgroup.WithContext(cmd.Context())
				ctx, stop := context.WithCancel(ctx)
				g.Go(func() error { return l.Serve(ctx) })
				g.Go(func() error {
					defer stop()
					return mount.Serve(ctx, c, args[0], args[1], newLogger())
				})
				return g.Wait()
			})
		},
	}
	flags.register(cmd)
	flags.registerListen(cmd)
	return cmd
}
