package engine

import (
	"context"
	"fmt"
	"slices"

	"github.com/tiercache/tiercache/tiers"
	"github.com/tiercache/tiercache/workingset"
)

func (s *Shard) fail(op string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s %s/%s: %w", op, s.name.origin, s.name.prefix, err)
}

// Commit stores the list of the named files, and their working set, at the origin as the next generation.
func (s *Shard) Commit(ctx context.Context, names []string, metadata []byte) (*workingset.Manifest, error) {
	for _, name := range names {
		if _, err := s.target(name); err != nil {
			return nil, pathError("commit", name, err)
		}
	}
	if err := s.Usable(); err != nil {
		return nil, s.fail("commit", err)
	}
	m, err := s.commits.Commit(ctx, names, metadata)
	if err != nil {
		return nil, s.fail("commit", err)
	}
	return m, nil
}

// SaveWorkingSet stores which of the shard's blocks are cached, and how hot they are, without a commit.
func (s *Shard) SaveWorkingSet(ctx context.Context) error {
	err := s.Usable()
	if err == nil {
		err = s.commits.SaveWorkingSet(ctx)
	}
	return s.fail("save the working set of", err)
}

// Recover returns the shard's newest commit, whose files can then be opened with no request to the origin.
func (s *Shard) Recover(ctx context.Context) (*workingset.Manifest, error) {
	if err := s.Usable(); err != nil {
		return nil, s.fail("recover", err)
	}
	m, err := s.commits.Recover(ctx)
	if err != nil {
		return nil, s.fail("recover", err)
	}
	if s.Usable() != nil { // it was closed too early to stop this one
		s.commits.CancelWarming()
	}
	return m, nil
}

// WaitWarm waits for the background part of the latest [Shard.Recover].
func (s *Shard) WaitWarm(ctx context.Context) error {
	return s.fail("warm", s.commits.AwaitWarming(ctx))
}

// CancelWarm stops the background part of [Shard.Recover].
func (s *Shard) CancelWarm() { s.commits.CancelWarming() }

// restoreHolds tells each origin that is now configured of the commits that the index has for it.
func (en *Engine) restoreHolds() {
	en.unheld = slices.DeleteFunc(en.unheld, func(shard tiers.Name) bool {
		o := en.origin(shard.Origin)
		if o != nil {
			en.commits.RestoreHold(o, shard.Key)
		}
		return o != nil
	})
}
