package commit

import (
	"context"
	"errors"
	"io/fs"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/tiercache/tiercache/internal/engine/origin"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/workingset"
)

// filesPerNotice keeps a notice small for the writers that must read it.
const filesPerNotice = 1000

var errDeposed = errors.New("the newest commit is another writer's")

// Pruned is what retention deleted, or would.
type Pruned struct {
	Generations []int64
	Files       []string
}

// Prune deletes the commits that were superseded more than retention ago, and
// the files that only they name. It does nothing unless this node made the
// newest commit.
func (s *Shard) Prune(ctx context.Context, retention policies.Duration, dryRun bool) (p Pruned, err error) {
	if retention == policies.Never || !s.writable() {
		return p, nil
	}
	ctx, leave, err := s.enter(ctx, s.pruning)
	if err != nil {
		return p, err
	}
	defer leave()
	t := s.standing()
	if !t.own || s.ledger.deposed == t.head.ID {
		return p, nil
	}
	if err = s.prune(ctx, t.head, time.Duration(retention)-1, dryRun, &p); errors.Is(err, errDeposed) {
		s.ledger, err = ledger{deposed: t.head.ID}, nil
	}
	return p, err
}

func (s *Shard) prune(ctx context.Context, head link, retention time.Duration, dryRun bool, p *Pruned) error {
	if err := s.extendLedger(ctx, head); err != nil {
		return err
	}
	stale, err := s.ledger.stale(retention)
	if len(stale) == 0 {
		return err
	}
	// This node may go on committing meanwhile, and name a stale file again.
	follow := func(newest link) error {
		if newest.id().Nonce != head.Nonce || newest.Generation < head.Generation {
			return errDeposed
		}
		return s.extendLedger(ctx, newest)
	}
	newest, _, err := s.current(ctx)
	if err == nil {
		err = follow(newest)
	}
	if err != nil {
		return err
	}
	// Files go first: without its manifest, nothing would ever delete them.
	last, shards := stale[len(stale)-1].generation, map[string]bool{s.prefix: false}
	for batch := range slices.Chunk(s.ledger.unnamedAfter(last), filesPerNotice) {
		due, err := s.due(ctx, batch, shards)
		if err != nil {
			return err
		}
		if dryRun {
			for _, f := range due {
				p.Files = append(p.Files, f.Key)
			}
		} else if err := s.pruneFiles(ctx, due, last, follow, p); err != nil {
			return err
		}
	}
	for _, c := range stale {
		if !dryRun {
			if err := s.discard(ctx, c.stored); err != nil {
				return err
			}
			s.ledger.forget(c.generation)
		}
		p.Generations = append(p.Generations, c.generation)
	}
	if !dryRun {
		s.ledger.forgetFiles(last)
	}
	return nil
}

func (s *Shard) pruneFiles(ctx context.Context, files []workingset.File, last int64, follow func(link) error, p *Pruned) error {
	if files == nil {
		return nil
	}
	// A store that refuses deletes would otherwise collect a notice at every run.
	if err := s.delete(ctx, path.Join(boardDir, noticePrefix)); err != nil {
		return err
	}
	s.notePruned(files)
	deleted, err := s.erase(ctx, files, func(newest link) ([]workingset.File, error) {
		if err := follow(newest); err != nil {
			return nil, err
		}
		return slices.DeleteFunc(slices.Clone(files), func(f workingset.File) bool { return s.ledger.files[f.Key].generation > last }), nil
	})
	p.Files = append(p.Files, deleted...)
	return err
}

func (s *Shard) notePruned(files []workingset.File) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.mu.pruned == nil {
		s.mu.pruned, _ = simplelru.NewLRU[string, remote.Object](filesPerNotice, nil)
	}
	for _, f := range files {
		s.mu.pruned.Add(f.Key, f.Object)
	}
}

func (s *Shard) prunedVersion(name string) (version remote.Object, ok bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.mu.pruned == nil {
		return version, false
	}
	return s.mu.pruned.Peek(name)
}

// due returns those of files that the origin still has in that version, and
// that no overlapping shard's commits may name.
func (s *Shard) due(ctx context.Context, files []workingset.File, shards map[string]bool) (due []workingset.File, err error) {
	for _, f := range files {
		if shared, err := s.shared(ctx, s.target(f.Key).Key, shards); err != nil {
			return nil, err
		} else if shared {
			continue
		}
		if obj, err := s.stat(ctx, f.Key); err == nil && origin.SameUpload(obj, f.Object) {
			due = append(due, f)
		} else if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
	}
	return due, nil
}

// shared reports whether key is also in another shard that has commits. shards
// remembers the answer for each prefix.
func (s *Shard) shared(ctx context.Context, key string, shards map[string]bool) (found bool, err error) {
	for prefix := key; prefix != "" && !found; found = shards[prefix] {
		prefix = prefix[:max(strings.LastIndex(prefix, "/"), 0)]
		if _, known := shards[prefix]; !known {
			if shards[prefix], err = s.committed(ctx, prefix); err != nil {
				return false, err
			}
		}
	}
	return found, nil
}
