package commit

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/workingset"
)

// parallel is how many small requests a shard makes at once.
const parallel = 16

// A candidate is a file that a commit is to name.
type candidate struct {
	*remote.Object
	// known is set if the version is. Otherwise the origin's will do.
	known bool
	// inherited is set if the parent names that version, so that no deleter will
	// take it, and carried if this node has no reason to think it gone.
	inherited, carried bool
	// presumed is set if the version is known only from this node's own commit, outside the
	// run that made it. The node may since have removed the file, written it anew and evicted that.
	presumed bool
}

// candidatesOf returns the files of l, another node's child of parent, to be checked.
func candidatesOf(l, parent link) []candidate {
	candidates := make([]candidate, len(l.Files))
	for i, f := range l.Files {
		inherited := has(parent.files(), f.Object)
		candidates[i] = candidate{&f.Object, true, inherited, inherited, false}
	}
	return candidates
}

// versionsOf returns the named files as this node wrote, recovered or read them,
// and each as a candidate to be checked.
func (s *Shard) versionsOf(head link, names []string) (files []workingset.File, candidates []candidate) {
	named := workingset.ByName(head.files())
	for _, name := range names {
		f := named[name]
		f.Key = cmp.Or(f.Key, name)
		files = append(files, f.Stored()...)
	}
	workingset.Sort(files)
	for i, f := range files {
		key := f.Key
		obj, known := workingset.Find(head.files(), key)
		carried, presumed := false, s.standing().own && !s.inRun
		if e := s.open(key); e != nil {
			presumed = false
			carried = known && e.Status().Committed && e.Object().SameVersion(obj)
			e.Close()
		}
		if read, ok := s.origin.LastRead(s.target(key).Key); ok && !carried {
			obj, known, presumed = read.Object, true, false
		}
		if receipt, ok := s.origin.Receipt(s.target(key).Key); ok {
			obj, known, carried, presumed = receipt.Object, true, false, false
		}
		if !known {
			obj, known = s.prunedVersion(key)
			presumed = false
		}
		obj.Key = key
		files[i].Object = workingset.Portable(obj)
		candidates = append(candidates, candidate{&files[i].Object, known, known && has(head.files(), obj), carried, presumed})
	}
	return files, candidates
}

// checkFiles checks that the origin has each version that a child of parent adds, and
// that no notice of b names it. It fills in what the origin says of each.
func (s *Shard) checkFiles(ctx context.Context, b board, parent link, candidates []candidate) error {
	broken := b.broken[parent.id()]
	if !broken && !slices.ContainsFunc(candidates, func(c candidate) bool { return !c.carried }) {
		return nil
	}
	// The notices come first: one that has gone is that of a deletion that the looks will show.
	notices, err := s.readNotices(ctx, b)
	if err != nil {
		return err
	}
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(parallel)
	for i, c := range candidates {
		if c.carried && !broken {
			continue
		}
		g.Go(func() error {
			obj, err := s.stat(ctx, c.Key)
			obj.Key = c.Key
			switch {
			case err != nil:
				return fmt.Errorf("%s: %w", c.Key, err)
			case c.known && (!broken || !c.presumed) && !obj.SameVersion(*c.Object):
				return fmt.Errorf("%w: %s is not the version that this node wrote, recovered or read: %w", ErrConflict, c.Key, remote.ErrChanged)
			case (broken || !c.inherited) && slices.ContainsFunc(notices, func(n notice) bool { return n.threatens(obj, s.Uploader.GuardsDeletes(s.origin)) }):
				return fmt.Errorf("%w: a Remove of %s is under way, or has failed and may yet take effect", ErrConflict, c.Key)
			}
			*c.Object, candidates[i].known = obj, true
			return nil
		})
	}
	return g.Wait()
}

// objection reports whether an error of checkFiles is an answer, and not the lack of one.
func objection(err error) bool { return errors.Is(err, ErrConflict) || errors.Is(err, fs.ErrNotExist) }
