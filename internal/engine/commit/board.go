package commit

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"

	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/workingset"
)

const (
	boardDir = Dir + "/board"

	verdictPattern = "commit-%020d-%016x"
	noticePrefix   = "deleting-"
	tracePrefix    = "deleted-"
	savedPrefix    = "saved-"
	proofName      = boardDir + "/proof"
)

// A verdict decides whether a manifest is a commit. Whoever creates it first
// decides. The verdicts differ in length, so that a listing shows them.
type verdict string

const (
	undecided verdict = ""
	stands    verdict = "stands\n"
	// withdrawn is its writer's own verdict, which can go once a later commit stands.
	withdrawn verdict = "withdrawn\n"
	// refused stays, for the writer may be about to create its own.
	refused verdict = "refused\n"
)

func (v verdict) void() bool { return v == withdrawn || v == refused }

func verdictName(id workingset.ID) string {
	return path.Join(boardDir, fmt.Sprintf(verdictPattern, id.Generation, id.Nonce))
}

// A board is one listing of the directory that tells a shard's present state.
// It stays small however long the history grows:
//
//	commit-GENERATION-NONCE  the verdict on a manifest
//	deleting-RANDOM          a notice: the versions that some node may be deleting
//	deleted-RANDOM           a trace: a deletion has ended
//	saved-GENERATION-NUMBER  that working set has been saved
//	proof                    see [upload.Uploader.Prove]
type board struct {
	verdicts map[workingset.ID]verdict
	// top is the highest commit that stands, or the zero ID.
	top                    workingset.ID
	notices, traces, saved []remote.Object
}

func (s *Shard) board(ctx context.Context) (board, error) {
	objects, err := s.list(ctx, boardDir)
	b := board{verdicts: map[workingset.ID]verdict{}}
	for _, obj := range objects {
		var id workingset.ID
		switch name := path.Base(obj.Key); {
		case strings.HasPrefix(name, noticePrefix):
			b.notices = append(b.notices, obj)
		case strings.HasPrefix(name, tracePrefix):
			b.traces = append(b.traces, obj)
		case strings.HasPrefix(name, savedPrefix):
			b.saved = append(b.saved, obj)
		default:
			if _, err := fmt.Sscanf(name, verdictPattern, &id.Generation, &id.Nonce); err != nil || path.Base(verdictName(id)) != name {
				continue
			}
			if b.verdicts[id] = verdictOfSize(obj.Size); b.verdicts[id] == stands {
				b.top = id
			}
		}
	}
	return b, err
}

func verdictOfSize(size int64) verdict {
	for _, v := range []verdict{withdrawn, refused} {
		if size == int64(len(v)) {
			return v
		}
	}
	return stands
}

// quietSince reports whether no deletion has begun or ended since the board was as before.
func (b board) quietSince(before board) bool {
	same := func(a, b remote.Object) bool { return a.Key == b.Key }
	return slices.EqualFunc(b.notices, before.notices, same) && slices.EqualFunc(b.traces, before.traces, same)
}

// pronounce creates a verdict, or reports false if there is one.
func (s *Shard) pronounce(ctx context.Context, id workingset.ID, v verdict) (first bool, err error) {
	_, err = s.Uploader.Put(ctx, s.target(verdictName(id)), []byte(v))
	if errors.Is(err, fs.ErrExist) || gone(err) {
		return false, nil
	}
	return err == nil, err
}

// tidy deletes the verdicts of b that the commit id, which stands, has made
// needless. What it fails to delete is left to the next.
func (s *Shard) tidy(ctx context.Context, b board, id workingset.ID) {
	for other, v := range b.verdicts {
		if other.Generation < id.Generation && v != refused {
			_ = s.origin.Delete(ctx, s.target(verdictName(other)).Key, s.counters)
		}
	}
}

// anchor makes head the top of a board that has another: head is of format 1,
// or later commits have been deleted by hand.
func (s *Shard) anchor(ctx context.Context, b board, head workingset.ID) (err error) {
	if head != (workingset.ID{}) {
		_, err = s.pronounce(ctx, head, stands)
	}
	for other, v := range b.verdicts {
		if err == nil && v == stands && other != head {
			err = s.origin.Delete(ctx, s.target(verdictName(other)).Key, s.counters)
		}
	}
	return err
}
