package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"slices"
	"strings"

	"github.com/KimMachineGun/automemlimit/memlimit"

	"github.com/tiercache/tiercache/internal/engine/origin"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
)

// Config returns the configuration in force, with its defaults filled in.
func (en *Engine) Config() policies.Config { return en.admission.Config().Clone() }

// Origins returns those that are configured. The caller must not change them.
func (en *Engine) Origins() map[string]policies.Origin { return en.admission.Config().Origins }

// Reload puts cfg in force, and makes a lifecycle run, so that a smaller capacity holds when it returns.
func (en *Engine) Reload(cfg policies.Config) error {
	if err := en.reload(cfg); err != nil {
		return fmt.Errorf("reload: %w", err)
	}
	en.opts.Logger.Info("configuration reloaded")
	return nil
}

func (en *Engine) reload(cfg policies.Config) error {
	en.reloading.Lock()
	defer en.reloading.Unlock()
	if en.closed.Load() {
		return fs.ErrClosed
	}
	next, stores, err := en.prepare(cfg)
	if err != nil {
		return err
	}
	if keys := needRestart(en.admission.Config(), next); keys != nil {
		return invalid("changing %s needs a restart", strings.Join(keys, ", "))
	}
	applyToFleet := func() {}
	if fleet := en.joined(); fleet != nil {
		if applyToFleet, err = fleet.Prepare(next.Cluster); err != nil {
			return err
		}
	}
	if err := en.checkSources(next, stores); err != nil {
		return err
	}
	if err := en.resize(next); err != nil {
		return err
	}
	en.apply(next, stores)
	applyToFleet()
	return en.lifecycle.Run(context.Background())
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
	differs("cluster.listen", old.Cluster.Listen == next.Cluster.Listen)
	differs("cluster.gossip_listen", old.Cluster.GossipListen == next.Cluster.GossipListen)
	differs("cluster.advertise", old.Cluster.Advertise == next.Cluster.Advertise)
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
func (en *Engine) prepare(cfg policies.Config) (*policies.Config, map[string]remote.Store, error) {
	cfg = cfg.Clone()
	defaults := policies.Default() // for a program that has set a whole section
	cfg.Tier3.Lease, cfg.Tier3.Poll = cmp.Or(cfg.Tier3.Lease, defaults.Tier3.Lease), cmp.Or(cfg.Tier3.Poll, defaults.Tier3.Poll)
	cfg.Cluster.Handover = cmp.Or(cfg.Cluster.Handover, defaults.Cluster.Handover)
	stores := map[string]remote.Store{}
	maps.Copy(stores, en.opts.Stores)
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

func (en *Engine) resize(cfg *policies.Config) error {
	var total int64
	var errs []error
	for _, d := range en.table.Disks() {
		usage, err := d.Usage()
		total, errs = total+usage.Used+usage.Free, append(errs, err)
	}
	if total == 0 && cfg.Tier2.Capacity.Percent > 0 {
		return fmt.Errorf("tier2.capacity is a share of disks whose size is unknown: %w", errors.Join(errs...))
	}
	en.table.SetCapacity(tiers.Tier1, cfg.Tier1.Capacity.Of(usableMemory()))
	en.table.SetCapacity(tiers.Tier2, cfg.Tier2.Capacity.Of(total))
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

func (en *Engine) apply(cfg *policies.Config, stores map[string]remote.Store) {
	sources := map[string]uint32{}
	for name, settings := range cfg.Origins {
		sources[name] = sourceOf(settings, stores[name])
	}
	en.catalog.Configure(int64(cfg.Tier3.Listings), sources)
	en.mu.Lock()
	for name, settings := range cfg.Origins {
		if o := en.mu.origins[name]; o == nil {
			en.mu.origins[name] = en.versions.NewOrigin(name, locationOf(name, settings, stores[name]), stores[name], settings)
			en.mu.sources[name] = sources[name]
		} else {
			defer en.closeStore(name, o.Store())
			o.Configure(stores[name], settings)
		}
	}
	for name, settings := range cfg.Origins {
		var fallback *origin.Origin
		if o := en.mu.origins[settings.Fallback]; o != nil {
			fallback = o.Origin
		}
		en.mu.origins[name].SetFallback(fallback)
	}
	for name := range en.mu.dormant {
		en.shardLocked(name)
	}
	en.mu.Unlock()
	en.restoreHolds()
	en.admission.Configure(cfg)
	en.lifecycle.Configure(cfg)
	for _, w := range cfg.Warnings() {
		en.opts.Logger.Warn("a rule or quota can never apply", "key", w.Key, "match", w.Match, "cause", w.Cause)
	}
}

// closeStore drops the idle connections of a store that the cache made.
func (en *Engine) closeStore(name string, store remote.Store) {
	if closer, ok := store.(io.Closer); ok && en.opts.Stores[name] == nil {
		_ = closer.Close()
	}
}
