package commit

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/tiercache/tiercache/internal/engine/upload"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/workingset"
)

// Acquire shuts out every earlier writer, and returns the shard's primary, on its newest commit.
//
// It posts a fence and then reads the commits; a writer creates its manifest and then reads the board.
// So an earlier writer either sees the fence, or has a manifest that Acquire sees and settles.
func (s *Shard) Acquire(ctx context.Context) (*Primary, error) {
	if err := upload.Writable(s.origin); err != nil {
		return nil, err
	}
	ctx, leave, err := s.enter(ctx, s.turn)
	if err != nil {
		return nil, err
	}
	defer leave()
	s.update(func(t *standing) { t.engaged = true })

	// The proof takes about as long as the rest, so it is made meanwhile.
	var proof errgroup.Group
	proof.Go(func() error { return s.Uploader.Prove(ctx, s.target(boardDir)) })
	term, b, err := s.fence(ctx)
	var newest link
	var obstructed bool
	if err == nil {
		newest, b, obstructed, err = s.takeOver(ctx, term, b, proof.Wait)
	}
	if refusal := proof.Wait(); refusal != nil {
		if errors.Is(refusal, errors.ErrUnsupported) { // the writer that the operator vouches for may go on
			_ = s.delete(ctx, fenceName(term))
		}
		return nil, refusal
	} else if err != nil {
		return nil, s.explain(ctx, err)
	}

	if old := s.livePrimary(); old != nil {
		old.fail(errFenced)
	}
	if t := s.standing(); !t.own || t.head.id() != newest.id() {
		s.warmed = warmth{} // a replica has only its own hot set, and is now to do the primary's work
	}
	s.wrote, s.inRun = true, false
	s.update(func(t *standing) { t.term = term })
	if _, err := s.adopt(ctx, b, newest); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	s.markRecovered()
	p := s.newPrimary(term, b)
	p.inBackground(func(ctx context.Context) {
		if obstructed { // this discards what was refused, which is in the way of the first commit
			_, _, _ = s.current(ctx)
		}
		s.tidy(ctx, b, newest)
	})
	return p, nil
}

// fence begins a term. It returns a board that was listed after that, on which it is the last.
func (s *Shard) fence(ctx context.Context) (term workingset.Term, b board, err error) {
	host, _ := os.Hostname()
	who := fmt.Appendf(nil, "process %d on %s\n", os.Getpid(), host)
	b, err = s.board(ctx)
	for round := 0; err == nil && round < maxRounds; round++ {
		term = workingset.Term{Number: b.term().Number + 1, Nonce: rand.Uint64()}
		if _, err = s.Uploader.Put(remote.WithCreation(ctx, remote.Strict), s.target(fenceName(term)), who); err == nil {
			b, err = s.board(ctx)
		}
		if err == nil && b.term() == term {
			return term, b, nil
		}
	}
	return term, b, cmp.Or(err, errRestless)
}

// fencerOf returns who has begun the latest term after that one, or "" if that cannot be learnt at once.
func (s *Shard) fencerOf(ctx context.Context, term workingset.Term) string {
	const maxLength = 512
	ctx, cancel := context.WithTimeout(ctx, clearUpFor)
	defer cancel()
	b, err := s.board(ctx)
	if err != nil || !b.fences(term) {
		return ""
	}
	var who strings.Builder
	if obj, err := s.stat(ctx, fenceName(b.term())); err != nil || obj.Size > maxLength || s.origin.Stream(ctx, &who, obj, s.counters) != nil {
		return ""
	}
	return strings.TrimSpace(who.String())
}

// takeOver is newest for a node that has posted the fence of term and then listed b. It refuses what earlier writers
// have on its way, so that no commit of theirs can follow the one that it finds, and reports whether there was any.
func (s *Shard) takeOver(ctx context.Context, term workingset.Term, b board, proven func() error) (base link, _ board, obstructed bool, err error) {
	for range maxRounds {
		var beyond []link
		base, beyond, err = s.look(ctx, b, s.standing().head)
		open := slices.DeleteFunc(slices.Clone(beyond), func(l link) bool { return b.verdicts[l.ID].void() || l.Term.Number > term.Number })
		if err == nil && len(open) == 0 {
			return base, b, len(beyond) > 0, nil
		}
		if err == nil {
			err = proven()
		}
		for i := 0; i < len(open) && err == nil; i++ {
			_, err = s.pronounce(ctx, open[i].Manifest, refused)
		}
		if err != nil && !errors.Is(err, errMoved) {
			return link{}, b, false, err
		}
		before, refusedAll := b, err == nil
		if b, err = s.board(ctx); err != nil {
			return link{}, b, false, err
		}
		// Their verdicts may have come first. The writer of a manifest after those lists the board after the fence.
		if i := slices.IndexFunc(open, func(l link) bool { return l.ID == b.top }); i >= 0 {
			return open[i], b, false, nil
		} else if refusedAll && b.top == before.top {
			return base, b, true, nil
		}
	}
	return link{}, b, false, errRestless
}
