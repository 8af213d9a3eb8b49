package engine

import (
	"context"
	"fmt"

	"github.com/tiercache/tiercache/tiers"
	"github.com/tiercache/tiercache/workingset"
)

// cacheName returns the table's name for the file called name.
func (s *Shard) cacheName(op, name string) (tiers.Name, error) {
	key, err := s.Key(name)
	return tiers.Name{Origin: s.name.origin, Key: key}, pathError(op, name, err)
}

// Pin downloads a file, and keeps it and its later versions from being evicted until [Shard.Unpin].
func (s *Shard) Pin(ctx context.Context, name string) error {
	f, err := s.Lookup(ctx, name, OpenOptions{})
	if err != nil {
		return err
	}
	defer f.Close()
	e, manager := f.h.Entry(), s.engine.lifecycle
	was := manager.HasPin(e.Name())
	s.engine.setPin(e.Name(), true)
	if room := s.engine.unpinnedCapacity(); e.Status().Missing > room {
		err = pathError("pin", name, fmt.Errorf("%d bytes do not fit in tier2 beside what is pinned", f.size))
	} else {
		err = f.Prefetch(ctx, 0, f.size)
	}
	if err != nil && !was {
		s.engine.setPin(e.Name(), false)
	}
	return err
}

// Unpin undoes [Shard.Pin]. It does not undo a rule's pin.
func (s *Shard) Unpin(name string) error {
	full, err := s.cacheName("unpin", name)
	if err == nil {
		s.engine.setPin(full, false)
	}
	return err
}

// Evict drops all that the cache holds and knows of a file, pinned or not.
func (s *Shard) Evict(name string) error {
	full, err := s.cacheName("evict", name)
	if err == nil {
		s.engine.evict(full)
	}
	return err
}

func (en *Engine) unpinnedCapacity() int64 {
	return en.table.Space(tiers.Tier2).Capacity - en.roster.PinnedBytes()
}

func (en *Engine) evict(name tiers.Name) {
	en.catalog.Doubt(name)
	if e := en.table.Lookup(name); e != nil {
		e.Discard(tiers.CauseManual)
		e.Retire()
		e.Close()
	}
}

func (en *Engine) setPin(name tiers.Name, pin bool) {
	en.lifecycle.SetPin(name, pin)
	en.keeper.Edit(func(b *workingset.Batch) { b.Pins[name] = en.lifecycle.HasPin(name) })
}
