package engine

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tiercache/tiercache/internal/engine/commit"
	"github.com/tiercache/tiercache/internal/engine/retry"
	"github.com/tiercache/tiercache/internal/input"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/tiers"
)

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
		if retention := s.retention(cfg); retention != policies.Never {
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
		log = log.With("file_count", len(p.Files))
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

// makeUp runs the retention of a shard that this node has begun to write, if scheduled runs have been missed.
// Only the current writer may prune, and one that lasts less than the schedule's period would never get to.
func (en *Engine) makeUp(name tiers.Name) {
	en.mu.RLock()
	s := en.mu.shards[shardName{name.Origin, name.Key}]
	en.mu.RUnlock()
	if s == nil || s.retention(en.admission.Config()) == policies.Never {
		return
	}
	select {
	case s.makingUp <- struct{}{}:
	default:
		return
	}
	en.background.Go(func() {
		defer func() { <-s.makingUp }()
		superseded, found := s.commits.Backlog(s.life)
		cfg := en.admission.Config() // as it is now, after the wait for the origin
		retention := s.retention(cfg)
		if !found || retention == policies.Never || cfg.Tier3.DryRun {
			return
		}
		schedule, _ := input.ParseSchedule(cfg.Lifecycle.Schedule) // it has been validated
		if schedule.Next(superseded.Add(time.Duration(retention))).Before(time.Now()) {
			s.retain(s.life, retention, false)
		}
	})
}

func (s *Shard) retention(cfg *policies.Config) policies.Duration {
	return cfg.RetentionFor(path.Join(s.name.origin, s.name.prefix))
}

// makeUpPatience is how long closing waits for [Engine.makeUp]. A run deletes nothing until it has read every
// manifest, so ending it early would waste it. This is enough for about 100,000 on an origin that is 20 ms away.
const makeUpPatience = 5 * time.Minute

// awaitMakeUp lets those shards' runs of [Engine.makeUp] end, since a short job closes its cache right after its commit.
func (en *Engine) awaitMakeUp(shards ...*Shard) {
	timeout := time.After(makeUpPatience)
	for _, s := range shards {
		select {
		case s.makingUp <- struct{}{}:
			<-s.makingUp
		case <-timeout:
			en.opts.Logger.Warn("closing before retention has caught up", "origin", s.name.origin, "shard", s.name.prefix,
				"remedy", "let a writer stay until a lifecycle run has ended, or call Cache.RunLifecycle")
			return
		}
	}
}
