package main

import (
	"fmt"
	"maps"
	"slices"

	"github.com/spf13/cobra"

	"github.com/tiercache/tiercache/internal/front"
)

func configCommand() *cobra.Command {
	cmd := group("config", "Check or print a configuration file", "  tiercache config check tiercache.yaml")
	cmd.AddCommand(&cobra.Command{
		Use:     "check FILE",
		Short:   "Validate a configuration file",
		Example: "  tiercache config check tiercache.yaml",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			cfg, err := (&cacheFlags{config: args[0]}).load()
			if err != nil {
				return err
			}
			if err := front.Check(cfg.Server); err != nil { // the file may be meant for another machine
				fmt.Fprintln(cmd.ErrOrStderr(), "warning: serve would fail here:", err)
			}
			for _, name := range slices.Sorted(maps.Keys(cfg.Origins)) {
				if _, err := cfg.Origins[name].LoadSecrets(); err != nil {
					fmt.Fprintf(cmd.ErrOrStderr(), "warning: serve would fail here: origins.%s.%v\n", name, err)
				}
			}
			if _, err := cfg.Cluster.LoadSecrets(); err != nil && cfg.Cluster.On() {
				fmt.Fprintln(cmd.ErrOrStderr(), "warning: serve would fail here:", err)
			}
			for _, warning := range cfg.Warnings() {
				fmt.Fprintln(cmd.ErrOrStderr(), "warning:", warning)
			}
			_, err = fmt.Fprintln(cmd.OutOrStdout(), "ok")
			return err
		},
	}, &cobra.Command{
		Use:     "show FILE",
		Short:   "Print the effective configuration, with defaults filled in and secrets masked",
		Example: "  tiercache config show tiercache.yaml",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			cfg, err := (&cacheFlags{config: args[0]}).load()
			if err != nil {
				return err
			}
			text, err := cfg.YAML()
			if err == nil {
				_, err = cmd.OutOrStdout().Write(text)
			}
			return err
		},
	})
	return cmd
}

// group returns a command that only has subcommands, and refuses any other word.
func group(name, short, example string) *cobra.Command {
	return &cobra.Command{
		Use: name, Short: short, Example: example, Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
}
