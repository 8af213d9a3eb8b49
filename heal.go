package tiercache

import (
	"context"

	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/stats"
)

// A DamagedFile has blocks that its origin could not deliver, and that came from the fallback.
type DamagedFile = stats.DamagedFile

// Damaged returns the files that have needed their origin's fallback, by path.
func (c *Cache) Damaged() []DamagedFile { return c.engine().Damaged() }

// Survey looks for damage ahead of the readers. It reads all of a file from its
// origin, whatever is cached, and caches only the blocks that need the fallback.
// It fails if a block can be had from neither.
func (s *Shard) Survey(ctx context.Context, name string) error { return s.engine().Survey(ctx, name) }

// Repair puts a whole copy of a damaged file in its place at the origin, which
// must be writable, if it is still the same version there. S3 takes files of up
// to 5 GiB this way. A file with no damage now is left alone. It refuses one
// that a commit names, one that it cannot check, one of which the origin and its fallback
// give different bytes, and on S3 one that would not have the MD5 that its ETag gives.
func (s *Shard) Repair(ctx context.Context, name string) error { return s.engine().Repair(ctx, name) }

// VerifyReport is the outcome of [Verify].
type VerifyReport = stats.VerifyReport

// Verify checks the directories of a cache that is not running: the index
// against the disk, every checksum, and the books against a recount. With
// repair set, it drops whatever it reports. It makes no request to any origin.
func Verify(ctx context.Context, cfg policies.Config, repair bool, opts ...Option) (VerifyReport, error) {
	return engine.Verify(ctx, cfg, repair, combine(opts))
}
