package main

import (
	"cmp"
	"errors"
	"net"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/internal/server"
)

func serveCommand() *cobra.Command {
	var flags cacheFlags
	var listen string
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Serve the origins' files over HTTP, through the cache",
		Example: `  tiercache serve --origin lake=s3://bucket/prefix
  curl -r 0-1023 http://127.0.0.1:8480/data/lake/some/key`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			cfg, err := flags.loadForUse()
			if err != nil {
				return err
			}
			ln, err := net.Listen("tcp", cmp.Or(listen, cfg.Server.Listen))
			if err != nil {
				return err
			}
			defer ln.Close()
			log := newLogger()
			c, err := tiercache.Open(cfg, tiercache.WithLogger(log))
			if err != nil {
				return err
			}
			defer onHangUp(func() {
				cfg, err := flags.loadForUse()
				if err == nil {
					err = c.Reload(cfg)
				}
				if err != nil {
					log.Error("the configuration was not reloaded; nothing changed", "error", err)
				}
			})()
			log.Info("serving", "url", "http://"+ln.Addr().String())
			return errors.Join(server.Serve(cmd.Context(), ln, server.New(c, log), log), c.Close())
		},
	}
	flags.register(cmd)
	cmd.Flags().StringVar(&listen, "listen", "", "the `ADDRESS` to listen on, in place of server.listen")
	return cmd
}

// onHangUp calls do at each SIGHUP, until the returned function is called.
func onHangUp(do func()) (stop func()) {
	hangUps := make(chan os.Signal, 1)
	signal.Notify(hangUps, syscall.SIGHUP)
	go func() {
		for range hangUps {
			do()
		}
	}()
	return func() {
		signal.Stop(hangUps)
		close(hangUps)
	}
}
