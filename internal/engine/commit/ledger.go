package commit

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/workingset"
)

// A ledger is what pruning needs of the commits at the origin, so that each is read once.
type ledger struct {
	last    workingset.ID
	commits []ledgerCommit // oldest first
	files   map[string]ledgerFile
	// deposed is set while this node is known not to have the shard, under that head and term.
	deposed tenure
}

type tenure struct {
	head workingset.ID
	term workingset.Term
}

type ledgerCommit struct {
	generation int64
	created    time.Time
	stored     remote.Object
	damage     error
}

// A ledgerFile is the first and the last commit to name a file, and the version that the last names.
type ledgerFile struct {
	first, generation int64
	remote.Object
}

// extendLedger reads the commits up to head that the ledger lacks.
func (s *Shard) extendLedger(ctx context.Context, head link) (err error) {
	l := &s.ledger
	if head.Manifest == nil {
		*l = ledger{}
		return nil
	}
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
	err = s.readCommits(ctx, wanted, head, func(generation int64, read link, damage error) { l.add(head, generation, read, damage) })
	if err != nil {
		return err
	}
	// Whatever has become of its manifest, the head's files are not to be pruned.
	l.name(head)
	l.last = head.ID
	return nil
}

func (l *ledger) add(head link, generation int64, read link, damage error) {
	c := ledgerCommit{generation, read.stored.ModTime, read.stored, damage}
	l.last = head.Ancestor(generation)
	switch {
	case read.Manifest == nil && damage == nil:
		return
	case damage == nil && head.mayDescendFrom(read):
		c.created = read.Created
		l.name(read)
	}
	l.commits = append(l.commits, c)
}

func (l *ledger) name(commit link) {
	for _, f := range commit.Files {
		l.files[f.Key] = ledgerFile{cmp.Or(l.files[f.Key].first, commit.Generation), commit.Generation, f.Object}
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
	return slices.Clone(l.commits[:n]), nil
}

// A cut says which commits are to go: those up to a generation, but for the ones that are held.
type cut struct {
	last int64
	held map[int64]bool
}

// hold keeps the commit of that generation. If its manifest has just gone, its neighbours stand in, which name all that it left.
func (c cut) hold(l *ledger, generation int64) {
	i, found := l.find(generation)
	if !found && i > 0 {
		c.held[l.commits[i-1].generation] = true
	}
	if i < len(l.commits) {
		c.held[l.commits[i].generation] = true
	}
}

// find returns where the commit of that generation is in the ledger, or would be.
func (l *ledger) find(generation int64) (i int, found bool) {
	return slices.BinarySearchFunc(l.commits, generation, func(c ledgerCommit, g int64) int { return cmp.Compare(c.generation, g) })
}

func (c cut) takes(commit ledgerCommit) bool {
	return commit.generation <= c.last && !c.held[commit.generation]
}

// frees reports whether no commit that stays names f.
func (c cut) frees(f ledgerFile) bool {
	for generation := range c.held {
		if f.first <= generation && generation <= f.generation {
			return false
		}
	}
	return f.generation <= c.last
}

// freed returns, sorted, the files that c frees.
func (l *ledger) freed(c cut) (files []workingset.File) {
	for _, f := range l.files {
		if c.frees(f) {
			files = append(files, workingset.File{Object: f.Object})
		}
	}
	workingset.Sort(files)
	return files
}

// garbage returns the size of the files that the last commit does not name.
func (l *ledger) garbage() (total int64) {
	for _, f := range l.files {
		if f.generation < l.last.Generation {
			total += f.Size
		}
	}
	return total
}

func (l *ledger) damaged() bool {
	return slices.ContainsFunc(l.commits, func(c ledgerCommit) bool { return c.damage != nil })
}
