package engine

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tiercache/tiercache/internal/engine/commit"
	"github.com/tiercache/tiercache/internal/engine/retry"
	"github.com/tiercache/tiercache/policies"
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

// StaleCommits is a dry run of tier3.stale_commit_retention with the given value: it returns what that would
// delete now.
func (s *Shard) StaleCommits(ctx context.Context, retention time.Duration) (generations []int64, files []string, err error) {
	if retention < 0 {
		return nil, nil, invalid("negative retention %v", retention)
	}
	p, err := s.commits.Prune(ctx, policies.Duration(retention), true)
	return p.Generations, p.Files, s.fail("find the stale commits of", err)
}

// prune runs the shard's retention, which [Shard.Close] cancels and waits for.
func (s *Shard) prune(ctx context.Context, retention policies.Duration, dryRun bool) (commit.Pruned, error) {
	s.retaining.RLock()
	defer s.retaining.RUnlock()
	if err := s.Usable(); err != nil {
		return commit.Pruned{}, err
	}
	ctx, done := retry.WithOwner(ctx, s.life)
	defer done(nil)
	return s.commits.Prune(ctx, retention, dryRun)
}

// retainAtOnce is how many shards retention works on at a time.
const retainAtOnce = 8

// retain is the part of the lifecycle that works on the shards' commits and on the origins.
func (en *Engine) retain(ctx context.Context) {
	en.uploader.Sweep(ctx)
	cfg := en.admission.Config()
	var g errgroup.Group
	g.SetLimit(retainAtOnce)
	for _, s := range en.Shards() {
		s.commits.Shed()
		if retention := cfg.RetentionFor(path.Join(s.name.origin, s.name.prefix)); retention != policies.Never {
			g.Go(func() error {
				s.retain(ctx, retention, cfg.Tier3.DryRun)
				return nil
			})
		}
	}
	_ = g.Wait()
}

// retain prunes the shard, and logs an outcome that is new.
func (s *Shard) retain(ctx context.Context, retention policies.Duration, dryRun bool) {
	const mostLogged = 20
	p, err := s.prune(ctx, retention, dryRun)
	if errors.Is(err, fs.ErrClosed) {
		return
	}
	outcome := fmt.Sprint(p, err)
	if last := s.lastPruned.Swap(&outcome); ctx.Err() != nil || (last != nil && *last == outcome) {
		return
	}
	log := s.engine.opts.Logger.With("origin", s.name.origin, "shard", s.name.prefix, "generations", p.Generations)
	if dryRun || len(p.Files) <= mostLogged {
		log = log.With("files", p.Files)
	} else {
		log = log.With("files", len(p.Files))
	}
	switch {
	case err != nil:
		log.Warn("cannot delete stale commits", "error", err)
	case p.Generations == nil && p.Files == nil:
	case p.Generations == nil && !dryRun:
		log.Info("deleted files that no commit names")
	case dryRun:
		log.Info("dry run: would delete stale commits")
	default:
		log.Info("deleted stale commits")
	}
}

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
