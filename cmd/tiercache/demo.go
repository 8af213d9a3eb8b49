package main

import (
	"errors"
	"fmt"
	"net/url"
	"strings"

	"github.com/spf13/cobra"

	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/internal/front"
	"github.com/tiercache/tiercache/internal/tool/demo"
	"github.com/tiercache/tiercache/policies"
)

func demoCommand() *cobra.Command {
	var serve bool
	server := policies.Default().Server
	server.LocalUsers = []string{policies.AllUsers}
	cmd := &cobra.Command{
		Use:   "demo [DIR]",
		Short: "Show the cache at work, with no account, network or configuration",
		Long: `Start an S3 server in this process, and fill it from DIR or with generated data.
Write a shard on a primary, follow it on a replica, and let that take over. Then
read the files through each tier, and print what each did and how fast.`,
		Example: "  tiercache demo\n  tiercache demo ~/Documents --serve",
		Args:    cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			out, log := cmd.OutOrStdout(), newLogger()
			d, err := demo.Start(strings.Join(args, ""), server, out, log)
			if err != nil {
				return err
			}
			defer func() { err = errors.Join(err, d.Close()) }()
			if err := d.Run(cmd.Context()); err != nil || !serve {
				return err
			}
			node, err := front.New((*engine.Engine)(d.Cache), front.Options{Logger: log})
			if err != nil {
				return err
			}
			defer node.Abort()
			urls, err := listen(node)
			if err != nil {
				return err
			}
			example := (&url.URL{Path: "/data/" + d.Example()}).EscapedPath()
			fmt.Fprintf(out, "\nServing until interrupted. Open %s/ for the dashboard, or try:\n  curl -sI '%[1]s%s'\n", urls.http, example)
			if urls.s3 != "" {
				fmt.Fprintf(out, "  aws --endpoint-url %s --no-sign-request s3 ls s3://%s/\n", urls.s3, demo.Origin)
			}
			if urls.xroot != "" {
				fmt.Fprintf(out, "  xrdfs %s ls -l /%s\n", urls.xroot, demo.Origin)
			}
			return node.Serve(cmd.Context())
		},
	}
	cmd.Flags().BoolVar(&serve, "serve", false, "keep running, and serve the files")
	cmd.Flags().StringVar(&server.Listen, "listen", policies.DefaultListen, "the `ADDRESS` that --serve listens on")
	cmd.Flags().StringVar(&server.S3.Listen, "s3-listen", "127.0.0.1:0", "its `ADDRESS` for S3; with port 0, any that is free")
	cmd.Flags().StringVar(&server.Xroot.Listen, "xroot-listen", "127.0.0.1:0", "its `ADDRESS` for xroot")
	return cmd
}
