package commit

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
	"github.com/tiercache/tiercache/workingset"
)

// A ledger is what pruning needs of the commits at the origin, so that each is read once.
type ledger struct {
	last    workingset.ID
	commits []ledgerCommit // oldest first
	files   map[string]ledgerFile
	// deposed is a head that is known not to be the newest commit.
	deposed workingset.ID
}

type ledgerCommit struct {
	generation int64
	created    time.Time
	stored     remote.Object
	damage     error
}

// A ledgerFile is the last commit to name a file, and the version that it names.
type ledgerFile struct {
	generation int64
	remote.Object
}

// extendLedger reads the commits up to head that the ledger lacks.
func (s *Shard) extendLedger(ctx context.Context, head link) (err error) {
	l := &s.ledger
	if l.last.Generation == 0 || head.Ancestor(l.last.Generation) != l.last {
		*l = ledger{files: map[string]ledgerFile{}}
	}
	var wanted []int64
	if l.commits == nil || head.Generation-l.last.Generation > 1000 {
		if wanted, err = s.generations(ctx); err != nil {
			return err
		}
		wanted = slices.DeleteFunc(wanted, func(g int64) bool { return g <= l.last.Generation || g > head.Generation })
	} else {
		for g := l.last.Generation + 1; g <= head.Generation; g++ {
			wanted = append(wanted, g)
		}
	}
	for batch := range slices.Chunk(wanted, parallel) {
		links, errs := make([]link, len(batch)), make([]error, len(batch))
		var g errgroup.Group
		for i, generation := range batch {
			g.Go(func() error {
				links[i], errs[i] = s.readCommit(ctx, generation, head)
				if errors.Is(errs[i], tiers.ErrCorrupt) {
					return nil
				}
				return errs[i]
			})
		}
		if err := g.Wait(); err != nil {
			return err
		}
		for i, generation := range batch {
			l.add(head, generation, links[i], errs[i])
		}
	}
	// Whatever has become of its manifest, the head's files are not to be pruned.
	l.name(head)
	l.last = head.ID
	return nil
}

func (l *ledger) add(head link, generation int64, read link, damage error) {
	c := ledgerCommit{generation, read.stored.ModTime, read.stored, damage}
	ancestor := head.Ancestor(generation)
	l.last = ancestor
	switch {
	case read.Manifest == nil && damage == nil:
		return
	case damage == nil && (ancestor == read.ID || ancestor.Generation == 0): // and not one that landed on a pruned generation
		c.created = read.Created
		l.name(read)
	}
	l.commits = append(l.commits, c)
}

func (l *ledger) name(commit link) {
	for _, f := range commit.Files {
		l.files[f.Key] = ledgerFile{commit.Generation, f.Object}
	}
}

// stale returns the commits that were superseded at least retention ago. There
// is no telling what a damaged one names, so it holds all back until its own time.
func (l *ledger) stale(retention time.Duration) ([]ledgerCommit, error) {
	n := 0
	for n+1 < len(l.commits) && time.Since(l.commits[n+1].created) >= retention {
		n++
	}
	for _, c := range l.commits[n:] {
		if c.damage != nil && n > 0 {
			return nil, c.damage
		}
	}
	return l.commits[:n], nil
}

// unnamedAfter returns, sorted, the files that no commit after that generation names.
func (l *ledger) unnamedAfter(generation int64) (files []workingset.File) {
	for _, name := range slices.Sorted(maps.Keys(l.files)) {
		if f := l.files[name]; f.generation <= generation {
			files = append(files, workingset.File{Object: f.Object})
		}
	}
	return files
}

// forget drops the commits up to that generation.
func (l *ledger) forget(generation int64) {
	for len(l.commits) > 0 && l.commits[0].generation <= generation {
		l.commits = l.commits[1:]
	}
}

// forgetFiles drops the files that [ledger.unnamedAfter] would return.
func (l *ledger) forgetFiles(generation int64) {
	maps.DeleteFunc(l.files, func(_ string, f ledgerFile) bool { return f.generation <= generation })
}
