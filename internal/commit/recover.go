package commit

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"time"

	"github.com/tiercache/tiercache/internal/tiers"
	"github.com/tiercache/tiercache/internal/workingset"
)

// Recover makes the newest commit the head, and starts to bring back its
// working set. A shard with a saved working set but no commit is generation 0.
func (s *Shard) Recover(ctx context.Context) (*workingset.Manifest, error) {
	ctx, leave, err := s.enter(ctx)
	if err != nil {
		return nil, err
	}
	defer leave()
	all, err := s.generations(ctx)
	reachable := err == nil
	if !reachable && (s.head == nil || ctx.Err() != nil || errors.Is(err, fs.ErrPermission) || errors.Is(err, fs.ErrClosed)) {
		return nil, err
	}
	if !reachable {
		s.Logger.Warn("cannot ask the origin for a newer commit; recovering the one that this node has",
			"shard", s.name().String(), "generation", s.generation(), "error", err)
	}

	m, _ := s.savedHead()
	switch {
	case all != nil && (m == nil || m.Generation != all[len(all)-1] || m.Generation != s.generation()):
		newest := all[len(all)-1]
		var data []byte
		if m, data, err = s.read(ctx, commitName(newest), newest); errors.Is(err, tiers.ErrCorrupt) {
			return nil, fmt.Errorf("%w; delete it at the origin to fall back on the commit before", err)
		} else if err != nil {
			return nil, err
		}
		s.advance(m, data, false)
	case reachable && all == nil:
		m = nil // whatever this node remembers, the origin has no commit
	case m == nil:
		m = s.head
	}

	set := m
	if reachable {
		if saved := s.savedSet(ctx, m); saved != nil {
			set = saved
		}
	}
	if set == nil {
		return nil, fmt.Errorf("%w: the shard has no commit", fs.ErrNotExist)
	}
	s.startWarming(set)
	if m == nil {
		return &workingset.Manifest{Created: set.Created}, nil
	}
	return s.head, nil
}

// savedSet returns the newest working set that was saved since the commit m,
// which may be nil. One that cannot be read costs only warmth.
func (s *Shard) savedSet(ctx context.Context, m *workingset.Manifest) *workingset.Manifest {
	var generation int64
	if m != nil {
		generation = m.Generation
	}
	sets, err := s.list(ctx, setsDir)
	name := lastSet(sets, generation)
	var set *workingset.Manifest
	if err == nil && name != "" {
		set, _, err = s.read(ctx, name, generation)
	}
	if err != nil {
		s.Logger.Warn("cannot read the saved working set", "shard", s.name().String(), "error", err)
	}
	if set == nil {
		return nil
	}
	for _, f := range set.Files {
		e := s.open(f.Key)
		if e == nil { // no commit vouches for it, so the first open asks the origin
			f.Key = path.Join(s.prefix, f.Key)
			e = s.origin.Learn(f.Object, s.counters)
			e.SetValidated(time.Unix(0, 0))
		}
		e.Close()
	}
	return set
}
