package commit

import (
	"context"
	"errors"
	"io/fs"
	"maps"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/tiercache/tiercache/internal/upload"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote"
)

// Pruned is what retention deleted, or would.
type Pruned struct {
	Generations []int64
	Files       []string
}

// A ledger is what pruning needs of the commits at the origin, so that each is read once.
type ledger struct {
	commits []ledgerCommit // oldest first
	files   map[string]ledgerFile
}

type ledgerCommit struct {
	generation int64
	created    time.Time
}

// A ledgerFile is the last commit to name a file, and the version that it names.
type ledgerFile struct {
	generation int64
	remote.Object
}

// Prune deletes the commits that were superseded more than retention ago, and
// the files that only they name. It does nothing unless this node made the
// newest commit. Holding the shard's turn keeps a commit of its own from naming
// a file while that is being deleted.
func (s *Shard) Prune(ctx context.Context, retention policies.Duration, dryRun bool) (p Pruned, err error) {
	if err := s.lock(ctx); err != nil {
		return p, err
	}
	defer s.unlock()
	if !s.own || retention == policies.Never || upload.Writable(s.origin) != nil {
		return p, nil
	}
	if err := s.updateLedger(ctx); err != nil {
		return p, err
	}
	l := &s.ledger
	for i := 0; i+1 < len(l.commits) && l.commits[i].generation < s.generation() && time.Since(l.commits[i+1].created) >= time.Duration(retention)-1; i++ {
		p.Generations = append(p.Generations, l.commits[i].generation)
	}
	if p.Generations == nil {
		return p, nil
	}
	if err = s.checkHead(ctx, s.generation()); errors.Is(err, ErrConflict) {
		s.own, err = false, nil
	} else if err == nil {
		err = s.yieldIfOvertaken(ctx)
	}
	if !s.own || err != nil {
		return Pruned{}, err
	}
	shards := map[string]bool{s.prefix: false}
	// Files go first: without its manifest, nothing would ever delete them.
	for _, name := range slices.Sorted(maps.Keys(l.files)) {
		if f := l.files[name]; f.generation <= p.Generations[len(p.Generations)-1] {
			deleted, err := s.pruneFile(ctx, name, f.Object, shards, dryRun)
			if deleted {
				p.Files = append(p.Files, name)
			}
			if err != nil || !s.own {
				return Pruned{Files: p.Files}, err
			}
		}
	}
	for i := 0; i < len(p.Generations) && !dryRun; i++ {
		if err := s.origin.Delete(ctx, path.Join(s.prefix, commitName(p.Generations[i])), s.counters); err != nil {
			return Pruned{p.Generations[:i], p.Files}, err
		}
		l.commits = l.commits[1:]
	}
	return p, nil
}

// updateLedger reads the commits up to the head that the ledger lacks. A damaged
// one stops all pruning, since there is no telling what it names.
func (s *Shard) updateLedger(ctx context.Context) error {
	l := &s.ledger
	var last int64
	if len(l.commits) > 0 {
		last = l.commits[len(l.commits)-1].generation
	}
	if last == s.generation() {
		return nil
	}
	all := []int64{s.generation()}
	if last != s.generation()-1 {
		var err error
		if all, err = s.generations(ctx); err != nil {
			return err
		}
	}
	for _, g := range all {
		if g <= last || g > s.generation() {
			continue
		}
		m := s.head
		if g != m.Generation {
			var err error
			if m, _, err = s.read(ctx, commitName(g), g); err != nil {
				return err
			}
		}
		if l.files == nil {
			l.files = map[string]ledgerFile{}
		}
		for _, f := range m.Files {
			l.files[f.Key] = ledgerFile{g, f.Object}
		}
		l.commits = append(l.commits, ledgerCommit{g, m.Created})
	}
	return nil
}

// yieldIfOvertaken gives up being the writer if another has made the next commit.
func (s *Shard) yieldIfOvertaken(ctx context.Context) error {
	_, err := s.origin.Stat(ctx, path.Join(s.prefix, commitName(s.generation()+1)), s.counters)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	s.own = s.own && err != nil
	return err
}

// doomed returns those of names that the shard's last writer may be deleting
// even now. It will not, once it has seen a commit of ours.
func (s *Shard) doomed(ctx context.Context, names []string) (map[string]remote.Object, error) {
	if s.own || s.head == nil || s.Admission.Config().Tier3.StaleCommitRetention == policies.Never {
		return nil, nil
	}
	if err := s.updateLedger(ctx); err != nil {
		return nil, err
	}
	doomed := map[string]remote.Object{}
	for _, name := range names {
		if f, ok := s.ledger.files[name]; ok && f.generation < s.generation() {
			doomed[name] = f.Object
		}
	}
	return doomed, nil
}

func sameUpload(a, b remote.Object) bool { return a.SameVersion(b) && a.ModTime.Equal(b.ModTime) }

// shared reports whether key is also in another shard that has commits. shards
// remembers the answer for each prefix.
func (s *Shard) shared(ctx context.Context, key string, shards map[string]bool) (bool, error) {
	for prefix := key; prefix != ""; {
		prefix = prefix[:max(strings.LastIndex(prefix, "/"), 0)]
		if _, known := shards[prefix]; !known {
			err := s.origin.List(ctx, path.Join(prefix, commitsDir), s.counters, func(remote.Page) bool { return false })
			if err != nil && !errors.Is(err, fs.ErrNotExist) {
				return false, err
			}
			shards[prefix] = err == nil
		}
		if shards[prefix] {
			return true, nil
		}
	}
	return false, nil
}

// pruneFile deletes a file, unless it is by now another, which no commit has
// named, or an overlapping shard's commits may name it.
func (s *Shard) pruneFile(ctx context.Context, name string, version remote.Object, shards map[string]bool, dryRun bool) (due bool, err error) {
	t := s.target(name)
	if shared, err := s.shared(ctx, t.Key, shards); shared || err != nil {
		return false, err
	}
	err = s.Uploader.Remove(ctx, t, func() (bool, error) {
		obj, err := s.origin.Stat(ctx, t.Key, s.counters)
		if errors.Is(err, fs.ErrNotExist) {
			return false, nil
		}
		if err == nil {
			err = s.yieldIfOvertaken(ctx)
		}
		due = err == nil && s.own && sameUpload(obj, version)
		return due && !dryRun, err
	})
	if err == nil && !dryRun {
		delete(s.ledger.files, name)
	}
	return due && err == nil, err
}
