package commit

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tiercache/tiercache/internal/engine/retry"
	"github.com/tiercache/tiercache/internal/engine/upload"
	"github.com/tiercache/tiercache/internal/stored"
	"github.com/tiercache/tiercache/workingset"
)

var errReplaced = fmt.Errorf("%w: it has a commit that is not this primary's", errDeposed)

// A Primary is the one writer of a shard. It keeps the shard's names in memory, and each commit stores them.
type Primary struct {
	s    *Shard
	term workingset.Term
	base link // on which it began
	// life ends with Close, which waits for background.
	life       context.Context
	end        context.CancelFunc
	background sync.WaitGroup // added to under mu, while life lasts
	// board, unless it is nil, is how the last commit left it. Shard.turn guards it.
	board *board

	// mu is not held while Shard.mu is taken, or the other way round.
	mu struct {
		sync.Mutex
		files  map[string]*file // by name
		keys   map[string]bool  // of those
		dirs   map[string]int   // counts the names below each
		made   []workingset.Dir // the directories that it has inherited from a mount
		serial int64
		// attempted has the keys of the commit under way, and of those whose outcome is not known.
		attempted map[string]bool
		// removed has the uploads that have lost their names, and may not have ended.
		removed []*upload.Pending
		fenced  error
		closed  bool
	}
}

func (s *Shard) newPrimary(term workingset.Term, b board) *Primary {
	p := &Primary{s: s, term: term, base: s.standing().head, board: &b}
	p.life, p.end = context.WithCancel(context.Background())
	p.mu.files, p.mu.keys, p.mu.attempted = map[string]*file{}, map[string]bool{}, map[string]bool{}
	p.mu.dirs, p.mu.made = map[string]int{}, p.Base().Dirs
	for name, f := range workingset.ByName(p.base.files()) {
		p.addLocked(name, &file{File: f})
	}
	s.counters.Commits.Primaries.Add(1)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.mu.primary, s.mu.open[p] = p, struct{}{}
	return p
}

func (s *Shard) latestPrimary() *Primary {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.mu.primary
}

// livePrimary returns the shard's on this node, or nil if that is closed or known to be fenced.
func (s *Shard) livePrimary() *Primary {
	if p := s.latestPrimary(); p != nil && p.Err() == nil {
		return p
	}
	return nil
}

// Base returns the commit on which p began, or an empty manifest.
func (p *Primary) Base() *workingset.Manifest {
	return cmp.Or(p.base.Manifest, new(workingset.Manifest))
}

// Err returns why p can no longer change the shard, or nil.
func (p *Primary) Err() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.errLocked()
}

func (p *Primary) errLocked() error {
	if p.mu.closed {
		return fs.ErrClosed
	}
	return p.mu.fenced
}

// fail takes in that another writer has the shard.
func (p *Primary) fail(cause error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.errLocked() == nil {
		p.mu.fenced = cause
		p.s.counters.Commits.Primaries.Add(-1)
		p.s.counters.Commits.Fenced.Add(1)
		p.s.Logger.Warn("this node is no longer the shard's primary", "shard", p.s.name().String(), "cause", cause)
	}
}

// inBackground runs work that no caller waits for. It gets a moment to finish when p is closed.
func (p *Primary) inBackground(work func(context.Context)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.life.Err() == nil {
		p.background.Go(func() {
			ctx, cancel := linger(p.life)
			defer cancel()
			work(ctx)
		})
	}
}

// Close drops what has not been committed.
func (p *Primary) Close() error {
	p.mu.Lock()
	closed, fenced := p.mu.closed, p.mu.fenced != nil
	p.mu.closed = true
	p.mu.Unlock()
	if closed {
		return fs.ErrClosed
	}
	if fenced {
		p.s.counters.Commits.Fenced.Add(-1)
	} else {
		p.s.counters.Commits.Primaries.Add(-1)
	}
	p.release()
	p.s.mu.Lock()
	defer p.s.mu.Unlock()
	delete(p.s.mu.open, p)
	return nil
}

// release ends p's work, and gives up its files.
func (p *Primary) release() {
	p.mu.Lock()
	p.end()
	files, removed := p.mu.files, p.mu.removed
	p.mu.files, p.mu.keys, p.mu.removed = nil, nil, nil
	p.mu.Unlock()
	var all sync.WaitGroup
	for _, f := range files {
		if f.pending != nil {
			removed = append(removed, f.pending)
		} else if f.writer != nil {
			all.Go(func() { _ = f.writer.Abort() })
		}
	}
	for _, pending := range removed {
		all.Go(pending.Abort)
	}
	all.Wait()
	p.background.Wait()
	for _, f := range files {
		p.s.depart(f.Stored()...)
	}
}

// mayCommit reports whether a commit of p's, which may be nil, may yet name the file with that key.
// Once it is false for a file of p's own making, only Restore can change that.
func (p *Primary) mayCommit(key string) bool {
	if p == nil {
		return false
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.mu.keys[key] || p.mu.attempted[key]
}

// slots returns the directories of the files that p, which may be nil, may yet commit or is still uploading.
func (p *Primary) slots() (slots []string) {
	if p == nil {
		return nil
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	keys := slices.AppendSeq(slices.Collect(maps.Keys(p.mu.keys)), maps.Keys(p.mu.attempted))
	for _, pending := range p.mu.removed {
		if !pending.Ended() {
			keys = append(keys, p.s.relative(pending.Version().Key))
		}
	}
	for _, key := range keys {
		slot, _ := stored.Slot(key)
		slots = append(slots, slot)
	}
	return slots
}

// Commit stores the next generation, which has the files that are closed when its turn comes.
func (p *Primary) Commit(ctx context.Context, metadata []byte) (*workingset.Manifest, error) {
	return p.commit(ctx, metadata, p.layoutLocked)
}

// layoutLocked returns the closed files under their names, and the directories that no file is in the way of.
func (p *Primary) layoutLocked() (l Layout) {
	for name, f := range p.mu.files {
		if f.writer == nil {
			l.Files = append(l.Files, Placement{File: name, Name: name, Written: f.Written, Mode: f.Mode})
		}
	}
	l.Dirs = slices.DeleteFunc(slices.Clone(p.mu.made), func(d workingset.Dir) bool {
		return p.mu.files[d.Name] != nil || errors.Is(p.checkPlaceLocked(d.Name), syscall.ENOTDIR)
	})
	return l
}

// commit stores the layout that it gets, under the lock, when its turn comes.
func (p *Primary) commit(ctx context.Context, metadata []byte, layout func() Layout) (*workingset.Manifest, error) {
	s, began := p.s, time.Now()
	if err := cmp.Or(p.Err(), upload.Writable(s.origin), checkMetadata(metadata)); err != nil {
		return nil, err
	}
	ctx, done := retry.WithOwner(ctx, p.life)
	defer done(nil)
	ctx, leave, err := s.enter(ctx, s.turn)
	if err != nil {
		return nil, err
	}
	defer leave()
	inDoubt := p.attempts()
	files, dirs, err := p.beginCommit(layout)
	if err != nil {
		return nil, err
	}
	defer p.endCommit()
	if err := p.awaitUploads(ctx, files); err != nil {
		p.settle(func(key string) bool { return !inDoubt[key] }) // no manifest has named those
		return nil, err
	}
	keys := make([]string, len(files))
	for i, f := range files {
		keys[i] = f.Key
	}
	d := draft{term: p.term, metadata: metadata, dirs: dirs, primary: p}
	d.files = func(head link) ([]workingset.File, []candidate) { return candidatesAmong(files, head) }
	m, err := s.commit(ctx, d, keys, began)
	if errors.Is(err, errDeposed) {
		if !errors.Is(err, errFenced) {
			err = errReplaced
		}
		if who := s.fencerOf(ctx, p.term); who != "" {
			err = fmt.Errorf("%w (%s)", err, who)
		}
		p.fail(err)
	}
	return m, err
}

// beginCommit returns copies of the layout's files, as its manifest will have them.
func (p *Primary) beginCommit(layout func() Layout) (files []file, dirs []workingset.Dir, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if err := p.errLocked(); err != nil {
		return nil, nil, err
	}
	l := layout()
	for _, place := range l.Files {
		from := p.mu.files[place.File]
		placed := from.Named(place.Name)
		placed.Written, placed.Mode, placed.Piece = place.Written, place.Mode, place.Piece
		for _, f := range placed.Stored() {
			files = append(files, file{File: f, pending: from.pending, restored: from.restored})
			p.mu.attempted[f.Key] = true
		}
	}
	slices.SortFunc(files, func(a, b file) int { return strings.Compare(a.Key, b.Key) })
	return files, l.Dirs, nil
}

// attempts returns the keys that the commits in doubt have.
func (p *Primary) attempts() map[string]bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return maps.Clone(p.mu.attempted)
}

// endCommit lets go of what has been removed since the attempts began, unless one of them may yet prove to stand.
func (p *Primary) endCommit() {
	if p.s.doubt == (workingset.ID{}) {
		p.settle(func(string) bool { return true })
	}
}

// settle takes in that no attempt can any longer commit the keys for which over is true.
func (p *Primary) settle(over func(key string) bool) {
	var removed []string
	p.mu.Lock()
	for key := range p.mu.attempted {
		if over(key) {
			delete(p.mu.attempted, key)
			if !p.mu.keys[key] {
				removed = append(removed, key)
			}
		}
	}
	for _, f := range p.mu.files {
		if f.pending != nil && f.pending.Stored() {
			f.Object, f.pending = f.version(), nil
		}
	}
	p.mu.Unlock()
	for _, key := range removed {
		p.s.shed(key)
	}
}

// awaitUploads fills in the version of each of files, once the origin has it.
func (p *Primary) awaitUploads(ctx context.Context, files []file) error {
	g, ctx := errgroup.WithContext(ctx)
	for i := range files {
		f := &files[i]
		if f.pending == nil {
			continue
		}
		g.Go(func() error {
			if err := f.pending.Await(ctx); err != nil {
				return fmt.Errorf("upload %s: %w", f.Name(), err)
			}
			f.Object = f.version()
			return nil
		})
	}
	return g.Wait()
}

// candidatesAmong is [draft.files] for a primary. What it has uploaded needs no check, since only a
// later primary would delete that. A restored file may be on its way out with an old commit.
func candidatesAmong(from []file, head link) (files []workingset.File, candidates []candidate) {
	files = make([]workingset.File, len(from))
	for i, f := range from {
		files[i] = f.File
		inherited := has(head.files(), f.Object)
		candidates = append(candidates, candidate{Object: &files[i].Object, known: true, inherited: inherited, carried: inherited || !f.restored})
	}
	return files, candidates
}

// takeBoard returns the board as p, which may be nil, left it, if nothing has failed since.
func (p *Primary) takeBoard() (b board, ok bool) {
	if p == nil || p.board == nil {
		return b, false
	}
	b, p.board = *p.board, nil
	return b, true
}

// won comes after p has made l stand. The board was as b just before.
func (p *Primary) won(b board, l link) {
	p.inBackground(func(ctx context.Context) { p.s.tidy(ctx, b, l) })
	p.board = &board{top: l.ID, broken: b.broken, notices: b.notices, traces: b.traces}
}
