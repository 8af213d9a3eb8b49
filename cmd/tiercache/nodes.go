package main

import (
	"cmp"
	"errors"
	"net"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/tiercache/tiercache/internal/httpx"
	"github.com/tiercache/tiercache/internal/tool/client"
	"github.com/tiercache/tiercache/policies"
)

// nodeFlags are those of every command that talks to a daemon.
type nodeFlags struct {
	addrs                     []string
	config, tokenFile         string
	caFile, certFile, keyFile string
}

func (f *nodeFlags) register(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringSliceVar(&f.addrs, "addr", nil, "the daemon's `ADDRESS` or URL, or several (default $TIERCACHE_ADDR, else 127.0.0.1:8480)")
	flags.StringVarP(&f.config, "config", "c", "", "take the address and token from the daemon's configuration `FILE`")
	flags.StringVar(&f.tokenFile, "token-file", "", "a `FILE` that holds the token (default $TIERCACHE_TOKEN)")
	flags.StringVar(&f.caFile, "ca-file", "", "a PEM `FILE` of roots to trust")
	flags.StringVar(&f.certFile, "cert-file", "", "a PEM `FILE` with a client certificate")
	flags.StringVar(&f.keyFile, "key-file", "", "a PEM `FILE` with its key")
}

func (f *nodeFlags) clients() ([]*client.Client, error) {
	clients, err := f.build()
	if err != nil {
		return nil, usageError{err}
	}
	return clients, nil
}

func (f *nodeFlags) build() (clients []*client.Client, err error) {
	addr, token := cmp.Or(os.Getenv("TIERCACHE_ADDR"), policies.DefaultListen), policies.Secret(os.Getenv("TIERCACHE_TOKEN"))
	source := policies.TokenSource{File: f.tokenFile}
	if f.config != "" {
		cfg, err := policies.Load(f.config)
		if err != nil {
			return nil, err
		}
		cfg.Server.Listen = cmp.Or(cfg.Server.Listen, policies.DefaultListen)
		addr = localURL(cfg.Server)
		if token == "" {
			source = cmp.Or(source, cfg.Server.Tokens.Admin, cfg.Server.Tokens.Write, cfg.Server.Tokens.Read)
		}
	}
	secret, err := source.Load()
	tlsConfig, tlsErr := httpx.LoadTLS(f.caFile, f.certFile, f.keyFile)
	if err := errors.Join(err, tlsErr); err != nil {
		return nil, err
	}
	if f.addrs == nil {
		f.addrs = strings.Split(addr, ",")
	}
	for _, addr := range f.addrs {
		c, err := client.New(strings.TrimSpace(addr), string(cmp.Or(secret, token)), tlsConfig)
		if err != nil {
			return nil, err
		}
		clients = append(clients, c)
	}
	return clients, nil
}

// localURL returns where a daemon on this machine serves every route.
func localURL(s policies.Server) string {
	host, port, _ := net.SplitHostPort(cmp.Or(s.AdminListen, s.Listen))
	if host == "" || net.ParseIP(host).IsUnspecified() {
		host = "127.0.0.1"
	}
	if s.TLS.CertFile != "" {
		return "https://" + net.JoinHostPort(host, port)
	}
	return net.JoinHostPort(host, port)
}

// nodeCommand completes cmd as one that runs on the daemons that its flags name.
func nodeCommand(cmd *cobra.Command, run func(*cobra.Command, []*client.Client, []string) error) *cobra.Command {
	var flags nodeFlags
	flags.register(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		clients, err := flags.clients()
		if err != nil {
			return err
		}
		return run(cmd, clients, args)
	}
	return cmd
}

// onEach runs do on every node in turn, whatever happens to the others.
func onEach(nodes []*client.Client, do func(*client.Client) error) error {
	var errs []error
	for _, node := range nodes {
		errs = append(errs, do(node))
	}
	return errors.Join(errs...)
}
