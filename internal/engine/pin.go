package engine

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/tiercache/tiercache/remote"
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
	full, err := s.cacheName("pin", name)
	if err != nil {
		return err
	}
	end := s.engine.beginPin(full)
	// An eviction or a write may take the version away while it is being downloaded.
	for range maxPinTries {
		if err = s.download(ctx, name); !errors.Is(err, remote.ErrChanged) {
			break
		}
	}
	end(err == nil)
	return err
}

// maxPinTries ends the pinning of a file that changes faster than it can be downloaded.
const maxPinTries = 5

// download brings the current version of a pinned file into tier2.
func (s *Shard) download(ctx context.Context, name string) error {
	f, err := s.Lookup(ctx, name, OpenOptions{})
	if err != nil {
		return err
	}
	defer f.Close()
	e := f.h.Entry()
	if e.Status().Missing > s.engine.unpinnedCapacity() {
		return pathError("pin", name, fmt.Errorf("%d bytes do not fit in tier2 beside what is pinned", f.size))
	} else if e.Status().Missing > s.engine.lifecycle.KeepableBytes(e.Name()) {
		return pathError("pin", name, fmt.Errorf("%d bytes do not fit in the limit of its quota beside what is pinned", f.size))
	}
	err = f.Prefetch(ctx, 0, f.size)
	if err == nil && !e.Status().Current && e.Object().Versioned() {
		return pathError("pin", name, remote.ErrChanged)
	}
	return err
}

// Unpin undoes [Shard.Pin]. It does not undo a rule's pin.
func (s *Shard) Unpin(name string) error {
	full, err := s.cacheName("unpin", name)
	if err == nil {
		s.engine.unpin(full)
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
	e := en.table.Lookup(name)
	en.origin(name.Origin).Forget(name.Key)
	if e != nil {
		e.Discard(tiers.CauseManual)
		e.Close()
	}
}

// pins has the names that calls of Pin are working on. Each is pinned meanwhile, so that its blocks stay.
type pins struct {
	mu      sync.Mutex
	pending map[tiers.Name]*pendingPin
}

type pendingPin struct {
	calls int
	// stays is set if the pin outlasts those calls: it was there before, or one has succeeded since the last Unpin.
	stays bool
}

// beginPin pins name until end is called, and beyond that if that call or another has succeeded.
func (en *Engine) beginPin(name tiers.Name) (end func(succeeded bool)) {
	en.pins.mu.Lock()
	defer en.pins.mu.Unlock()
	p := en.pins.pending[name]
	if p == nil {
		p = &pendingPin{stays: en.lifecycle.HasPin(name)}
		en.pins.pending[name] = p
	}
	p.calls++
	en.lifecycle.SetPin(name, true)
	return func(succeeded bool) {
		en.pins.mu.Lock()
		defer en.pins.mu.Unlock()
		p.calls, p.stays = p.calls-1, p.stays || succeeded
		if p.calls == 0 {
			delete(en.pins.pending, name)
		}
		en.savePinLocked(name, p.stays)
	}
}

func (en *Engine) unpin(name tiers.Name) {
	en.pins.mu.Lock()
	defer en.pins.mu.Unlock()
	if p := en.pins.pending[name]; p != nil {
		p.stays = false
	}
	en.savePinLocked(name, false)
}

// dropPin is unpin for a name that seldom has one.
func (en *Engine) dropPin(name tiers.Name) {
	if en.lifecycle.HasPin(name) {
		en.unpin(name)
	}
}

func (en *Engine) savePinLocked(name tiers.Name, pinned bool) {
	en.lifecycle.SetPin(name, pinned || en.pins.pending[name] != nil)
	en.keeper.Edit(func(b *workingset.Batch) { b.Pins[name] = pinned })
}
