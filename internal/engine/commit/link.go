package commit

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
	"github.com/tiercache/tiercache/workingset"
)

const commitsDir = Dir + "/commits"

func commitName(generation int64) string { return fmt.Sprintf("%s/%020d", commitsDir, generation) }

// A link is a manifest at the origin. The zero link comes before a shard's first commit.
type link struct {
	*workingset.Manifest
	data   []byte // as it is stored
	stored remote.Object
}

func (l link) id() workingset.ID {
	if l.Manifest == nil {
		return workingset.ID{}
	}
	return l.ID
}

func (l link) generation() int64 { return l.id().Generation }

// chained reports whether l knows its parent. A commit of format 1 does not.
func (l link) chained() bool { return l.Runs != nil }

func (l link) parent() workingset.ID { return l.Ancestor(l.Generation - 1) }

// mayDescendFrom reports whether old is a commit before l, and no manifest that has landed on a pruned generation.
func (l link) mayDescendFrom(old link) bool {
	ancestor := l.Ancestor(old.generation())
	return old.Manifest != nil && (ancestor == old.ID || ancestor.Generation == 0)
}

func (l link) files() []workingset.File {
	if l.Manifest == nil {
		return nil
	}
	return l.Files
}

// withoutBlocks returns l without its working set, which is large.
func (l link) withoutBlocks() link {
	if l.Manifest == nil {
		return l
	}
	m := *l.Manifest
	m.Files = slices.Clone(m.Files)
	for i := range m.Files {
		m.Files[i].Blocks = nil
	}
	return link{Manifest: &m, stored: l.stored}
}

func (s *Shard) stat(ctx context.Context, name string) (remote.Object, error) {
	obj, err := s.origin.Stat(ctx, path.Join(s.prefix, name), s.counters)
	return workingset.Portable(obj), err
}

// list returns the objects in one of the shard's directories, sorted by key.
func (s *Shard) list(ctx context.Context, dir string) ([]remote.Object, error) {
	l, err := s.listAll(ctx, dir)
	return l.objects, err
}

// A listing is what one of the shard's directories holds.
type listing struct {
	objects []remote.Object // sorted by key
	dirs    []string        // by their paths in the shard
	pages   int
}

func (s *Shard) listAll(ctx context.Context, dir string) (l listing, err error) {
	err = s.origin.List(ctx, path.Join(s.prefix, dir), s.counters, func(page remote.Page) bool {
		for _, obj := range page.Objects {
			l.objects = append(l.objects, workingset.Portable(obj))
		}
		for _, inner := range page.Dirs {
			l.dirs = append(l.dirs, s.relative(inner))
		}
		l.pages++
		return true
	})
	if errors.Is(err, fs.ErrNotExist) {
		return listing{}, nil
	} else if err != nil {
		return listing{}, err // part of a listing would pass for an older state
	}
	slices.SortFunc(l.objects, func(a, b remote.Object) int { return strings.Compare(a.Key, b.Key) })
	return l, nil
}

// generations returns those of the manifests at the origin, oldest first. Its cost grows with the history.
func (s *Shard) generations(ctx context.Context) (all []int64, err error) {
	objects, err := s.list(ctx, commitsDir)
	for _, obj := range objects {
		if g, err := strconv.ParseInt(path.Base(obj.Key), 10, 64); err == nil && g > 0 && len(path.Base(obj.Key)) == 20 {
			all = append(all, g)
		}
	}
	return all, err
}

// committed reports whether the shard at prefix has any manifest.
func (s *Shard) committed(ctx context.Context, prefix string) (found bool, err error) {
	err = s.origin.List(ctx, path.Join(prefix, commitsDir), s.counters, func(page remote.Page) bool {
		found = len(page.Objects) > 0
		return !found
	})
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	return found, err
}

// read returns the manifest called name, which must be of that generation, or
// the zero link if there is none. It spares the download if that is known. With
// the error for a damaged one comes its version.
func (s *Shard) read(ctx context.Context, name string, generation int64, known link) (link, error) {
	for range maxRounds {
		obj, err := s.stat(ctx, name)
		switch {
		case errors.Is(err, fs.ErrNotExist):
			return link{}, nil
		case err != nil:
			return link{}, fmt.Errorf("%s: %w", obj.Key, err)
		case known.Manifest != nil && known.Generation == generation && known.stored.ETag != "" && known.stored.SameVersion(obj):
			known.stored = obj
			return known, nil
		}
		l, err := s.download(ctx, obj)
		if err == nil && l.Generation != generation {
			err = fmt.Errorf("the manifest is damaged (it is that of generation %d): %w", l.Generation, tiers.ErrCorrupt)
		}
		if err == nil {
			return l, nil
		} else if !gone(err) {
			return link{stored: obj}, fmt.Errorf("%s: %w", obj.Key, err)
		}
	}
	return link{}, errRestless
}

func (s *Shard) readCommit(ctx context.Context, generation int64, known link) (link, error) {
	return s.read(ctx, commitName(generation), generation, known)
}

// readCommits calls visit, in order, with the manifests of those generations. One that is gone is the zero link.
func (s *Shard) readCommits(ctx context.Context, generations []int64, known link, visit func(generation int64, l link, damage error)) error {
	for batch := range slices.Chunk(generations, parallel) {
		links, errs := make([]link, len(batch)), make([]error, len(batch))
		var g errgroup.Group
		for i, generation := range batch {
			g.Go(func() error {
				links[i], errs[i] = s.readCommit(ctx, generation, known)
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
			visit(generation, links[i], errs[i])
		}
	}
	return nil
}

// gone reports whether err says that the origin no longer has a version.
func gone(err error) bool { return errors.Is(err, remote.ErrChanged) || errors.Is(err, fs.ErrNotExist) }

func (s *Shard) download(ctx context.Context, obj remote.Object) (link, error) {
	if obj.Size > workingset.MaxManifestSize {
		return link{}, fmt.Errorf("the manifest is damaged (it has %d bytes): %w", obj.Size, tiers.ErrCorrupt)
	}
	var buf bytes.Buffer
	if err := s.origin.Stream(ctx, &buf, obj, s.counters); err != nil {
		return link{}, err
	}
	m, err := workingset.DecodeManifest(buf.Bytes())
	return link{m, buf.Bytes(), obj}, err
}

// discard deletes a manifest, and no other that has since taken its generation.
func (s *Shard) discard(ctx context.Context, stored remote.Object) error {
	if err := s.origin.DeleteVersion(ctx, stored, s.counters); !gone(err) {
		return err
	}
	return nil
}
