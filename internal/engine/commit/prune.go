package commit

import (
	"context"
	"errors"
	"io/fs"
	"maps"
	"path"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"golang.org/x/sync/errgroup"

	"github.com/tiercache/tiercache/internal/engine/origin"
	"github.com/tiercache/tiercache/internal/stored"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/workingset"
)

const (
	// filesPerNotice keeps a notice small for the writers that must read it.
	filesPerNotice = 1000
	// firstStep is how many commits a run prunes first: a few rounds of parallel requests.
	firstStep = 4 * parallel
)

// Pruned is what retention deleted, or would.
type Pruned struct {
	Generations []int64
	// Files has their keys in the shard.
	Files []string
}

// A pruning is one run of a shard's retention. It holds Shard.pruning.
type pruning struct {
	*Shard
	// from is where this node stood when the run began.
	from      standing
	retention time.Duration
	dryRun    bool
	done      Pruned
}

// Prune deletes the commits that were superseded more than retention ago, the files that only they name,
// and what primaries have left uncommitted. It does nothing unless this node is the primary, or made the newest commit.
func (s *Shard) Prune(ctx context.Context, retention policies.Duration, dryRun bool) (Pruned, error) {
	if retention == policies.Never || !s.writable() {
		return Pruned{}, nil
	}
	ctx, leave, err := s.enter(ctx, s.pruning)
	if err != nil {
		return Pruned{}, err
	}
	defer leave()
	primary := s.livePrimary()
	p := &pruning{Shard: s, from: s.standing(), retention: time.Duration(retention) - 1, dryRun: dryRun}
	now := tenure{p.from.head.id(), p.from.term}
	if (!p.from.own && primary == nil) || s.ledger.deposed == now {
		return Pruned{}, nil
	}
	err = p.run(ctx)
	if errors.Is(err, errFenced) && primary != nil && primary.term == p.from.term {
		primary.fail(err)
	}
	if errors.Is(err, errDeposed) {
		// The ledger stays, or a node that never has the shard for long enough to read all its commits would never prune.
		s.ledger.deposed, err = now, nil
	}
	return p.done, err
}

// Backlog returns when the oldest quarter of the commits had all been superseded, if that can be learnt.
// A process's first Prune reads every manifest, which is worth it only for about that many.
func (s *Shard) Backlog(ctx context.Context) (superseded time.Time, found bool) {
	ctx, done, err := s.Uploader.Enter(ctx)
	if err != nil {
		return superseded, false
	}
	defer done()
	manifests, _ := s.list(ctx, commitsDir)
	if len(manifests) < 2 {
		return superseded, false
	}
	return manifests[(len(manifests)+3)/4].ModTime, true
}

func (p *pruning) run(ctx context.Context) error {
	if err := p.extendLedger(ctx, p.from.head); err != nil {
		return err
	}
	defer func() { p.counters.Commits.GarbageBytes.Store(p.ledger.garbage()) }()
	if err := p.pruneCommits(ctx); err != nil {
		return err
	}
	return p.collect(ctx)
}

// follow takes in the newest commit. This node may go on committing during a run, and name a stale file again.
func (p *pruning) follow(ctx context.Context, newest link, b board) error {
	switch head := p.from.head; {
	case b.fences(p.from.term):
		return errFenced
	case newest.id().Nonce != head.id().Nonce || newest.generation() < head.generation():
		return errDeposed
	}
	return p.extendLedger(ctx, newest)
}

// catchUp is follow for whichever commit is the newest now.
func (p *pruning) catchUp(ctx context.Context) error {
	newest, b, err := p.current(ctx)
	if err != nil {
		return err
	}
	return p.follow(ctx, newest, b)
}

// pruneCommits takes the oldest first, in steps that double. So a run that is cut short has still shortened the next.
func (p *pruning) pruneCommits(ctx context.Context) error {
	stale, err := p.ledger.stale(p.retention)
	if len(stale) == 0 {
		return err
	}
	last := p.ledger.commits[len(stale)].generation - 1
	for n := firstStep; n < len(stale) && !p.dryRun; n *= 2 {
		if err := p.pruneUpTo(ctx, stale[n].generation-1); err != nil {
			return err
		}
	}
	return p.pruneUpTo(ctx, last)
}

func (p *pruning) pruneUpTo(ctx context.Context, generation int64) error {
	c := cut{last: generation, held: map[int64]bool{}}
	// This node's clock only saves a notice. No file goes until the origin's own clock has judged the leases.
	if err := p.spare(ctx, c, time.Now()); err != nil || !slices.ContainsFunc(p.ledger.commits, c.takes) {
		return err
	}
	if err := p.catchUp(ctx); err != nil {
		return err
	}
	// Files go first: without its manifest, nothing would ever delete a plain one.
	shards := map[string]bool{p.prefix: false}
	for batch := range slices.Chunk(p.ledger.freed(c), filesPerNotice) {
		due, err := p.due(ctx, batch, shards)
		if err == nil {
			err = p.deleteFiles(ctx, due, func(b board) (func(key string) bool, error) {
				err := p.spare(ctx, c, b.now())
				return func(key string) bool { return !c.frees(p.ledger.files[key]) }, err
			})
		}
		if err != nil {
			return err
		}
	}
	return p.deleteCommits(ctx, c)
}

// spare adds to c the commits that readers hold, by a lease that lasts beyond now or by a file that is in use on this node.
func (p *pruning) spare(ctx context.Context, c cut, now time.Time) error {
	leases, err := p.leases(ctx)
	for _, l := range leases {
		if l.lastsBeyond(now) {
			c.hold(&p.ledger, l.generation)
		}
	}
	for _, f := range p.ledger.freed(c) {
		if _, again := workingset.Find(p.standing().head.files(), f.Key); !again && p.inUse(f.Key) {
			c.hold(&p.ledger, p.ledger.files[f.Key].generation)
		}
	}
	return err
}

// inUse reports whether the file with that key is open on this node, or in its snapshots or its primary.
func (s *Shard) inUse(key string) bool { return s.origin.IsOpen(s.target(key).Key) || s.named(key) }

// deleteFiles deletes files, which are sorted. Once that has been announced, recheck gets the board, and returns which to keep after all.
func (p *pruning) deleteFiles(ctx context.Context, files []workingset.File, recheck func(board) (keep func(key string) bool, _ error)) error {
	if p.dryRun || len(files) == 0 {
		for _, f := range files {
			p.done.Files = append(p.done.Files, f.Key)
		}
		return nil
	}
	// A store that refuses deletes would otherwise collect a notice at every run.
	if err := p.delete(ctx, path.Join(boardDir, noticePrefix)); err != nil {
		return err
	}
	p.notePruned(files)
	deleted, err := p.erase(ctx, files, func(newest link, b board) ([]workingset.File, error) {
		if err := p.follow(ctx, newest, b); err != nil {
			return nil, err
		}
		keep, err := recheck(b)
		return slices.DeleteFunc(slices.Clone(files), func(f workingset.File) bool { return keep(f.Key) }), err
	})
	p.done.Files = append(p.done.Files, deleted...)
	return err
}

// deleteCommits deletes the manifests that c takes, whose files have been dealt with.
func (p *pruning) deleteCommits(ctx context.Context, c cut) error {
	taken := slices.DeleteFunc(slices.Clone(p.ledger.commits), func(commit ledgerCommit) bool { return !c.takes(commit) })
	for batch := range slices.Chunk(taken, parallel) {
		if !p.dryRun {
			if err := each(batch, func(commit ledgerCommit) error { return p.discard(ctx, commit.stored) }); err != nil {
				return err
			}
		}
		for _, commit := range batch {
			p.done.Generations = append(p.done.Generations, commit.generation)
		}
	}
	if p.dryRun {
		return nil
	}
	p.ledger.commits = slices.DeleteFunc(p.ledger.commits, c.takes)
	maps.DeleteFunc(p.ledger.files, func(_ string, f ledgerFile) bool { return c.frees(f) })
	return nil
}

// each calls do with all of items, several at once, and returns the first error.
func each[T any](items []T, do func(T) error) error {
	var g errgroup.Group
	g.SetLimit(parallel)
	for _, item := range items {
		g.Go(func() error { return do(item) })
	}
	return g.Wait()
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

// due returns those of files that the origin may still have in that version, and
// that no overlapping shard's commits may name.
func (s *Shard) due(ctx context.Context, files []workingset.File, shards map[string]bool) ([]workingset.File, error) {
	var due, plain []workingset.File
	for _, f := range files {
		if _, unique := stored.Slot(f.Key); unique {
			due = append(due, f)
		} else if shared, err := s.shared(ctx, s.target(f.Key).Key, shards); err != nil {
			return nil, err
		} else if !shared {
			plain = append(plain, f)
		}
	}
	var mu sync.Mutex
	err := each(plain, func(f workingset.File) error {
		obj, err := s.stat(ctx, f.Key)
		if err == nil && origin.SameUpload(obj, f.Object) {
			mu.Lock()
			defer mu.Unlock()
			due = append(due, f)
		} else if errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		return err
	})
	workingset.Sort(due)
	return due, err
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
