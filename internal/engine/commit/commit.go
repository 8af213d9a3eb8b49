package commit

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"path"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tiercache/tiercache/internal/engine/upload"
	"github.com/tiercache/tiercache/tiers"
	"github.com/tiercache/tiercache/workingset"
)

// maxAttempts bounds how often a commit finds its generation taken by a manifest that proves void.
const maxAttempts = 3

var (
	errObstructed = fmt.Errorf("%w: a manifest that does not stand is in the way", ErrConflict)
	// errDeposed is the conflict that means that another writer has the shard.
	errDeposed = fmt.Errorf("%w", ErrConflict)
	errFenced  = fmt.Errorf("%w: a later primary has acquired it", errDeposed)
)

// A draft is what a writer wants its next commit to be.
type draft struct {
	term     workingset.Term
	metadata []byte
	dirs     []workingset.Dir
	// files returns those of a child of head, sorted, and each as a candidate to be checked.
	files func(head link) ([]workingset.File, []candidate)
	// primary is nil for a plain commit.
	primary *Primary
}

// Commit stores the next generation, which has the named files.
func (s *Shard) Commit(ctx context.Context, names []string, metadata []byte) (*workingset.Manifest, error) {
	began := time.Now()
	if err := cmp.Or(upload.Writable(s.origin), checkMetadata(metadata)); err != nil {
		return nil, err
	}
	ctx, leave, err := s.enter(ctx, s.turn)
	if err != nil {
		return nil, err
	}
	defer leave()
	if s.livePrimary() != nil {
		return nil, fmt.Errorf("%w: this node has a Primary of the shard, which makes its commits", ErrConflict)
	}
	if s.followed {
		return nil, fmt.Errorf("%w: a replica on this node has found generation %d; recover it before committing", ErrConflict, s.standing().head.generation())
	}
	s.update(func(t *standing) { t.engaged = true })
	if err := s.Uploader.Prove(ctx, s.target(boardDir)); err != nil {
		return nil, err
	}
	names = slices.Compact(slices.Sorted(slices.Values(names)))
	keys := make([]string, len(names))
	for i, name := range names {
		keys[i] = s.KeyOf(name)
	}
	d := draft{term: s.standing().term, metadata: metadata}
	d.files = func(head link) ([]workingset.File, []candidate) { return s.versionsOf(head, names) }
	return s.commit(ctx, d, keys, began)
}

func checkMetadata(metadata []byte) error {
	if len(metadata) > workingset.MaxMetadata {
		return fmt.Errorf("%w: %d bytes of metadata, over the limit of 64 KiB", fs.ErrInvalid, len(metadata))
	}
	return nil
}

// commit stores d, whose files have those keys in the shard. The caller has the turn.
func (s *Shard) commit(ctx context.Context, d draft, keys []string, began time.Time) (m *workingset.Manifest, err error) {
	defer func() {
		if err == nil {
			s.counters.Commits.Latency.Observe(time.Since(began))
		} else if errors.Is(err, ErrConflict) {
			s.counters.Commits.Conflicts.Add(1)
		}
	}()
	whole := make([]string, len(keys))
	for i, key := range keys {
		whole[i] = path.Join(s.prefix, key)
	}
	release, err := s.origin.Reserve(whole)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrConflict, err)
	}
	s.reservations = append(s.reservations, release)
	first := !s.inRun
	for range maxAttempts {
		if m, err = s.attempt(ctx, d); !errors.Is(err, errObstructed) {
			break
		}
	}
	if err == nil && first && m.Generation > 1 {
		s.TookOver(s.name())
	}
	return m, s.explain(ctx, err)
}

func (s *Shard) newManifest() *workingset.Manifest {
	return &workingset.Manifest{ID: workingset.ID{Nonce: rand.Uint64()}, Created: time.Now().UTC(), BlockSize: s.Table.Space(tiers.Tier2).BlockSize}
}

func (s *Shard) attempt(ctx context.Context, d draft) (*workingset.Manifest, error) {
	before, err := s.prepare(ctx, d)
	if err != nil {
		return nil, err
	}
	head := s.standing().head
	l := link{Manifest: s.newManifest()}
	if s.inRun {
		l.Nonce = head.Nonce
	}
	l.Follow(head.Manifest)
	var candidates []candidate
	l.Term, l.Metadata, l.Dirs = d.term, slices.Clone(d.metadata), d.dirs
	l.Files, candidates = d.files(head)
	if err := s.checkFiles(ctx, before, head, candidates); err != nil {
		return nil, err
	}
	s.addWorkingSet(l.Manifest)
	if l.data, err = l.Encode(); err != nil {
		return nil, err
	}

	s.inRun = false // this ID is spent, whatever comes of it
	s.setDoubt(l.ID)
	l.stored, err = s.Uploader.Put(ctx, s.target(commitName(l.Generation)), l.data)
	switch {
	case errors.Is(err, upload.ErrUncertain):
		return nil, err
	case errors.Is(err, fs.ErrExist) || gone(err):
		return s.conclude(ctx, head, l, false)
	case err != nil:
		s.setDoubt(workingset.ID{})
		return nil, err
	}
	after, won, err := s.confirm(ctx, before, head, l, candidates)
	if err != nil {
		return nil, uncertain(err)
	}
	if !won {
		if after.fences(d.term) { // a refusal would stay on the board
			_, _ = s.pronounce(ctx, l.Manifest, withdrawn)
		}
		return s.conclude(ctx, head, l, true)
	}
	s.win(l, true)
	if d.primary == nil {
		s.tidy(ctx, after, l)
	} else {
		d.primary.won(after, l)
	}
	return l.Manifest, nil
}

func uncertain(err error) error {
	if errors.Is(err, upload.ErrUncertain) {
		return err
	}
	return fmt.Errorf("%w: %w", upload.ErrUncertain, err)
}

// prepare returns a board whose top is the head, or fails if that is not the
// newest commit. A commit in doubt that proves to be the newest becomes the head.
func (s *Shard) prepare(ctx context.Context, d draft) (b board, err error) {
	var newest link
	head := s.standing().head
	if last, ok := d.primary.takeBoard(); ok && s.doubt == (workingset.ID{}) && last.top == head.id() {
		return last, nil // confirm will find whatever has happened since
	}
	if s.doubt != (workingset.ID{}) {
		switch newest, b, err = s.resolveDoubt(ctx, s.doubt); {
		case err != nil:
		case newest.id() == s.doubt:
			// Its caller is not told, and may yet clear away its files as uncommitted.
			s.win(newest, false)
			s.tidy(ctx, b, newest)
			head = newest
		case newest.id() == head.id():
			s.setDoubt(workingset.ID{})
		}
	} else if b, err = s.board(ctx); err == nil {
		if b.fences(d.term) {
			return b, errFenced
		} else if head.Manifest != nil && b.top == head.ID {
			return b, nil
		}
		newest, b, err = s.newest(ctx, b, link{})
	}
	switch {
	case err != nil:
	case b.fences(d.term):
		err = errFenced
	case newest.id() != head.id():
		err = overtaken(head, newest)
	case b.top != head.id():
		err = s.anchor(ctx, b, head)
	}
	return b, err
}

func overtaken(head, newest link) error {
	if newest.generation() > head.generation() {
		return fmt.Errorf("%w: generation %d exists; recover it before committing", errDeposed, newest.Generation)
	}
	return fmt.Errorf("%w: generation %d is no longer the one that this node knows; recover before committing", errDeposed, head.generation())
}

// confirm makes l stand, if nothing has changed since the board was as before.
// Creating l proves little: its generation may have been pruned or its parent
// replaced, or a file deleted, while the request was on its way.
func (s *Shard) confirm(ctx context.Context, before board, parent, l link, candidates []candidate) (after board, won bool, err error) {
	var parentStays bool
	var g errgroup.Group
	g.Go(func() (err error) {
		parentStays, err = s.stays(ctx, parent)
		return err
	})
	after, err = s.board(ctx)
	if err := cmp.Or(err, g.Wait()); err != nil || after.top != parent.id() || !parentStays || after.fences(l.Term) {
		return after, false, err
	}
	if !after.quietSince(before) {
		if err := s.checkFiles(ctx, after, parent, candidates); objection(err) {
			return after, false, nil
		} else if err != nil {
			return after, false, err
		}
	}
	won, err = s.pronounce(ctx, l.Manifest, stands)
	return after, won, err
}

// stays reports whether parent, of which a child has been created, is still at the origin.
// That of a first commit is there if the child is alone.
func (s *Shard) stays(ctx context.Context, parent link) (bool, error) {
	if parent.Manifest == nil {
		all, err := s.generations(ctx)
		return len(all) == 1, err
	}
	still, err := s.fetch(ctx, parent.ID, parent)
	return still.Manifest != nil, err
}

// conclude finds out what has become of l, which was created or else found its generation taken.
func (s *Shard) conclude(ctx context.Context, parent, l link, created bool) (*workingset.Manifest, error) {
	newest, b, err := s.resolveDoubt(ctx, l.ID)
	if err != nil {
		return nil, uncertain(err)
	}
	var victor workingset.ID
	if newest.Manifest != nil {
		victor = newest.Ancestor(l.Generation)
	}
	switch {
	case newest.id() == l.ID:
		l.stored = newest.stored
		s.win(l, true)
		s.tidy(ctx, b, l)
		return l.Manifest, nil
	case victor == l.ID: // another writer has built on it
		s.advance(l, false)
		return l.Manifest, nil
	}
	if newest.generation() > l.Generation && victor.Generation == 0 {
		return nil, fmt.Errorf("%w: the shard has had too many writers since generation %d", upload.ErrUncertain, l.Generation)
	}
	s.setDoubt(workingset.ID{})
	switch {
	case newest.id() != parent.id():
		if created {
			s.retract(ctx, l.ID)
		}
		return nil, overtaken(parent, newest)
	case b.fences(l.Term):
		return nil, errFenced
	case created:
		return nil, fmt.Errorf("%w: a file of the commit was being deleted", ErrConflict)
	}
	return nil, cmp.Or(s.clearAway(ctx, b, l.Generation), errObstructed)
}

// clearAway deletes the manifest of that generation, if b shows it to be void.
func (s *Shard) clearAway(ctx context.Context, b board, generation int64) error {
	l, err := s.readCommit(ctx, generation, link{})
	if err != nil || !b.verdicts[l.id()].void() {
		return err
	}
	return s.discard(ctx, l.stored)
}

// retract deletes the manifest id, which does not stand, if it is still there. One that stays does no harm.
func (s *Shard) retract(ctx context.Context, id workingset.ID) {
	if l, _ := s.readCommit(ctx, id.Generation, link{}); l.id() == id {
		_ = s.discard(ctx, l.stored)
	}
}

// win goes on from l, which stands. Unless it is acknowledged, its files are guarded like another writer's.
func (s *Shard) win(l link, acknowledged bool) {
	s.advance(l, acknowledged)
	s.inRun, s.wrote, s.warmed = true, true, warmth{commit: l.ID}
}
