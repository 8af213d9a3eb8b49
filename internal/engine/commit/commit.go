package commit

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"path"
	"slices"
	"time"

	"github.com/tiercache/tiercache/internal/engine/upload"
	"github.com/tiercache/tiercache/tiers"
	"github.com/tiercache/tiercache/workingset"
)

// maxAttempts bounds how often a commit finds its generation taken by a manifest that proves void.
const maxAttempts = 3

var errObstructed = fmt.Errorf("%w: a manifest that does not stand is in the way", ErrConflict)

// Commit stores the next generation, which has the named files.
func (s *Shard) Commit(ctx context.Context, names []string, metadata []byte) (m *workingset.Manifest, err error) {
	if err := upload.Writable(s.origin); err != nil {
		return nil, err
	}
	if len(metadata) > workingset.MaxMetadata {
		return nil, fmt.Errorf("%w: %d bytes of metadata, over the limit of 64 KiB", fs.ErrInvalid, len(metadata))
	}
	ctx, leave, err := s.enter(ctx, s.turn)
	if err != nil {
		return nil, err
	}
	defer leave()
	s.update(func(t *standing) { t.engaged = true })
	if err := s.Uploader.Prove(ctx, s.target(boardDir)); err != nil {
		return nil, err
	}
	names = slices.Compact(slices.Sorted(slices.Values(names)))
	keys := make([]string, len(names))
	for i, name := range names {
		keys[i] = path.Join(s.prefix, name)
	}
	release, err := s.origin.Reserve(keys)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrConflict, err)
	}
	s.reservations = append(s.reservations, release)
	for range maxAttempts {
		if m, err = s.attempt(ctx, names, slices.Clone(metadata)); !errors.Is(err, errObstructed) {
			break
		}
	}
	return m, s.explain(ctx, err)
}

func (s *Shard) newManifest() *workingset.Manifest {
	return &workingset.Manifest{ID: workingset.ID{Nonce: rand.Uint64()}, Created: time.Now().UTC(), BlockSize: s.Table.Space(tiers.Tier2).BlockSize}
}

func (s *Shard) attempt(ctx context.Context, names []string, metadata []byte) (*workingset.Manifest, error) {
	before, err := s.prepare(ctx)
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
	l.Metadata = metadata
	l.Files, candidates = s.versionsOf(head, names)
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
		return s.conclude(ctx, head, l, true)
	}
	s.win(ctx, after, l, true)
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
func (s *Shard) prepare(ctx context.Context) (b board, err error) {
	var newest link
	head := s.standing().head
	if s.doubt != (workingset.ID{}) {
		switch newest, b, err = s.resolveDoubt(ctx, s.doubt); {
		case err != nil:
		case newest.id() == s.doubt:
			// Its caller is not told, and may yet clear away its files as uncommitted.
			s.win(ctx, b, newest, false)
			head = newest
		case newest.id() == head.id():
			s.setDoubt(workingset.ID{})
		}
	} else if b, err = s.board(ctx); err == nil {
		if head.Manifest != nil && b.top == head.ID {
			return b, nil
		}
		newest, b, err = s.newest(ctx, b, link{})
	}
	switch {
	case err != nil:
	case newest.id() != head.id():
		err = overtaken(head, newest)
	case b.top != head.id():
		err = s.anchor(ctx, b, head)
	}
	return b, err
}

func overtaken(head, newest link) error {
	if newest.generation() > head.generation() {
		return fmt.Errorf("%w: generation %d exists; recover it before committing", ErrConflict, newest.Generation)
	}
	return fmt.Errorf("%w: generation %d is no longer the one that this node knows; recover before committing", ErrConflict, head.generation())
}

// confirm makes l stand, if nothing has changed since the board was as before.
// Creating l proves little: its generation may have been pruned or its parent
// replaced, or a file deleted, while the request was on its way.
func (s *Shard) confirm(ctx context.Context, before board, parent, l link, candidates []candidate) (after board, won bool, err error) {
	if after, err = s.board(ctx); err != nil || after.top != parent.id() {
		return after, false, err
	}
	if parent.Manifest == nil {
		if all, err := s.generations(ctx); err != nil || len(all) != 1 {
			return after, false, err
		}
	} else if still, err := s.fetch(ctx, parent.ID, parent); err != nil || still.Manifest == nil {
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
		s.win(ctx, b, l, true)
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
	case created:
		return nil, fmt.Errorf("%w: a file of the commit was being deleted", ErrConflict)
	}
	return nil, errObstructed
}

// retract deletes the manifest id, which does not stand, if it is still there. One that stays does no harm.
func (s *Shard) retract(ctx context.Context, id workingset.ID) {
	if l, _ := s.readCommit(ctx, id.Generation, link{}); l.id() == id {
		_ = s.discard(ctx, l.stored)
	}
}

// win goes on from l, which stands. Unless it is acknowledged, its files are guarded like another writer's.
func (s *Shard) win(ctx context.Context, b board, l link, acknowledged bool) {
	s.advance(l, acknowledged)
	s.inRun, s.warmed = true, warmth{commit: l.ID}
	s.tidy(ctx, b, l)
}
