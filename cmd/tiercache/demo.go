package main

import (
	"errors"
	"fmt"
	"net"
	"net/url"
	"strings"

	"github.com/spf13/cobra"

	"github.com/tiercache/tiercache/internal/demo"
	"github.com/tiercache/tiercache/internal/server"
	"github.com/tiercache/tiercache/policies"
)

func demoCommand() *cobra.Command {
	var serve bool
	var listen string
	cmd := &cobra.Command{
		Use:   "demo [DIR]",
		Short: "Show the cache at work, with no account, network or configuration",
		Long: `Start an S3 server in this process, fill it from DIR or with generated data,
read it through each tier, and print what each did and how fast.`,
		Example: "  tiercache demo\n  tiercache demo ~/Documents --serve",
		Args:    cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			out, log := cmd.OutOrStdout(), newLogger()
			d, err := demo.Start(strings.Join(args, ""), out, log)
			if err != nil {
				return err
			}
			defer func() { err = errors.Join(err, d.Close()) }()
			if err := d.Run(cmd.Context()); err != nil || !serve {
				return err
			}
			ln, err := net.Listen("tcp", listen)
			if err != nil {
				return err
			}
			base := url.URL{Scheme: "http", Host: ln.Addr().String()}
			example := base
			example.Path = "/data/" + d.Example()
			fmt.Fprintf(out, "\nServing until interrupted. Try:\n  curl -sI '%v'\n  curl -s %v/stats\n", &example, &base)
			return server.Serve(cmd.Context(), ln, server.New(d.Cache, log), log)
		},
	}
	cmd.Flags().BoolVar(&serve, "serve", false, "keep running, and serve the files over HTTP")
	cmd.Flags().StringVar(&listen, "listen", policies.Default().Server.Listen, "the `ADDRESS` that --serve listens on")
	return cmd
}
