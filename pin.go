package tiercache

import (
	"context"
	"fmt"

	"github.com/tiercache/tiercache/tiers"
	"github.com/tiercache/tiercache/workingset"
)

// cacheName returns the table's name for the file called name.
func (s *Shard) cacheName(op, name string) (tiers.Name, error) {
	key, err := s.key(name)
	return tiers.Name{Origin: s.name.origin, Key: key}, pathError(op, name, err)
}

// Pin downloads a file, and keeps it and its later versions from being evicted
// until [Shard.Unpin]. If it fails, the file's pin is as it was. A pin outlives a
// restart, but is this node's alone; a rule pins on every node.
func (s *Shard) Pin(ctx context.Context, name string) error {
	f, err := s.open(ctx, name, Query, Extent{})
	if err != nil {
		return err
	}
	defer f.Close()
	e, manager := f.h.Entry(), s.cache.lifecycle
	was := manager.HasPin(e.Name())
	s.cache.setPin(e.Name(), true)
	if room := s.cache.unpinnedCapacity(); e.Status().Missing > room {
		err = pathError("pin", name, fmt.Errorf("%d bytes do not fit in tier2 beside what is pinned", f.size))
	} else {
		err = f.Prefetch(ctx, 0, f.size)
	}
	if err != nil && !was {
		s.cache.setPin(e.Name(), false)
	}
	return err
}

// Unpin undoes [Shard.Pin]. It does not undo a rule's pin.
func (s *Shard) Unpin(name string) error {
	n, err := s.cacheName("unpin", name)
	if err == nil {
		s.cache.setPin(n, false)
	}
	return err
}

// Evict drops all that the cache holds and knows of a file, pinned or not. The
// origin keeps it, and open handles go on reading.
func (s *Shard) Evict(name string) error {
	n, err := s.cacheName("evict", name)
	if err == nil {
		s.cache.evict(n)
	}
	return err
}

func (c *Cache) unpinnedCapacity() int64 {
	return c.table.Space(tiers.Tier2).Capacity - c.roster.PinnedBytes()
}

func (c *Cache) evict(name tiers.Name) {
	c.catalog.Doubt(name)
	if e := c.table.Lookup(name); e != nil {
		e.Discard(tiers.CauseManual)
		e.Retire()
		e.Close()
	}
}

func (c *Cache) setPin(name tiers.Name, pin bool) {
	c.lifecycle.SetPin(name, pin)
	c.keeper.Edit(func(b *workingset.Batch) { b.Pins[name] = c.lifecycle.HasPin(name) })
}
