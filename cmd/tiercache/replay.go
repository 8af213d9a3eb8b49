package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/internal/httpx"
	"github.com/tiercache/tiercache/internal/tool/replay"
	"github.com/tiercache/tiercache/internal/tool/replay/source"
	"github.com/tiercache/tiercache/policies"
)

const coordinatorAddress = "127.0.0.1:8482"

func replayCommand() *cobra.Command {
	cmd := group("replay", "Replay a log of opens against a cache, and check every byte",
		"  tiercache replay run deploy/replay/opens.log --profiles deploy/replay/profiles.yaml --speed 20")
	cmd.AddCommand(sourceCommand(), runCommand(), coordinatorCommand(), workerCommand())
	return cmd
}

func sourceFlags(cmd *cobra.Command) *source.Source {
	s, flags := new(source.Source), cmd.Flags()
	flags.DurationVar(&s.Latency, "latency", 0, "how long the source takes to answer")
	flags.TextVar((*policies.Rate)(&s.Bandwidth), "bandwidth", policies.Unlimited, "the source's `RATE` for each connection")
	flags.Float64Var(&s.ErrorRate, "error-rate", 0, "the share of the source's requests that get a 503")
	flags.Float64Var(&s.BreakRate, "break-rate", 0, "the share of its replies that break off")
	flags.Float64Var(&s.CorruptRate, "corrupt-rate", 0, "the share of its replies with one wrong byte")
	flags.Int64Var(&s.StallEvery, "stall-every", 0, "stall every `N`th request")
	flags.DurationVar(&s.StallFor, "stall-for", time.Second, "how long a stall lasts")
	return s
}

// startSource serves s until stop is called.
func startSource(s *source.Source, addr string) (url string, stop func() error, err error) {
	ln, err := net.Listen("tcp", addr)
	if err != nil {
		return "", nil, err
	}
	server := &http.Server{Handler: s, ReadHeaderTimeout: time.Minute}
	go func() { _ = server.Serve(ln) }()
	return "http://" + ln.Addr().String(), server.Close, nil
}

func sourceCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "source",
		Short: "Run an origin whose files are computed from their names",
		Long: `Run an origin, over HTTP and the read side of S3, that needs no storage. The file
/dir/file100_1048576_0 has 1048576 bytes, which follow from the name file100.
GET /_stats counts its requests and bytes.`,
		Example: "  tiercache replay source --latency 20ms --bandwidth 100MB/s",
		Args:    cobra.NoArgs,
	}
	s, listen := sourceFlags(cmd), cmd.Flags().String("listen", "127.0.0.1:8481", "the `ADDRESS` to listen on")
	cmd.Flags().Uint64Var(&s.Seed, "seed", 1, "the seed of the faults")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		url, stop, err := startSource(s, *listen)
		if err != nil {
			return err
		}
		newLogger().Info("serving", "url", url)
		<-cmd.Context().Done()
		return errors.Join(stop(), printJSON(cmd.OutOrStdout(), s.Stats()))
	}
	return cmd
}

func runCommand() *cobra.Command {
	var run runFlags
	var target targetFlags
	var config string
	cmd := &cobra.Command{
		Use:   "run LOG",
		Short: "Replay a log in one process",
		Long: `Replay a log in one process. By default it runs a source and an embedded cache
on a temporary directory. With --target it reads from any HTTP or xroot cache instead,
whose origin must be a replay source.`,
		Example: `  tiercache replay run opens.log --profiles profiles.yaml --speed 10 --html report.html
  tiercache replay run opens.log --target http://127.0.0.1:8480/data/source --source http://127.0.0.1:8481`,
		Args: cobra.ExactArgs(1),
	}
	run.register(cmd)
	target.register(cmd)
	s := sourceFlags(cmd)
	cmd.Flags().StringVarP(&config, "config", "c", "", "the embedded cache's configuration `FILE`; it runs in a temporary directory inside its dirs, and not on its origins")
	for _, embeddedOnly := range []string{"config", "latency", "bandwidth", "error-rate", "break-rate", "corrupt-rate", "stall-every"} {
		cmd.MarkFlagsMutuallyExclusive("target", embeddedOnly)
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		play := func(t replay.Target) error {
			return run.play(cmd, args[0], func(ctx context.Context, c *replay.Coordinator, progress func(string)) (*replay.Report, error) {
				return c.Run(ctx, t, int(target.capacity), progress), nil
			})
		}
		if target.url != "" {
			t, err := target.open()
			if err != nil {
				return err
			}
			return play(t)
		}
		s.Seed = run.Seed
		if run.source == "" {
			url, stop, err := startSource(s, "127.0.0.1:0")
			if err != nil {
				return err
			}
			defer func() { _ = stop() }()
			run.source = url
		}
		return withEmbedded(config, run.source, play)
	}
	return cmd
}

// withEmbedded calls play with a new cache in front of the source at url.
func withEmbedded(config, url string, play func(replay.Target) error) error {
	cfg, err := (&cacheFlags{config: config}).load()
	if err != nil {
		return err
	}
	if config == "" {
		cfg.Dirs = []string{os.TempDir()}
	}
	cfg.MetadataDir, cfg.Origins = "", map[string]policies.Origin{"source": {URL: url, Revalidate: policies.Never}}
	for i, parent := range cfg.Dirs {
		if err := os.MkdirAll(parent, 0o700); err != nil {
			return err
		}
		if cfg.Dirs[i], err = os.MkdirTemp(parent, "tiercache-replay-"); err != nil {
			return err
		}
		defer os.RemoveAll(cfg.Dirs[i])
	}
	c, err := tiercache.Open(cfg, tiercache.WithLogger(newLogger()))
	if err != nil {
		return err
	}
	return errors.Join(play(replay.Embedded{Cache: c, Origin: "source"}), c.Close())
}

func coordinatorCommand() *cobra.Command {
	var run runFlags
	var listen, tokenFile, certFile, keyFile string
	cmd := &cobra.Command{
		Use:     "coordinator LOG",
		Short:   "Schedule a log's opens among workers, and report",
		Example: "  tiercache replay coordinator opens.log --profiles profiles.yaml --workers 3 --source http://127.0.0.1:8481",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			token, err := policies.TokenSource{File: tokenFile}.Load()
			tlsConfig, tlsErr := httpx.LoadTLS("", certFile, keyFile)
			if err := errors.Join(err, tlsErr); err != nil {
				return usageError{err}
			}
			return run.play(cmd, args[0], func(ctx context.Context, c *replay.Coordinator, progress func(string)) (*replay.Report, error) {
				addr, stop, err := c.Listen(listen, string(token), tlsConfig)
				if err != nil {
					return nil, err
				}
				defer stop()
				progress(fmt.Sprintf("waiting for %d workers at %s", run.Workers, addr))
				return c.Wait(ctx, progress), nil
			})
		},
	}
	run.register(cmd)
	flags := cmd.Flags()
	flags.StringVar(&listen, "listen", coordinatorAddress, "the `ADDRESS` to listen on; any but loopback needs a token or TLS")
	flags.IntVar(&run.Workers, "workers", 1, "how many workers must join before the run starts")
	flags.DurationVar(&run.Lease, "lease", run.Lease, "how long a silent worker keeps its opens")
	flags.StringVar(&tokenFile, "token-file", "", "a `FILE` with the token that workers must show")
	flags.StringVar(&certFile, "cert-file", "", "a PEM `FILE` with the certificate, for TLS")
	flags.StringVar(&keyFile, "key-file", "", "a PEM `FILE` with its key")
	cmd.MarkFlagsRequiredTogether("cert-file", "key-file")
	return cmd
}

func workerCommand() *cobra.Command {
	var target targetFlags
	var addr, tokenFile, caFile string
	cmd := &cobra.Command{
		Use:     "worker",
		Short:   "Play a coordinator's opens against an HTTP cache",
		Example: "  tiercache replay worker --target http://127.0.0.1:8480/data/source",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			t, err := target.open()
			token, tokenErr := policies.TokenSource{File: tokenFile}.Load()
			tlsConfig, tlsErr := httpx.LoadTLS(caFile, "", "")
			if err := errors.Join(err, tokenErr, tlsErr); err != nil {
				return usageError{err}
			}
			return replay.WorkFor(cmd.Context(), addr, string(token), tlsConfig, t, int(target.capacity))
		},
	}
	target.register(cmd)
	cmd.Flags().StringVar(&addr, "coordinator", coordinatorAddress, "the coordinator's `ADDRESS`")
	cmd.Flags().StringVar(&tokenFile, "token-file", "", "a `FILE` with the coordinator's token")
	cmd.Flags().StringVar(&caFile, "ca-file", "", "a PEM `FILE` of roots to trust; it turns TLS on")
	_ = cmd.MarkFlagRequired("target")
	return cmd
}
