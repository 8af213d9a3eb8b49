package engine

import (
	"context"

	"github.com/tiercache/tiercache/admission"
	"github.com/tiercache/tiercache/internal/engine/fetch"
	"github.com/tiercache/tiercache/internal/engine/versions"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
	"github.com/tiercache/tiercache/workingset"
)

// OpenOptions says what a file is opened for. The zero value is an ordinary open.
type OpenOptions struct {
	Intent fetch.Intent
	// First is what the caller will read first. If the origin has to be asked, those bytes come with its answer.
	First fetch.FirstRead
	versions.Freshness
	// Committed has the name looked for in the commit that this node knows, as [Shard.Resolve] does.
	Committed bool
	// Retain, in place of an Intent, opens it for [fetch.Retain].
	Retain bool
}

// Open opens the current version of a file, and starts what the rules and a sequence of opens would have fetched.
func (s *Shard) Open(ctx context.Context, name string, opts OpenOptions) (*File, error) {
	s.engine.uploader.AwaitKept(ctx, tiers.Name{Origin: s.name.origin, Key: s.name.prefix}, name)
	f, err := s.Lookup(ctx, name, opts)
	if err != nil {
		return nil, err
	}
	f.start()
	if opts.Intent != fetch.Random {
		s.Tree().Opened(f.h.Entry(), f.size, opts.Retain)
	}
	return f, nil
}

// start begins what the rules fetch of a file that has been opened for reading.
func (f *File) start() {
	s, e := f.shard, f.h.Entry()
	if cfg := s.engine.admission.Config(); len(cfg.Rules) > 0 {
		p := admission.Treat(cfg, e.Name().String()).Prefetch
		f.h.Hint(0, int64(p.Head))
		f.h.Hint(max(f.size-int64(p.Tail), 0), int64(p.Tail))
	}
	s.engine.lifecycle.Known(e)
}

// Lookup is [Shard.Open] for a caller that may not read the file. It sets off no prefetch or mirroring.
func (s *Shard) Lookup(ctx context.Context, name string, opts OpenOptions) (*File, error) {
	if opts.Committed {
		if f, ok := s.commits.Aliased(name); ok {
			return s.lookUpNamed(name, opts.Intent, func(string) (workingset.File, *tiers.Entry, error) { return f, s.commits.Entry(f), nil })
		}
	}
	key, err := s.Key(name)
	switch {
	case err != nil:
	case opts.Intent > fetch.Random:
		err = invalid("unknown intent %d", opts.Intent)
	case opts.First.Length < 0:
		err = invalid("negative length %d", opts.First.Length)
	}
	if err != nil {
		return nil, pathError("open", name, err)
	}
	if opts.Retain {
		opts.Intent = fetch.Retain
	}
	h, asked, err := s.origin.Open(ctx, versions.Request{Key: key, Freshness: opts.Freshness, Counters: &s.counters, Intent: opts.Intent, First: opts.First})
	if err != nil {
		return nil, pathError("open", name, err)
	}
	return s.newFile(h, name, asked), nil
}

// OpenByID opens the version of a file that has that id, and returns its description. look asks the origin for that.
func (s *Shard) OpenByID(ctx context.Context, name, id string, fresh versions.Freshness, look versions.Look) (*File, remote.Object, error) {
	key, err := s.Key(name)
	if err != nil {
		return nil, remote.Object{}, pathError("open", name, err)
	}
	s.engine.uploader.AwaitKept(ctx, tiers.Name{Origin: s.name.origin}, key)
	h, version, err := s.origin.OpenByID(ctx, versions.Request{Key: key, Freshness: fresh, Counters: &s.counters}, id, look)
	if err != nil {
		return nil, version, pathError("open", name, err)
	}
	f := s.newFile(h, name, false)
	f.fixed = true
	return f, version, nil
}
