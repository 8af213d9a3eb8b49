package tiercache

import (
	"context"
	"slices"
	"time"

	"github.com/tiercache/tiercache/workingset"
)

// A Commit names a shard's live files. They are taken to be immutable, and are
// never revalidated.
type Commit struct {
	// Generation counts the shard's commits from 1.
	Generation int64
	// Files is sorted.
	Files []string
	// Size is the sum of the files' sizes.
	Size     int64
	Metadata []byte
	Created  time.Time
}

func newCommit(m *workingset.Manifest) Commit {
	c := Commit{Generation: m.Generation, Files: make([]string, 0, len(m.Files)), Created: m.Created}
	for name, f := range workingset.ByName(m.Files) {
		c.Files, c.Size = append(c.Files, name), c.Size+f.Size
	}
	slices.Sort(c.Files)
	if len(m.Metadata) > 0 {
		c.Metadata = slices.Clone(m.Metadata)
	}
	return c
}

// A CommitOption adds to a commit.
type CommitOption func(*commitOptions)

type commitOptions struct{ metadata []byte }

func metadataOf(opts []CommitOption) []byte {
	var o commitOptions
	for _, opt := range opts {
		opt(&o)
	}
	return o.metadata
}

// WithMetadata stores up to 64 KiB of the caller's own with a commit.
func WithMetadata(data []byte) CommitOption { return func(o *commitOptions) { o.metadata = data } }

// Commit stores the list of the named files, and their working set, at the origin
// as the next generation. It names the version of each file that this node wrote,
// recovered or read, and checks that the origin has those that are new in it.
//
// It follows the commit that this node last made or recovered; so on a new node,
// call [Shard.Recover] first. [ErrCommitConflict] means that another writer has
// committed, or has changed one of the files, and that this commit has not taken
// effect and never will. After an error of the origin or of ctx it may have, which
// Recover or the next Commit settles.
func (s *Shard) Commit(ctx context.Context, names []string, opts ...CommitOption) (Commit, error) {
	m, err := s.engine().Commit(ctx, names, metadataOf(opts))
	if err != nil {
		return Commit{}, err
	}
	return newCommit(m), nil
}

// SaveWorkingSet stores which of the shard's blocks are cached, and how hot they
// are, without a commit. [Shard.Recover] prefers it to the set in the commit
// before it. It needs a writable origin.
func (s *Shard) SaveWorkingSet(ctx context.Context) error { return s.engine().SaveWorkingSet(ctx) }

// Recover returns the shard's newest commit, whose files can then be opened
// with no request to the origin. In the background it brings the working set
// back to its tiers, hottest first and behind any readers, as far as it fits.
// [Stats].Recovery shows the progress. A later call warms only the files that are new, and
// drops those that have left. It shuts out no other writer; [Shard.Acquire] does.
//
// It fails with [io/fs.ErrNotExist] if there is neither a commit nor a saved
// working set, and with [ErrCorrupt] if the newest manifest is damaged. If the
// origin is down it returns the commit that this node has, or an error if the
// node's last Commit may or may not have taken effect.
func (s *Shard) Recover(ctx context.Context) (Commit, error) {
	m, err := s.engine().Recover(ctx)
	if err != nil {
		return Commit{}, err
	}
	return newCommit(m), nil
}

// WaitWarm waits for the background part of the latest [Shard.Recover]. It
// returns an error if that was cancelled, or could not fetch some blocks.
func (s *Shard) WaitWarm(ctx context.Context) error { return s.engine().WaitWarm(ctx) }

// CancelWarm stops the background part of [Shard.Recover].
func (s *Shard) CancelWarm() { s.engine().CancelWarm() }

// StaleCommits is a dry run of tier3.stale_commit_retention with the given
// value: it returns what that would delete now, the files by their keys in the shard.
// Only the primary, or else the node that made the newest commit, deletes anything.
func (s *Shard) StaleCommits(ctx context.Context, retention time.Duration) (generations []int64, files []string, err error) {
	return s.engine().StaleCommits(ctx, retention)
}
