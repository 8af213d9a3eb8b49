package tiercache

import (
	"context"
	"slices"

	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/internal/engine/commit"
	"github.com/tiercache/tiercache/internal/engine/fetch"
	"github.com/tiercache/tiercache/workingset"
)

// A Replica follows the commits of a shard. It writes nothing but the leases of its snapshots.
type Replica struct {
	r     *commit.Replica
	shard *engine.Shard
}

// Follow returns a replica of the shard, which need not have a commit yet.
func (s *Shard) Follow(ctx context.Context) (*Replica, error) {
	r, err := s.engine().Follow(ctx)
	if err != nil {
		return nil, err
	}
	return &Replica{r, s.engine()}, nil
}

// Next returns the newest commit at first. After that it waits for a newer one, with one request
// each tier3.poll, and skips any in between. It waits out an outage of the origin.
//
// In the background it warms the working set of the files that are new. Files that have
// left are dropped from the cache once no snapshot has them. The caller closes each Snapshot.
func (r *Replica) Next(ctx context.Context) (*Snapshot, error) {
	step, err := r.shard.Next(ctx, r.r)
	if err != nil {
		return nil, err
	}
	return newSnapshot(r.shard, step), nil
}

// Close ends any call of Next. The replica's snapshots stay open.
func (r *Replica) Close() error { return r.r.Close() }

// A Snapshot is one commit, whose files stay readable until it is closed.
type Snapshot struct {
	Commit Commit
	// Added and Removed are sorted, and say how the files differ from those of the replica's snapshot
	// before. A file that was replaced is in Added. With no snapshot before, Added has all files.
	Added, Removed []string
	// Leased is false if this node may not write to the origin. Retention on another node then does not know of
	// the snapshot, and its files last only for stale_commit_retention after the next commit.
	Leased bool

	snapshot *commit.Snapshot
	shard    *engine.Shard
}

func newSnapshot(shard *engine.Shard, step commit.Step) *Snapshot {
	return &Snapshot{newCommit(step.Manifest), step.Added, step.Removed, step.Leased(), step.Snapshot, shard}
}

// Open opens one of the commit's files. It makes no request.
func (s *Snapshot) Open(ctx context.Context, name string) (*File, error) {
	return s.OpenFor(ctx, name, Query)
}

// OpenFor is [Snapshot.Open] with an intent other than [Query].
func (s *Snapshot) OpenFor(_ context.Context, name string, intent Intent) (*File, error) {
	f, err := s.shard.OpenNamed(name, fetch.Intent(intent), s.snapshot.Entry)
	return (*File)(f), err
}

// Close gives up the lease. Files that are still open go on reading for as long as the origin has them.
func (s *Snapshot) Close() error { return s.snapshot.Close() }

// Commits returns those that the origin retains, oldest first. It reads each of their manifests.
func (s *Shard) Commits(ctx context.Context) (commits []Commit, err error) {
	if err := s.engine().Commits(ctx, func(m *workingset.Manifest) { commits = append(commits, newCommit(m)) }); err != nil {
		return nil, err
	}
	return commits, nil
}

// Newest stands for the generation of a shard's newest commit.
const Newest = commit.Newest

// Snapshot opens a retained commit, such as the [Newest], or fails with [io/fs.ErrNotExist]. It warms nothing.
func (s *Shard) Snapshot(ctx context.Context, generation int64) (*Snapshot, error) {
	opened, err := s.engine().Snapshot(ctx, generation)
	if err != nil {
		return nil, err
	}
	snapshot := newSnapshot(s.engine(), commit.Step{Snapshot: opened})
	snapshot.Added = slices.Clone(snapshot.Commit.Files)
	return snapshot, nil
}
