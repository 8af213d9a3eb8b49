package tiercache

import (
	"context"
	"errors"
	"fmt"
	"io/fs"

	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/tiers"
	"github.com/tiercache/tiercache/workingset"
)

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
	c := newCache(opts)
	for _, dir := range cfg.Dirs {
		if !tiers.IsDisk(dir) {
			return VerifyReport{}, kindError{fs.ErrNotExist, fmt.Sprintf("verify: %s is not a cache's directory", dir)}
		}
	}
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
