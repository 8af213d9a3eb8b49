package tiercache

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"slices"
	"strings"

	"github.com/KimMachineGun/automemlimit/memlimit"

	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
)

// Config returns the configuration in force, with its defaults filled in.
func (c *Cache) Config() policies.Config { return c.admission.Config().Clone() }

// Reload puts cfg in force, and makes a lifecycle run, so that a smaller
// capacity holds when it returns. It also reads the origins' certificates and
// credentials again. If cfg is not valid, or changes a key that needs a
// restart, the error names the keys and nothing changes.
func (c *Cache) Reload(cfg policies.Config) error {
	if err := c.reload(cfg); err != nil {
		return fmt.Errorf("reload: %w", err)
	}
	c.opts.log.Info("configuration reloaded")
	return nil
}

func (c *Cache) reload(cfg policies.Config) error {
	c.reloading.Lock()
	defer c.reloading.Unlock()
	if c.closed.Load() {
		return fs.ErrClosed
	}
	next, stores, err := c.prepare(cfg)
	if err != nil {
		return err
	}
	if keys := needRestart(c.admission.Config(), next); keys != nil {
		return invalid("changing %s needs a restart", strings.Join(keys, ", "))
	}
	if err := c.checkSources(next, stores); err != nil {
		return err
	}
	if err := c.resize(next); err != nil {
		return err
	}
	c.apply(next, stores)
	return c.lifecycle.Run(context.Background())
}

func needRestart(old, next *policies.Config) (keys []string) {
	differs := func(key string, same bool) {
		if !same {
			keys = append(keys, key)
		}
	}
	differs("dirs", slices.Equal(old.Dirs, next.Dirs))
	differs("metadata_dir", old.MetadataDir == next.MetadataDir)
	differs("block_size", old.BlockSize == next.BlockSize)
	differs("tier1.backing", (old.Tier1.Backing == "mapped") == (next.Tier1.Backing == "mapped"))
	differs("tier1.lock", old.Tier1.Lock == next.Tier1.Lock)
	differs("server.listen", old.Server.Listen == next.Server.Listen)
	differs("server.admin_listen", old.Server.AdminListen == next.Server.AdminListen)
	differs("server.s3.listen", old.Server.S3.Listen == next.Server.S3.Listen)
	differs("server.xroot.listen", old.Server.Xroot == next.Server.Xroot)
	differs("server.tls (by turning it on or off)", (old.Server.TLS.CertFile == "") == (next.Server.TLS.CertFile == ""))
	for _, name := range slices.Sorted(maps.Keys(old.Origins)) {
		o, kept := next.Origins[name]
		differs("origins."+name+" (by removing it)", kept)
		differs("origins."+name+".url", !kept || o.URL == old.Origins[name].URL)
		differs("origins."+name+".endpoint", !kept || o.Endpoint == old.Origins[name].Endpoint)
	}
	return keys
}

// prepare does all that can fail of putting cfg in force. It returns a copy of
// cfg with every origin and its defaults in it, and the origins' stores.
func (c *Cache) prepare(cfg policies.Config) (*policies.Config, map[string]remote.Store, error) {
	cfg = cfg.Clone()
	stores := maps.Clone(c.opts.stores)
	for name := range stores {
		cfg.Origins[name] = cfg.Origins[name].WithDefaults()
	}
	if err := cfg.Validate(); err != nil {
		return nil, nil, err
	}
	for name, o := range cfg.Origins {
		cfg.Origins[name] = o.WithDefaults()
		if stores[name] != nil {
			continue
		}
		var err error
		if stores[name], err = newStore(o); err != nil {
			return nil, nil, fmt.Errorf("origins.%s: %w", name, err)
		}
	}
	return &cfg, stores, nil
}

func (c *Cache) resize(cfg *policies.Config) error {
	var total int64
	var errs []error
	for _, d := range c.table.Disks() {
		usage, err := d.Usage()
		total, errs = total+usage.Used+usage.Free, append(errs, err)
	}
	if total == 0 && cfg.Tier2.Capacity.Percent > 0 {
		return fmt.Errorf("tier2.capacity is a share of disks whose size is unknown: %w", errors.Join(errs...))
	}
	c.table.SetCapacity(tiers.Tier1, cfg.Tier1.Capacity.Of(usableMemory()))
	c.table.SetCapacity(tiers.Tier2, cfg.Tier2.Capacity.Of(total))
	return nil
}

// usableMemory returns the machine's memory, or the cgroup's limit if that is less.
func usableMemory() int64 {
	total, _ := memlimit.FromSystem()
	if limit, err := memlimit.FromCgroup(); err == nil && limit > 0 && (total == 0 || limit < total) {
		total = limit
	}
	return int64(total)
}

func (c *Cache) apply(cfg *policies.Config, stores map[string]remote.Store) {
	sources := map[string]uint32{}
	for name, settings := range cfg.Origins {
		sources[name] = sourceOf(settings, stores[name])
	}
	c.catalog.Configure(int64(cfg.Tier3.Listings), sources)
	c.mu.Lock()
	for name, settings := range cfg.Origins {
		if o := c.mu.origins[name]; o == nil {
			c.mu.origins[name] = c.fetcher.NewOrigin(name, stores[name], settings)
			c.mu.sources[name] = sources[name]
		} else {
			defer c.closeStore(name, o.Store())
			o.Configure(stores[name], settings)
		}
	}
	for name, settings := range cfg.Origins {
		c.mu.origins[name].SetFallback(c.mu.origins[settings.Fallback])
	}
	for name := range c.mu.dormant {
		c.shardLocked(name)
	}
	c.mu.Unlock()
	c.admission.Configure(cfg)
	c.lifecycle.Configure(cfg)
	for _, r := range cfg.Rules {
		c.warnIfUnmatchable(cfg, r.Match)
	}
	for _, q := range cfg.Quotas {
		c.warnIfUnmatchable(cfg, q.Match)
	}
}

// warnIfUnmatchable gives no error, since one file may serve nodes with different origins.
func (c *Cache) warnIfUnmatchable(cfg *policies.Config, glob string) {
	origin, _, _ := strings.Cut(glob, "/")
	if _, known := cfg.Origins[origin]; !known && !strings.ContainsAny(origin, `*?[{\`) {
		c.opts.log.Warn("a rule or quota can match no file: it does not begin with an origin's name", "match", glob)
	}
}

// closeStore drops the idle connections of a store that the cache made.
func (c *Cache) closeStore(name string, store remote.Store) {
	if closer, ok := store.(io.Closer); ok && c.opts.stores[name] == nil {
		_ = closer.Close()
	}
}
