package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/tiercache/tiercache/internal/engine/fetch"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/stats"
	"github.com/tiercache/tiercache/tiers"
	"github.com/tiercache/tiercache/workingset"
)

// Damaged returns the files that have needed their origin's fallback, by path.
func (en *Engine) Damaged() []stats.DamagedFile {
	files := []stats.DamagedFile{}
	for _, e := range en.table.Within(tiers.Name{}) {
		if blocks := e.Status().Healed; blocks != nil {
			files = append(files, stats.DamagedFile{Path: e.Name().String(), Size: e.Object().Size, Blocks: slices.Clone(blocks)})
		}
	}
	slices.SortFunc(files, func(a, b stats.DamagedFile) int { return cmp.Compare(a.Path, b.Path) })
	return files
}

// Survey looks for damage ahead of the readers.
func (s *Shard) Survey(ctx context.Context, name string) error {
	f, err := s.Lookup(ctx, name, OpenOptions{Intent: fetch.Random})
	if err != nil {
		return err
	}
	defer f.Close()
	return pathError("survey", name, f.h.Survey(ctx))
}

// Repair puts a whole copy of a damaged file in its place at the origin, which must be writable, if it is still
// the same version there.
func (s *Shard) Repair(ctx context.Context, name string) error {
	t, err := s.target(name)
	if err != nil {
		return pathError("repair", name, err)
	}
	f, err := s.Lookup(ctx, name, OpenOptions{Intent: fetch.Merge})
	if err != nil {
		return err
	}
	defer f.Close()
	if err := f.h.Recheck(ctx); err != nil || f.h.Entry().Status().Healed == nil {
		return pathError("repair", name, err)
	}
	release, err := s.origin.Guard(t.Key)
	if err != nil {
		return pathError("repair", name, invalid("a commit names this version; copy the file to a new name, and commit that"))
	}
	defer release()
	if _, err := f.Describe(ctx); err != nil {
		return pathError("repair", name, err)
	}
	if err := f.h.CheckHealed(ctx); err != nil {
		return pathError("repair", name, err)
	}
	return pathError("repair", name, s.engine.uploader.Replace(ctx, t, f.h.Entry(), func(w io.Writer) error {
		_, err := f.WriteRange(ctx, w, 0, f.size)
		return err
	}))
}

// Verify checks the directories of a cache that is not running: the index against the disk, every checksum, and
// the books against a recount.
func Verify(ctx context.Context, cfg policies.Config, repair bool, opts Options) (stats.VerifyReport, error) {
	opts.existing, opts.readOnly = true, !repair
	en := newEngine(opts)
	var problems []string
	summary, err := en.assemble(cfg, true)
	if errors.Is(err, workingset.ErrDamaged) {
		problems = []string{err.Error()}
		if !repair {
			return stats.VerifyReport{Problems: problems}, nil
		}
		en = newEngine(opts)
		summary, err = en.assemble(cfg, false)
	}
	if err != nil {
		return stats.VerifyReport{}, fmt.Errorf("verify: %w", err)
	}
	r, err := en.keeper.Verify(ctx, summary.Crashed, repair)
	r.Problems = append(problems, r.Problems...)
	en.versions.Close()
	en.fetcher.Close()
	return r, errors.Join(err, en.release())
}
