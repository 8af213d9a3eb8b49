// Package commit makes a shard's commits, recovers from them, and deletes files
// without harm to them. docs/architecture.md explains the protocol.
//
// Under a shard's prefix, the origin holds
//
//	.tiercache/commits/GENERATION             one manifest for each commit
//	.tiercache/board/                         a few small objects; see [board]
//	.tiercache/workingsets/GENERATION-NUMBER  a working set saved since that commit
//	.tiercache/files/TERM-SERIAL/NAME         a primary's file
//	.tiercache/leases/GENERATION-TIME-RANDOM  a reader has that commit open
//
// All are only ever created and deleted, never replaced.
package commit

import (
	"cmp"
	"context"
	"errors"
	"io"
	"log/slog"
	"maps"
	"path"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/tiercache/tiercache/admission"
	"github.com/tiercache/tiercache/internal/engine/catalog"
	"github.com/tiercache/tiercache/internal/engine/keeper"
	"github.com/tiercache/tiercache/internal/engine/upload"
	"github.com/tiercache/tiercache/internal/engine/versions"
	"github.com/tiercache/tiercache/internal/meter"
	"github.com/tiercache/tiercache/lifecycle"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
	"github.com/tiercache/tiercache/workingset"
)

// Dir is the directory, in each shard, that belongs to the cache.
const Dir = ".tiercache"

// Reserved reports whether key is, or lies in, a [Dir], or is the object with which an origin's conditions are tried.
func Reserved(key string) bool {
	return strings.Contains(key, Dir) && (slices.Contains(strings.Split(key, "/"), Dir) || strings.HasPrefix(path.Base(key), upload.ProofPrefix))
}

// ErrConflict means that a call did nothing, because of what another writer has done.
var ErrConflict = errors.New("another writer has changed the shard")

// Node is what the shards of one cache share.
type Node struct {
	Table     *tiers.Table
	Lifecycle *lifecycle.Manager
	Admission *admission.Controller
	Keeper    *keeper.Keeper
	Uploader  *upload.Uploader
	Catalog   *catalog.Catalog
	// Unpin ends the pin, if there is one, of a file that is gone.
	Unpin func(tiers.Name)
	// TookOver is called after this process's first commit on top of an earlier writer's. It must not block.
	TookOver func(shard tiers.Name)
	Logger   *slog.Logger
}

// A Shard is the commits of one shard, as this node knows them.
type Shard struct {
	*Node
	origin                         *versions.Origin
	prefix                         string
	counters                       *meter.Counters
	load, untidy, unleased, strays sync.Once
	// aliases has the files of the head whose names are not their keys. It is nil if there are none.
	aliases atomic.Pointer[map[string]workingset.File]

	// turn is held throughout a commit and a recovery, and guards what follows.
	// Removal and retention go without it, so that they hold up neither.
	turn chan struct{}
	// doubt is this node's commit that may or may not stand, or the zero ID.
	doubt workingset.ID
	// inRun is set while the head is this process's, and no commit has failed since.
	inRun bool
	// wrote is set once this process has made a commit or acquired the shard. A fence then shuts it out for good.
	wrote bool
	// followed is set while the head is one that a replica has found, and no writer has been told of.
	followed bool
	warmed   warmth
	// reservations end the hold on the files of the commits that this node has tried since it was last certain.
	reservations []func()

	// pruning is held throughout a pruning, and guards ledger.
	pruning   chan struct{}
	ledger    ledger
	collected time.Time // when garbage was last looked for

	// joined has the files in pieces that have been opened lately, by key.
	joined struct {
		sync.Mutex
		files map[string]*joinedFile
	}

	mu struct {
		sync.Mutex
		standing          // changed only with the turn held
		warming  *warming // the latest; may be nil
		primary  *Primary // the latest; may be nil or closed
		// open has the primaries and replicas that have not been closed.
		open      map[io.Closer]struct{}
		snapshots map[*Snapshot]struct{}
		// departed has the keys of the files that have left the shard, and may still be cached.
		departed map[string]struct{}
		// notices are those that were read last, so that one left by a crash is read once.
		notices []notice
		// pruned has the versions that retention has lately deleted; it may be nil. The
		// engine was not told, and may yet name one whose name a rival has taken since.
		pruned *simplelru.LRU[string, remote.Object]
	}
}

// A standing is where this node stands with a shard.
type standing struct {
	head link            // without its blocks and data
	own  bool            // this node made head
	term workingset.Term // in which it writes
	// engaged is set once the shard has a head here, or has been asked for one.
	engaged   bool
	recovered versions.Stamp // when it last was
}

// NewShard returns the commits of the shard that counters belongs to.
func (n *Node) NewShard(origin *versions.Origin, counters *meter.Counters) *Shard {
	s := &Shard{Node: n, origin: origin, prefix: counters.Shard, counters: counters, turn: make(chan struct{}, 1), pruning: make(chan struct{}, 1)}
	s.joined.files = map[string]*joinedFile{}
	s.mu.open, s.mu.snapshots, s.mu.departed = map[io.Closer]struct{}{}, map[*Snapshot]struct{}{}, map[string]struct{}{}
	return s
}

func (s *Shard) name() tiers.Name { return s.fileName("") }

func (s *Shard) fileName(name string) tiers.Name {
	return tiers.Name{Origin: s.origin.Name(), Key: path.Join(s.prefix, name)}
}

func (s *Shard) target(name string) upload.Target {
	return upload.Target{Origin: s.origin, Key: path.Join(s.prefix, name), Counters: s.counters}
}

func (s *Shard) open(name string) *tiers.Entry { return s.Table.Lookup(s.fileName(name)) }

func (s *Shard) writable() bool { return s.origin.Config().Writable }

// standing returns the shard's state, which it first loads from the index.
func (s *Shard) standing() standing {
	s.load.Do(func() {
		saved, own, doubt := s.saved()
		s.doubt = doubt
		if saved.Manifest != nil {
			s.update(func(t *standing) { t.term, t.engaged = saved.Term, true })
			s.setHead(saved.withoutBlocks(), own)
		}
	})
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.mu.standing
}

// setHead makes head, which has no blocks, the one that this node knows.
func (s *Shard) setHead(head link, own bool) {
	s.update(func(t *standing) { t.head, t.own = head, own })
	aliases := workingset.ByName(slices.DeleteFunc(slices.Clone(head.files()), func(f workingset.File) bool { return f.Alias == "" }))
	if len(aliases) == 0 {
		s.aliases.Store(nil)
	} else {
		s.aliases.Store(&aliases)
	}
	c := &s.counters.Commits
	c.Generation.Store(head.generation())
	c.Own.Store(own)
	c.CommittedBytes.Store(sizeOf(head.files()))
}

func sizeOf(files []workingset.File) (total int64) {
	for _, f := range files {
		total += f.Size
	}
	return total
}

// Aliased returns the head's file of that name, if it lies under another key. It takes no lock.
func (s *Shard) Aliased(name string) (f workingset.File, ok bool) {
	if aliases := s.aliases.Load(); aliases != nil {
		f, ok = (*aliases)[name]
	}
	return f, ok
}

// KeyOf returns where in the shard the file of that name lies, according to the head.
func (s *Shard) KeyOf(name string) string {
	f, _ := s.Aliased(name)
	return cmp.Or(f.Key, name)
}

func (s *Shard) update(change func(*standing)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change(&s.mu.standing)
}

// saved returns what the index has. The origin has the head too, so any fault is the same as none.
func (s *Shard) saved() (head link, own bool, doubt workingset.ID) {
	h, doubt, _ := s.Keeper.Index.Head(s.name())
	m, err := workingset.DecodeManifest(h.Manifest)
	if err != nil || h.Source != s.Keeper.Source(s.origin.Name()) {
		return link{}, false, doubt
	}
	return link{m, h.Manifest, h.Stored}, h.Own, doubt
}

// enter takes turn, which is one of the shard's, for a call that the closing of
// the cache must cancel and wait for.
func (s *Shard) enter(ctx context.Context, turn chan struct{}) (_ context.Context, leave func(), err error) {
	ctx, done, err := s.Uploader.Enter(ctx)
	if err != nil {
		return nil, nil, err
	}
	select {
	case turn <- struct{}{}:
	case <-ctx.Done():
		defer done()
		return nil, nil, context.Cause(ctx)
	}
	s.standing()
	return ctx, func() {
		if turn == s.turn {
			s.releaseIfCertain()
		}
		<-turn
		done()
	}, nil
}

// setDoubt returns once the index has id, or is sure not to be used without it.
func (s *Shard) setDoubt(id workingset.ID) {
	if s.doubt != id {
		s.doubt = id
		s.Keeper.Edit(func(b *workingset.Batch) { b.Doubts[s.name()] = id })
		_ = s.Keeper.Sync()
	}
}

// releaseIfCertain lets fronts change the files of past attempts again, unless one of those may yet prove to stand.
func (s *Shard) releaseIfCertain() {
	if s.doubt != (workingset.ID{}) {
		return
	}
	for _, release := range s.reservations {
		release()
	}
	s.reservations = nil
}

// RestoreHold keeps fronts from the files of the commit that the index has for the shard at prefix.
func (n *Node) RestoreHold(origin *versions.Origin, prefix string) {
	head, _, _ := (&Shard{Node: n, origin: origin, prefix: prefix}).saved()
	origin.RestoreHold(prefix, head.withoutBlocks().files())
}

// advance makes l the head, and ends any doubt. Its files become the shard's
// committed ones, with no request to the origin.
func (s *Shard) advance(l link, own bool) {
	kept := l.withoutBlocks()
	s.origin.Hold(s.prefix, kept.files(), own, s.counters, s.Lifecycle.Known)
	left := slices.DeleteFunc(slices.Clone(s.standing().head.files()), func(f workingset.File) bool { return has(kept.files(), f.Object) })
	s.setHead(kept, own)
	if own {
		s.counters.Commits.GarbageBytes.Add(sizeOf(left))
	} else {
		s.counters.Commits.GarbageBytes.Store(0)
	}
	s.depart(left...)
	s.doubt, s.inRun = workingset.ID{}, false
	head := workingset.Head{Shard: s.name(), Source: s.Keeper.Source(s.origin.Name()), Own: own, Stored: l.stored, Manifest: l.data}
	s.Keeper.Edit(func(b *workingset.Batch) {
		b.Heads, b.Doubts[head.Shard] = append(b.Heads, head), workingset.ID{}
	})
	if err := s.Keeper.Sync(); err != nil {
		s.Logger.Warn("a commit is at the origin, but not yet in the index", "shard", s.name().String(), "error", err)
	}
}

// has reports whether files, which are sorted, have that version of a file.
func has(files []workingset.File, version remote.Object) bool {
	obj, ok := workingset.Find(files, version.Key)
	return ok && obj.SameVersion(version)
}

// Stop closes the shard's primaries, replicas and snapshots, and ends its warming.
func (s *Shard) Stop() {
	s.mu.Lock()
	open := slices.Collect(maps.Keys(s.mu.open))
	for snapshot := range s.mu.snapshots {
		open = append(open, snapshot)
	}
	s.mu.Unlock()
	var all sync.WaitGroup
	for _, c := range open {
		all.Go(func() { _ = c.Close() })
	}
	all.Wait()
	s.CancelWarming()
}

// Forget drops the shard's head from this node.
func (s *Shard) Forget(ctx context.Context) error {
	_, leave, err := s.enter(ctx, s.turn)
	if err != nil {
		return err
	}
	defer leave()
	s.advance(link{}, false)
	s.warmed, s.wrote, s.followed = warmth{}, false, false
	s.update(func(t *standing) { t.term = workingset.Term{} })
	s.origin.DropReceipts(s.prefix)
	return nil
}
