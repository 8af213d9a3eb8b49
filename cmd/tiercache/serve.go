package main

import (
	"context"
	"errors"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/tiercache/tiercache/cluster"
	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/internal/front"
	"github.com/tiercache/tiercache/internal/front/s3"
	"github.com/tiercache/tiercache/internal/front/server"
	"github.com/tiercache/tiercache/internal/front/xroot"
	"github.com/tiercache/tiercache/policies"
)

func serveCommand() *cobra.Command {
	flags := cacheFlags{defaultListen: policies.DefaultListen}
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Serve the origins' files through the cache, over HTTP, S3 and xroot",
		Example: `  tiercache serve --origin lake=s3://bucket/prefix
  curl -r 0-1023 http://127.0.0.1:8480/data/lake/some/key`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return runDaemon(&flags, "", catchHangUps(), func(node *front.Node) error { return node.Serve(cmd.Context()) })
		},
	}
	flags.register(cmd)
	flags.registerRevalidate(cmd)
	flags.registerListen(cmd)
	return cmd
}

// runDaemon opens a cache and its listeners for run, and reloads at each hang-up meanwhile. scope is as in [front.Options].
func runDaemon(flags *cacheFlags, scope string, hangUps <-chan os.Signal, run func(*front.Node) error) (err error) {
	cfg, err := flags.loadForUse()
	if err != nil {
		return err
	}
	log := newLogger()
	c, closeCache, err := openCache(cfg, log)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, closeCache()) }()
	node, err := front.New((*engine.Engine)(c), front.Options{Logger: log, Load: flags.loadForUse, Scope: scope})
	if err != nil {
		return usageError{err}
	}
	defer node.Abort()
	urls, err := listen(node)
	if err != nil {
		return err
	}
	if cfg.Cluster.On() {
		member, err := cluster.Join(c)
		if err != nil {
			return err
		}
		defer member.Leave(context.Background())
	}
	go func() {
		for range hangUps {
			if err := node.Reload(); err != nil {
				log.Error("the configuration was not reloaded; nothing changed", "error", err)
			}
		}
	}()
	for _, f := range [][2]string{{"serving", urls.http}, {"serving S3", urls.s3}, {"serving xroot", urls.xroot}} {
		if f[1] != "" {
			log.Info(f[0], "url", f[1])
		}
	}
	return run(node)
}

// addresses are the URLs of the fronts. That of one that is off is empty.
type addresses struct{ http, s3, xroot string }

func listen(node *front.Node) (urls addresses, err error) {
	urls.http, err = server.New(node).Listen()
	if err == nil && node.Settings().S3.Listen != "" {
		urls.s3, err = s3.New(node).Listen()
	}
	if err == nil && node.Settings().Xroot.Listen != "" {
		urls.xroot, err = xroot.New(node).Listen()
	}
	return urls, err
}

// catchHangUps keeps SIGHUP from ending the process from now on. One that comes during the start is held until that is over.
func catchHangUps() <-chan os.Signal {
	hangUps := make(chan os.Signal, 1)
	signal.Notify(hangUps, syscall.SIGHUP)
	return hangUps
}
