package main

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/policies"
)

// cacheFlags are those of every command that opens a cache.
type cacheFlags struct {
	config                string
	origins               []string
	dir                   string
	listen                string
	revalidate            string
	s3Listen, xrootListen string
	advertise             string
	// defaultListen is for when neither a flag nor the file gives an address.
	defaultListen string
	// writes makes an origin writable if only a flag gives it. apart leaves the configured cache directories alone.
	writes, apart bool
}

func (f *cacheFlags) register(cmd *cobra.Command) {
	cmd.Flags().StringVarP(&f.config, "config", "c", "", "the configuration `FILE`")
	f.registerOverrides(cmd)
}

func (f *cacheFlags) registerOverrides(cmd *cobra.Command) {
	cmd.Flags().StringArrayVar(&f.origins, "origin", nil, "an origin as `NAME=URL` or NAME=DIR; may be repeated")
	cmd.Flags().StringVar(&f.dir, "dir", "", "the cache `DIR`, in place of the configured one")
}

func (f *cacheFlags) registerRevalidate(cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.revalidate, "revalidate", "",
		"trust a file's version for this `DURATION`, such as 1m or never, on every origin; by default each open asks the origin")
}

func (f *cacheFlags) registerListen(cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.listen, "listen", "", "the `ADDRESS` to listen on, in place of server.listen")
	cmd.Flags().StringVar(&f.s3Listen, "s3-listen", "", "also speak S3, on this `ADDRESS`")
	cmd.Flags().StringVar(&f.xrootListen, "xroot-listen", "", "also speak xroot, on this `ADDRESS`")
	cmd.Flags().StringVar(&f.advertise, "advertise", "", "the `IP` address at which the cluster reaches this node, in place of cluster.advertise")
}

func (f *cacheFlags) load() (policies.Config, error) {
	cfg, err := f.build()
	if err != nil {
		return cfg, usageError{err}
	}
	return cfg, nil
}

// loadForUse is load for a command that has nothing to do without an origin.
func (f *cacheFlags) loadForUse() (policies.Config, error) {
	cfg, err := f.load()
	if err == nil && len(cfg.Origins) == 0 {
		err = usageError{errors.New("there is no origin: give --origin NAME=URL, or a --config FILE that has origins")}
	}
	return cfg, err
}

// openBriefly opens a cache for one command. With neither a configuration nor a directory, it is a temporary one.
func (f *cacheFlags) openBriefly() (c *tiercache.Cache, closeCache func() error, err error) {
	var temporary string
	if (f.config == "" || f.apart) && f.dir == "" {
		if temporary, err = os.MkdirTemp("", "tiercache-"); err != nil {
			return nil, nil, err
		}
		f.dir = temporary
	}
	var closeOpened func() error
	cfg, err := f.loadForUse()
	if err == nil {
		c, closeOpened, err = openCache(cfg, newLogger())
	}
	if err != nil {
		return nil, nil, errors.Join(err, os.RemoveAll(temporary))
	}
	return c, func() error { return errors.Join(closeOpened(), os.RemoveAll(temporary)) }, nil
}

func (f *cacheFlags) build() (cfg policies.Config, err error) {
	cfg = policies.Default()
	if f.config != "" {
		if cfg, err = policies.Load(f.config); err != nil {
			return cfg, err
		}
	}
	seen := map[string]bool{}
	for _, arg := range f.origins {
		name, where, _ := strings.Cut(arg, "=")
		if where == "" {
			return cfg, errors.New("--origin takes NAME=URL, such as lake=s3://bucket/prefix")
		}
		if seen[name] {
			return cfg, fmt.Errorf("--origin %s is given twice", name)
		}
		seen[name] = true
		if !strings.Contains(where, "://") {
			if where, err = filepath.Abs(where); err != nil {
				return cfg, err
			}
			where = (&url.URL{Scheme: "file", Path: where}).String()
		}
		o, configured := cfg.Origins[name]
		o.URL, o.Writable = where, o.Writable || (f.writes && !configured)
		cfg.Origins[name] = o
	}
	cfg.Server.Listen = cmp.Or(f.listen, cfg.Server.Listen, f.defaultListen)
	cfg.Server.S3.Listen = cmp.Or(f.s3Listen, cfg.Server.S3.Listen)
	cfg.Server.Xroot.Listen = cmp.Or(f.xrootListen, cfg.Server.Xroot.Listen)
	cfg.Cluster.Advertise = cmp.Or(f.advertise, cfg.Cluster.Advertise)
	if f.dir != "" {
		cfg.Dirs = []string{f.dir}
	}
	if f.apart {
		cfg.MetadataDir = ""
		cfg.Tier3.StaleCommitRetention = policies.Never // retention is not the command's to run
		for i := range cfg.Rules {
			cfg.Rules[i].StaleCommitRetention = policies.Never
		}
	}
	var revalidate policies.Duration
	if f.revalidate != "" {
		if err := revalidate.UnmarshalText([]byte(f.revalidate)); err != nil {
			return cfg, fmt.Errorf("--revalidate: %w", err)
		}
	}
	for name, o := range cfg.Origins {
		if o.URL == "" {
			return cfg, fmt.Errorf("origins.%s: has no url", name)
		}
		o.Revalidate = cmp.Or(revalidate, o.Revalidate)
		cfg.Origins[name] = o
	}
	return cfg, cfg.Validate()
}
