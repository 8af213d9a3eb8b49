package commit

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"

	"github.com/tiercache/tiercache/workingset"
)

// A warmth names a working set that this node has begun to bring back, or has made.
type warmth struct {
	commit workingset.ID
	set    string // saved since the commit; may be empty
}

// Recover makes the newest commit the head, and starts to bring back its
// working set. A shard with a saved working set but no commit is generation 0.
func (s *Shard) Recover(ctx context.Context) (*workingset.Manifest, error) {
	ctx, leave, err := s.enter(ctx, s.turn)
	if err != nil {
		return nil, err
	}
	defer leave()
	s.update(func(t *standing) { t.engaged = true })
	var newest link
	var b board
	if s.doubt != (workingset.ID{}) {
		if newest, b, err = s.resolveDoubt(ctx, s.doubt); err != nil {
			err = fmt.Errorf("cannot find out whether commit %d stands: %w", s.doubt.Generation, err)
		}
	} else if b, err = s.board(ctx); err != nil {
		return s.recoverOffline(ctx, err)
	} else if newest, b, err = s.newest(ctx, b, s.standing().head); errors.Is(err, errUnjudged) {
		err = nil
	}
	if err != nil {
		return nil, s.explain(ctx, err)
	}

	if !s.wrote {
		s.update(func(t *standing) { t.term = b.term() })
	}
	if s.warmed.commit != newest.id() && s.writable() {
		defer s.tidy(ctx, b, newest)
	}
	s.Catalog.Distrust(s.name()) // names may have been used again, and Remove goes by what is confirmed from now on
	defer s.markRecovered()
	return s.adopt(ctx, b, newest)
}

// markRecovered takes in that a writer has been given the shard as it now is.
func (s *Shard) markRecovered() {
	s.followed = false
	s.update(func(t *standing) { t.recovered = s.origin.Now() })
}

// adopt makes newest the head, ends any doubt, and starts to warm the shard. It returns Recover's answer.
func (s *Shard) adopt(ctx context.Context, b board, newest link) (*workingset.Manifest, error) {
	before := s.standing().head
	if id := newest.id(); id != before.id() {
		own := id == s.doubt && newest.Manifest != nil
		if p := s.livePrimary(); p != nil && !own {
			p.fail(errReplaced)
		}
		s.advance(newest, own)
	}
	s.setDoubt(workingset.ID{})
	s.update(func(t *standing) { t.head.stored = newest.stored })
	return s.resume(ctx, b, newest, before)
}

// recoverOffline answers for a node that has no doubt, and has learnt nothing from the origin.
func (s *Shard) recoverOffline(ctx context.Context, cause error) (*workingset.Manifest, error) {
	head := s.standing().head
	if head.Manifest == nil || ctx.Err() != nil || errors.Is(cause, fs.ErrPermission) || errors.Is(cause, fs.ErrClosed) {
		return nil, cause
	}
	s.Logger.Warn("cannot ask the origin for a newer commit; recovering the one that this node has",
		"shard", s.name().String(), "generation", head.Generation, "error", cause)
	if s.warmed.commit != head.ID || s.interrupted() {
		s.warmed = warmth{commit: head.ID}
		s.startWarming(s.withBlocks(head), nil)
	}
	s.followed = false
	return head.Manifest, nil
}

// resume starts to warm the shard for head, unless that has been done, and returns Recover's answer.
// If it has been done for the head before, this node's own reads have since said what is hot in those files.
func (s *Shard) resume(ctx context.Context, b board, head, before link) (*workingset.Manifest, error) {
	want := warmth{head.id(), lastSet(b.saved, head.generation())}
	needed := want != s.warmed || s.interrupted()
	if head.Manifest != nil && !needed {
		return head.Manifest, nil
	}
	name := want.set
	if name == "" && (head.Manifest == nil || !head.chained()) { // format 1 does not announce its sets
		sets, err := s.list(ctx, setsDir)
		if err != nil && head.Manifest == nil {
			return nil, err
		}
		name = lastSet(sets, head.generation())
	}
	var set *workingset.Manifest
	if name != "" {
		set = s.savedSet(ctx, name, head.generation())
	}
	var settled []workingset.File
	if set == nil && s.warmed.commit == before.id() {
		settled = before.files()
	}
	if set == nil && head.Manifest == nil {
		return nil, fmt.Errorf("%w: the shard has no commit", fs.ErrNotExist)
	} else if set == nil {
		set = s.withBlocks(head)
	}
	s.warmed = want
	if needed || s.latestWarming() == nil {
		s.startWarming(set, settled)
	}
	return cmp.Or(head.Manifest, &workingset.Manifest{Created: set.Created}), nil
}

// withBlocks returns head with its working set, if that is at hand.
func (s *Shard) withBlocks(head link) *workingset.Manifest {
	if head.data == nil {
		if saved, _, _ := s.saved(); saved.id() == head.ID {
			return saved.Manifest
		}
	}
	return head.Manifest
}
