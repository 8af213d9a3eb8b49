// Package commit makes a shard's commits, recovers from them, and prunes them.
//
// Under a shard's prefix, the origin holds
//
//	.tiercache/commits/GENERATION             one manifest for each commit
//	.tiercache/workingsets/GENERATION-NUMBER  a working set saved since that commit
//
// Both are only ever created, never replaced, which is what keeps two writers
// from both winning a generation.
package commit

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"path"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/tiercache/tiercache/internal/admission"
	"github.com/tiercache/tiercache/internal/fetch"
	"github.com/tiercache/tiercache/internal/keeper"
	"github.com/tiercache/tiercache/internal/lifecycle"
	"github.com/tiercache/tiercache/internal/meter"
	"github.com/tiercache/tiercache/internal/tiers"
	"github.com/tiercache/tiercache/internal/upload"
	"github.com/tiercache/tiercache/internal/workingset"
	"github.com/tiercache/tiercache/remote"
)

// Dir is the directory, in each shard, that belongs to the cache.
const Dir = ".tiercache"

// ErrConflict means that another writer has committed since this one last
// committed or recovered.
var ErrConflict = errors.New("another writer has committed to the shard")

// Node is what the shards of one cache share.
type Node struct {
	Table     *tiers.Table
	Lifecycle *lifecycle.Manager
	Admission *admission.Controller
	Keeper    *keeper.Keeper
	Uploader  *upload.Uploader
	Logger    *slog.Logger
}

// A Shard is the commits of one shard, as this node knows them.
type Shard struct {
	*Node
	origin   *fetch.Origin
	prefix   string
	counters *meter.Counters

	// turn is held throughout a commit, a recovery's start and a pruning, and guards what follows.
	turn   chan struct{}
	loaded bool
	head   *workingset.Manifest // without its blocks; nil if there is none
	own    bool                 // this node made head
	ledger ledger

	mu      sync.Mutex
	warming *warming // the latest; may be nil
}

// NewShard returns the commits of the shard that counters belongs to.
func (n *Node) NewShard(origin *fetch.Origin, counters *meter.Counters) *Shard {
	return &Shard{Node: n, origin: origin, prefix: counters.Shard, counters: counters, turn: make(chan struct{}, 1)}
}

func (s *Shard) name() tiers.Name { return tiers.Name{Origin: s.origin.Name(), Key: s.prefix} }

func (s *Shard) target(name string) upload.Target {
	return upload.Target{Origin: s.origin, Key: path.Join(s.prefix, name), Counters: s.counters}
}

func (s *Shard) open(name string) *tiers.Entry {
	return s.Table.Open(tiers.Name{Origin: s.origin.Name(), Key: path.Join(s.prefix, name)})
}

const (
	commitsDir = Dir + "/commits"
	setsDir    = Dir + "/workingsets"
)

func commitName(generation int64) string { return fmt.Sprintf("%s/%020d", commitsDir, generation) }

// lock takes the shard's turn. After a success the caller must call unlock.
func (s *Shard) lock(ctx context.Context) error {
	select {
	case s.turn <- struct{}{}:
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	if !s.loaded {
		s.loaded = true
		if m, own := s.savedHead(); m != nil {
			s.head, s.own = withoutBlocks(m), own
		}
	}
	return nil
}

func (s *Shard) unlock() { <-s.turn }

// enter is lock for a call that the closing of the cache must cancel and wait for.
func (s *Shard) enter(ctx context.Context) (_ context.Context, leave func(), err error) {
	ctx, done, err := s.Uploader.Enter(ctx)
	if err != nil {
		return nil, nil, err
	}
	if err := s.lock(ctx); err != nil {
		done()
		return nil, nil, err
	}
	return ctx, func() {
		s.unlock()
		done()
	}, nil
}

// savedHead returns the head in the index, or nil. The origin has it too, so any fault is the same as none.
func (s *Shard) savedHead() (m *workingset.Manifest, own bool) {
	h, _ := s.Keeper.Index.Head(s.name())
	if h.Manifest == nil || h.Source != s.Keeper.Source(s.origin.Name()) {
		return nil, false
	}
	m, _ = workingset.DecodeManifest(h.Manifest)
	return m, h.Own
}

func withoutBlocks(m *workingset.Manifest) *workingset.Manifest {
	bare := *m
	bare.Files = slices.Clone(m.Files)
	for i := range bare.Files {
		bare.Files[i].Blocks = nil
	}
	return &bare
}

func (s *Shard) generation() int64 {
	if s.head == nil {
		return 0
	}
	return s.head.Generation
}

// advance makes m, which is stored as data, the head: its files become the
// shard's committed ones, with no request to the origin.
func (s *Shard) advance(m *workingset.Manifest, data []byte, own bool) {
	if s.head != nil {
		for _, f := range s.head.Files {
			if _, still := slices.BinarySearchFunc(m.Files, f.Key, byName); !still {
				if e := s.open(f.Key); e != nil {
					e.SetCommitted(false)
					e.Close()
				}
			}
		}
	}
	for _, f := range m.Files {
		f.Key = path.Join(s.prefix, f.Key)
		e := s.origin.Learn(f.Object, s.counters)
		e.SetCommitted(true)
		s.Lifecycle.Known(e)
		e.Close()
	}
	if s.head, s.own = withoutBlocks(m), own; !own {
		s.ledger = ledger{} // the history may be another
	}
	head := workingset.Head{Shard: s.name(), Source: s.Keeper.Source(s.origin.Name()), Own: own, Manifest: data}
	s.Keeper.Edit(func(b *workingset.Batch) { b.SetHead(head) })
	if err := s.Keeper.Sync(); err != nil {
		s.Logger.Warn("a commit is at the origin, but not yet in the index", "shard", s.name().String(), "error", err)
	}
}

func byName(f workingset.ManifestFile, name string) int { return strings.Compare(f.Key, name) }

// Forget drops the shard's head from this node.
func (s *Shard) Forget(ctx context.Context) error {
	if err := s.lock(ctx); err != nil {
		return err
	}
	defer s.unlock()
	s.advance(new(workingset.Manifest), nil, false)
	s.head = nil
	return nil
}

// list returns the objects in one of the shard's directories, sorted by key.
func (s *Shard) list(ctx context.Context, dir string) (objects []remote.Object, err error) {
	err = s.origin.List(ctx, path.Join(s.prefix, dir), s.counters, func(page remote.Page) bool {
		objects = append(objects, page.Objects...)
		return true
	})
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err // part of a listing would pass for an older state
	}
	slices.SortFunc(objects, func(a, b remote.Object) int { return strings.Compare(a.Key, b.Key) })
	return objects, err
}

// generations returns those of the commits at the origin, oldest first.
func (s *Shard) generations(ctx context.Context) (all []int64, err error) {
	objects, err := s.list(ctx, commitsDir)
	for _, obj := range objects {
		if g, err := strconv.ParseInt(path.Base(obj.Key), 10, 64); err == nil && g > 0 && len(path.Base(obj.Key)) == 20 {
			all = append(all, g)
		}
	}
	return all, err
}

// read fetches and parses the manifest called name, which must be of that generation.
func (s *Shard) read(ctx context.Context, name string, generation int64) (m *workingset.Manifest, data []byte, err error) {
	key := path.Join(s.prefix, name)
	obj, err := s.origin.Stat(ctx, key, s.counters)
	if err == nil && obj.Size > workingset.MaxManifestSize {
		err = fmt.Errorf("the manifest is damaged (it has %d bytes): %w", obj.Size, tiers.ErrCorrupt)
	}
	var buf bytes.Buffer
	if err == nil {
		err = s.origin.Stream(ctx, &buf, obj, s.counters)
	}
	if err == nil {
		m, err = workingset.DecodeManifest(buf.Bytes())
	}
	if err == nil && m.Generation != generation {
		err = fmt.Errorf("the manifest is damaged (it is that of generation %d): %w", m.Generation, tiers.ErrCorrupt)
	}
	if err != nil {
		return nil, nil, fmt.Errorf("%s: %w", key, err)
	}
	return m, buf.Bytes(), nil
}
