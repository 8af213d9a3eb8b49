package engine

import (
	"context"
	"io"

	"github.com/tiercache/tiercache/internal/engine/commit"
	"github.com/tiercache/tiercache/internal/engine/fetch"
	"github.com/tiercache/tiercache/tiers"
	"github.com/tiercache/tiercache/workingset"
)

// CheckName returns nil if a file of the shard can be called name.
func (s *Shard) CheckName(name string) error {
	_, err := s.target(name)
	return err
}

// whileOpen returns what open does, unless the shard is closed. That may be too early to close the result, so this does.
func whileOpen[T io.Closer](s *Shard, op string, open func() (T, error)) (result T, err error) {
	if err := s.Usable(); err != nil {
		return result, s.fail(op, err)
	}
	opened, err := open()
	if err != nil {
		return result, s.fail(op, err)
	}
	if err := s.Usable(); err != nil {
		_ = opened.Close()
		s.commits.CancelWarming()
		return result, s.fail(op, err)
	}
	return opened, nil
}

// Acquire makes this node the shard's one writer.
func (s *Shard) Acquire(ctx context.Context) (*commit.Primary, error) {
	return whileOpen(s, "acquire", func() (*commit.Primary, error) { return s.commits.Acquire(ctx) })
}

// Follow returns a reader of the shard's commits.
func (s *Shard) Follow(ctx context.Context) (*commit.Replica, error) {
	return whileOpen(s, "follow", func() (*commit.Replica, error) {
		if err := context.Cause(ctx); err != nil {
			return nil, err
		}
		return s.commits.Follow(), nil
	})
}

// Next returns the next snapshot of r, one of the shard's replicas.
func (s *Shard) Next(ctx context.Context, r *commit.Replica) (commit.Step, error) {
	return whileOpen(s, "follow", func() (commit.Step, error) { return r.Next(ctx) })
}

// Snapshot opens a retained commit.
func (s *Shard) Snapshot(ctx context.Context, generation int64) (*commit.Snapshot, error) {
	return whileOpen(s, "open a snapshot of", func() (*commit.Snapshot, error) { return s.commits.Snapshot(ctx, generation) })
}

// Commits calls each with the retained ones, oldest first.
func (s *Shard) Commits(ctx context.Context, each func(*workingset.Manifest)) error {
	err := s.Usable()
	if err == nil {
		err = s.commits.Commits(ctx, each)
	}
	return s.fail("list the commits of", err)
}

// A Finder returns the file of that name in a primary or a snapshot, and its entry with a handle.
type Finder func(name string) (workingset.File, *tiers.Entry, error)

// Under returns a Finder that gives the file which find calls key, whatever it is asked for.
func Under(key string, find Finder) Finder {
	return func(string) (workingset.File, *tiers.Entry, error) { return find(key) }
}

// OpenNamed opens the file that find has under that name. It makes no request.
func (s *Shard) OpenNamed(name string, intent fetch.Intent, find Finder) (*File, error) {
	f, err := s.lookUpNamed(name, intent, find)
	if err == nil {
		f.start()
	}
	return f, err
}

func (s *Shard) lookUpNamed(name string, intent fetch.Intent, find Finder) (*File, error) {
	if _, err := s.Key(name); err != nil {
		return nil, pathError("open", name, err)
	} else if intent > fetch.Random {
		return nil, pathError("open", name, invalid("unknown intent %d", intent))
	}
	named, e, err := find(name)
	if err != nil {
		return nil, pathError("open", name, err)
	}
	defer e.Close()
	h, err := s.origin.OpenKnown(e, &s.counters, intent)
	if err != nil {
		return nil, pathError("open", name, err)
	}
	f := s.newFile(h, name, false)
	f.fixed, f.written = true, named.Written
	return f, nil
}
