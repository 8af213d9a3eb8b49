package commit

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/tiercache/tiercache/tiers"
	"github.com/tiercache/tiercache/workingset"
)

// maxRounds bounds the attempts to get a steady view of a shard that keeps changing.
const maxRounds = 100

var (
	errRestless = errors.New("the shard changes faster than it can be read")
	// errMoved means that a board is out of date.
	errMoved = errors.New("the board has changed")
	// errUnjudged comes with the newest commit if a manifest after it awaits a
	// verdict, which this node may not give.
	errUnjudged = fmt.Errorf("%w: a commit awaits its verdict", fs.ErrPermission)
)

// An adrift manifest has neither a verdict nor a parent. It may have landed on a
// shard that was wiped, or be all that is left of one that has lost its board.
type adrift struct{ key, verdict string }

func (a adrift) Error() string {
	return fmt.Sprintf("%s has neither a verdict nor a parent; to make it stand, create an empty %s, and else delete it", a.key, a.verdict)
}

func (adrift) Is(target error) bool { return target == tiers.ErrCorrupt }

func isAdrift(err error) bool {
	_, is := errors.AsType[adrift](err)
	return is
}

// explain adds the cure to the error for a damaged manifest.
func (s *Shard) explain(ctx context.Context, err error) error {
	if !errors.Is(err, tiers.ErrCorrupt) || isAdrift(err) {
		return err
	}
	if all, _ := s.generations(ctx); len(all) > 1 {
		return fmt.Errorf("%w; have its writer commit again, or delete it at the origin to fall back on the commit before", err)
	}
	return fmt.Errorf("%w; have its writer commit again, or restore it: there is no earlier commit, and without it the shard would pass for new", err)
}

// newest returns the shard's newest commit, and the board that shows it to be.
// It starts from b, and downloads nothing if the commit is known. A manifest
// that awaits its verdict gets one, so that a stalled writer holds up no other.
func (s *Shard) newest(ctx context.Context, b board, known link) (link, board, error) {
	for range maxRounds {
		base, beyond, err := s.look(ctx, b, known)
		for i := 0; i < len(beyond) && err == nil; i++ {
			err = s.judge(ctx, b, base, beyond[i])
		}
		if !errors.Is(err, errMoved) {
			return base, b, err
		}
		if b, err = s.board(ctx); err != nil {
			return link{}, b, err
		}
	}
	return link{}, b, errRestless
}

// observe is current for a reader, which gives no verdict. It also reports whether a manifest lies beyond the commit.
func (s *Shard) observe(ctx context.Context) (newest link, b board, more bool, err error) {
	for range maxRounds {
		var beyond []link
		if b, err = s.board(ctx); err == nil {
			newest, beyond, err = s.look(ctx, b, s.standing().head)
		}
		if !errors.Is(err, errMoved) {
			return newest, b, len(beyond) > 0, s.explain(ctx, err)
		}
	}
	return link{}, b, false, errRestless
}

// current is newest from a new board.
func (s *Shard) current(ctx context.Context) (link, board, error) {
	b, err := s.board(ctx)
	if err != nil {
		return link{}, b, err
	}
	return s.newest(ctx, b, s.standing().head)
}

// look returns the newest commit according to b, and the manifests beyond it.
func (s *Shard) look(ctx context.Context, b board, known link) (base link, beyond []link, err error) {
	id := b.top
	if id.Generation == 0 && known.Manifest != nil && !known.chained() {
		id = known.ID // format 1 has no board, but prunes oldest first
	}
	if id.Generation == 0 {
		return s.scan(ctx, b, known)
	}
	var next link
	var g errgroup.Group
	g.Go(func() (err error) {
		next, err = s.readCommit(ctx, id.Generation+1, link{})
		return err
	})
	if b.top != id { // then base shows that next has not been pruned
		_ = g.Wait()
	}
	base, err = s.fetch(ctx, id, known)
	switch err = cmp.Or(g.Wait(), err); {
	case err != nil:
		return link{}, nil, err
	case base.Manifest == nil || (next.Manifest != nil && !next.chained()):
		if err := s.unmoved(ctx, b); err != nil { // as a rule, it has only been pruned
			return link{}, nil, err
		}
		return s.scan(ctx, b, known)
	case next.Manifest != nil:
		beyond = append(beyond, next)
	}
	return base, beyond, nil
}

// fetch returns the commit id, or the zero link if the origin no longer has it.
// Damage to one that is known does no harm.
func (s *Shard) fetch(ctx context.Context, id workingset.ID, known link) (link, error) {
	l, err := s.readCommit(ctx, id.Generation, known)
	switch {
	case errors.Is(err, tiers.ErrCorrupt) && known.id() == id:
		return known, nil
	case l.id() != id:
		return link{}, err
	}
	return l, nil
}

// unmoved returns errMoved if the board now has another top than b.
func (s *Shard) unmoved(ctx context.Context, b board) error {
	now, err := s.board(ctx)
	if err == nil && now.top != b.top {
		return errMoved
	}
	return err
}

// scan is look for a board that does not lead to a commit: the shard is new, of
// format 1, or has had objects deleted by hand.
func (s *Shard) scan(ctx context.Context, b board, known link) (base link, beyond []link, err error) {
	all, err := s.generations(ctx)
	if err != nil || all == nil {
		return link{}, nil, err
	}
	top, err := s.ancestry(ctx, b)
	if err != nil {
		return link{}, nil, err
	}
	var parent workingset.ID
	for _, g := range slices.Backward(all) {
		l, err := s.readCommit(ctx, g, known)
		if err != nil {
			return link{}, nil, err
		} else if l.Manifest == nil {
			return link{}, nil, errMoved
		}
		// A verdict is tidied away once another commit has been built on it, and its name is then free for a late one.
		builtOn := top != nil && top.Ancestor(g) == l.ID
		if v := b.verdicts[l.ID]; !l.chained() || v == stands || builtOn || (v == undecided && l.ID == parent) {
			base = l
			break
		}
		beyond, parent = append(beyond, l), l.parent()
	}
	if err := s.unmoved(ctx, b); err != nil {
		return link{}, nil, err
	}
	for _, l := range beyond {
		if base.Manifest == nil && top == nil && l.Generation > 1 && b.verdicts[l.ID] == undecided {
			return link{}, nil, adrift{l.stored.Key, s.target(verdictName(l.ID)).Key}
		}
	}
	return base, beyond, nil
}

// judge sees to it that l, a manifest beyond base, either stands or is gone. It
// makes the same checks as l's writer. It returns errMoved once there is a verdict.
func (s *Shard) judge(ctx context.Context, b board, base, l link) error {
	if b.verdicts[l.ID].void() {
		if s.writable() && s.Uploader.GuardsDeletes(s.origin) { // else a slow delete could take the commit that replaces it
			_ = s.discard(ctx, l.stored) // if it stays, the next commit clears it away
		}
		return nil
	}
	if !s.writable() {
		return errUnjudged
	}
	now, err := s.board(ctx)
	if err != nil {
		return err
	}
	if now.top != b.top || now.verdicts[l.ID] != undecided {
		return errMoved
	}
	if base.Manifest != nil {
		if still, err := s.fetch(ctx, base.ID, base); err != nil {
			return err
		} else if still.Manifest == nil {
			return errMoved
		}
	}
	v := refused
	if l.Generation == base.generation()+1 && l.parent() == base.id() && !now.fences(l.Term) {
		if err := s.checkFiles(ctx, now, base, candidatesOf(l, base)); err == nil {
			v = stands
		} else if !objection(err) {
			return err
		}
	}
	if _, err := s.pronounce(ctx, l.Manifest, v); errors.Is(err, fs.ErrPermission) {
		return errUnjudged
	} else if err != nil {
		return err
	}
	return errMoved
}

// resolveDoubt is current, but makes sure that the commit id, which is this node's,
// has either taken effect or never will.
func (s *Shard) resolveDoubt(ctx context.Context, id workingset.ID) (link, board, error) {
	l, b, err := s.current(ctx)
	if isAdrift(err) || (err == nil && l.generation() < id.Generation) {
		if _, err = s.pronounce(ctx, &workingset.Manifest{ID: id}, withdrawn); err == nil {
			l, b, err = s.current(ctx)
		}
	}
	return l, b, err
}
