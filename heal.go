package tiercache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/tiers"
	"github.com/tiercache/tiercache/workingset"
)

// A DamagedFile has blocks that its origin could not deliver, and that came from the fallback.
type DamagedFile struct {
	// Path is origin/key.
	Path   string  `json:"path"`
	Size   int64   `json:"size"`
	Blocks []int64 `json:"blocks"`
}

// Damaged returns the files that have needed their origin's fallback, by path.
func (c *Cache) Damaged() []DamagedFile {
	files := []DamagedFile{}
	for _, e := range c.table.Within(tiers.Name{}) {
		if blocks := e.Status().Healed; blocks != nil {
			files = append(files, DamagedFile{e.Name().String(), e.Object().Size, slices.Clone(blocks)})
		}
	}
	slices.SortFunc(files, func(a, b DamagedFile) int { return cmp.Compare(a.Path, b.Path) })
	return files
}

// Survey looks for damage ahead of the readers. It reads all of a file from its
// origin, whatever is cached, and caches only the blocks that need the fallback.
// It fails if a block can be had from neither.
func (s *Shard) Survey(ctx context.Context, name string) error {
	f, err := s.open(ctx, name, Random, Extent{})
	if err != nil {
		return err
	}
	defer f.Close()
	return pathError("survey", name, f.h.Survey(ctx))
}

// Repair puts a whole copy of a damaged file in its place at the origin, which
// must be writable, if it is still the same version there. S3 takes files of up
// to 5 GiB this way. A file with no damage now is left alone. It refuses one
// that a commit names, one of which the origin and its fallback give different bytes,
// and on S3 one that would not have the MD5 that its ETag gives.
func (s *Shard) Repair(ctx context.Context, name string) error {
	t, err := s.target(name)
	if err != nil {
		return pathError("repair", name, err)
	}
	f, err := s.open(ctx, name, Merge, Extent{})
	if err != nil {
		return err
	}
	defer f.Close()
	if err := f.h.Recheck(ctx); err != nil || f.h.Entry().Status().Healed == nil {
		return pathError("repair", name, err)
	}
	if f.h.Entry().Status().Committed {
		return pathError("repair", name, invalid("a commit names this version; copy the file to a new name, and commit that"))
	}
	if err := f.h.Vet(ctx); err != nil {
		return pathError("repair", name, err)
	}
	return pathError("repair", name, s.cache.uploader.Replace(ctx, t, f.Object(), func(w io.Writer) error {
		_, err := f.WriteRange(ctx, w, 0, f.size)
		return err
	}))
}

// VerifyReport is the outcome of [Verify].
type VerifyReport struct {
	Files  int64 `json:"files"`
	Blocks int64 `json:"blocks"`
	Bytes  int64 `json:"bytes"`
	// Problems are damage. A cache would not serve wrong bytes because of
	// them, but would have to fetch those again.
	Problems []string `json:"problems"`
	// Leftovers are what a crash or a change of configuration is expected to
	// leave, and the next start clears.
	Leftovers []string `json:"leftovers"`
}

// Verify checks the directories of a cache that is not running: the index
// against the disk, every checksum, and the books against a recount. With
// repair set, it drops whatever it reports. It makes no request to any origin.
func Verify(ctx context.Context, cfg policies.Config, repair bool, opts ...Option) (VerifyReport, error) {
	opts = append(slices.Clip(opts), func(o *options) { o.existing, o.readOnly = true, !repair })
	c := newCache(opts)
	var problems []string
	summary, err := c.assemble(cfg, true)
	if errors.Is(err, workingset.ErrDamaged) {
		if problems = []string{err.Error()}; !repair {
			return VerifyReport{Problems: problems}, nil
		}
		c = newCache(opts)
		summary, err = c.assemble(cfg, false)
	}
	if err != nil {
		return VerifyReport{}, fmt.Errorf("verify: %w", err)
	}
	r, err := c.keeper.Verify(ctx, summary.Crashed, repair)
	r.Problems = append(problems, r.Problems...)
	c.fetcher.Close()
	return VerifyReport(r), errors.Join(err, c.release())
}
