package tiercache

import (
	"context"
	"io/fs"
	"path"

	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/internal/engine/commit"
	"github.com/tiercache/tiercache/internal/engine/fetch"
)

// A Primary is the one writer of a shard, and works like a directory. Its changes are local
// and seen by it at once. Other nodes see them, all together, after [Primary.Commit].
//
// Once it has found that another writer has the shard, it is fenced: its files
// can still be read, but every change fails with [ErrCommitConflict].
type Primary struct {
	p     *commit.Primary
	shard *engine.Shard
}

// Acquire makes this node the shard's primary, on its newest commit. Every commit
// that was acknowledged is kept, and no earlier writer can commit again. It does not
// wait for that writer to stop. The working set comes back as after [Shard.Recover].
func (s *Shard) Acquire(ctx context.Context) (*Primary, error) {
	p, err := s.engine().Acquire(ctx)
	if err != nil {
		return nil, err
	}
	return &Primary{p, s.engine()}, nil
}

// Base returns the commit on which the shard was acquired. Its Generation is 0 if there was none.
func (p *Primary) Base() Commit { return newCommit(p.p.Base()) }

// Create begins a new file, or fails with [io/fs.ErrExist]. It makes no request, and nor does the
// Writer's Close. It waits while more than admission.upload_backlog is yet to be uploaded.
func (p *Primary) Create(ctx context.Context, name string, opts ...WriteOption) (*Writer, error) {
	if err := p.shard.CheckName(name); err != nil {
		return nil, pathError("create", name, err)
	}
	w, err := p.p.Create(ctx, name, keepLocal(opts))
	if err != nil {
		return nil, pathError("create", name, err)
	}
	return &Writer{w: w, name: name}, nil
}

// Open opens a file whose Writer has been closed, whether or not it is committed or
// uploaded. The File stays readable after it has been renamed, replaced or removed.
func (p *Primary) Open(ctx context.Context, name string) (*File, error) {
	return p.OpenFor(ctx, name, Query)
}

// OpenFor is [Primary.Open] with an intent other than [Query].
func (p *Primary) OpenFor(_ context.Context, name string, intent Intent) (*File, error) {
	f, err := p.shard.OpenNamed(name, fetch.Intent(intent), p.p.Entry)
	return (*File)(f), err
}

// Rename gives a file another name, and removes any that had it. It makes no request.
// Rules go on matching the file by the name under which it was created.
func (p *Primary) Rename(_ context.Context, from, to string) error {
	if err := p.shard.CheckName(to); err != nil {
		return pathError("rename", to, err)
	}
	return pathError("rename", from, p.p.Rename(from, to))
}

// Remove takes a file out of the next commit, and aborts it if it is being written. It makes no
// request: older commits keep the file until retention deletes them. A file that does not exist is no error.
func (p *Primary) Remove(_ context.Context, name string) error {
	err := p.shard.CheckName(name)
	if err == nil {
		err = p.p.Remove(name)
	}
	return pathError("remove", name, err)
}

// List returns the names of the files that a commit would now have, sorted.
func (p *Primary) List() []string { return p.p.List() }

// Commit waits until the origin has every closed file, and stores them, as they were named
// when it began, as the next generation. After an error of the origin or of ctx, nothing is
// lost, and Commit can be called again; the commit that failed may or may not have taken effect.
func (p *Primary) Commit(ctx context.Context, opts ...CommitOption) (Commit, error) {
	m, err := p.p.Commit(ctx, metadataOf(opts))
	if err != nil {
		return Commit{}, pathError("commit", path.Join(p.shard.Origin(), p.shard.Prefix()), err)
	}
	return newCommit(m), nil
}

// Restore puts the files of from, an open snapshot of this shard, in place of all that
// the primary has. The next commit names them again, and copies nothing.
func (p *Primary) Restore(_ context.Context, from *Snapshot) error {
	err := fs.ErrInvalid
	if from != nil {
		err = p.p.Restore(from.snapshot)
	}
	return pathError("restore", path.Join(p.shard.Origin(), p.shard.Prefix()), err)
}

// Close drops all that has not been committed. Open files of the last commit go on reading.
func (p *Primary) Close() error { return p.p.Close() }
