package commit

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/tiercache/tiercache/internal/engine/upload"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/workingset"
)

const (
	boardDir = Dir + "/board"

	verdictPattern = "commit-%020d-%016x"
	brokenPattern  = "broken-%020d-%016x"
	fencePattern   = "primary-%020d-%016x"
	noticePrefix   = "deleting-"
	tracePrefix    = "deleted-"
	savedPrefix    = "saved-"
)

// A verdict decides whether a manifest is a commit. Whoever creates it first
// decides. The verdicts differ in length, so that a listing shows them. One that
// stands goes on with the commit's ancestry, for when its manifest is lost.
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

func nameOf(pattern string, id workingset.ID) string {
	return path.Join(boardDir, fmt.Sprintf(pattern, id.Generation, id.Nonce))
}

func verdictName(id workingset.ID) string { return nameOf(verdictPattern, id) }

func parseName(pattern, name string) (id workingset.ID, ok bool) {
	_, err := fmt.Sscanf(name, pattern, &id.Generation, &id.Nonce)
	return id, err == nil && path.Base(nameOf(pattern, id)) == name
}

// A board is one listing of the directory that tells a shard's present state.
// It does not grow with the history, but for one verdict for each commit that was refused:
//
//	commit-GENERATION-NONCE  the verdict on a manifest
//	broken-GENERATION-NONCE  that commit's writer removes a file that it names
//	primary-NUMBER-NONCE     a fence: no writer of another term may commit
//	deleting-RANDOM          a notice: the versions that some node may be deleting
//	deleted-RANDOM           a trace: a deletion has ended
//	saved-GENERATION-NUMBER  that working set has been saved
type board struct {
	verdicts map[workingset.ID]verdict
	broken   map[workingset.ID]bool
	// top is the highest commit that stands, or the zero ID.
	top                    workingset.ID
	topVerdict             remote.Object
	notices, traces, saved []remote.Object
	// terms has those of the fences, in order. Only the last counts.
	terms []workingset.Term
	// paged is set if the listing took several requests. A newer verdict or fence sorts after the one
	// that it replaces, so one of the two is seen. But a trace sorts before its notice, and both can be missed.
	paged bool
}

func fenceName(t workingset.Term) string {
	return nameOf(fencePattern, workingset.ID{Generation: t.Number, Nonce: t.Nonce})
}

// term returns that of the last primary, or the zero one.
func (b board) term() workingset.Term {
	if len(b.terms) == 0 {
		return workingset.Term{}
	}
	return b.terms[len(b.terms)-1]
}

// fences reports whether a writer of that term has been replaced by a primary.
func (b board) fences(t workingset.Term) bool { return len(b.terms) > 0 && b.term() != t }

func (s *Shard) board(ctx context.Context) (board, error) {
	l, err := s.listAll(ctx, boardDir)
	b := board{verdicts: map[workingset.ID]verdict{}, broken: map[workingset.ID]bool{}, paged: l.pages > 1}
	for _, obj := range l.objects {
		switch name := path.Base(obj.Key); {
		case strings.HasPrefix(name, noticePrefix):
			b.notices = append(b.notices, obj)
		case strings.HasPrefix(name, tracePrefix):
			b.traces = append(b.traces, obj)
		case strings.HasPrefix(name, savedPrefix):
			b.saved = append(b.saved, obj)
		default:
			if id, ok := parseName(brokenPattern, name); ok {
				b.broken[id] = true
			} else if id, ok := parseName(fencePattern, name); ok {
				b.terms = append(b.terms, workingset.Term{Number: id.Generation, Nonce: id.Nonce})
			} else if id, ok := parseName(verdictPattern, name); ok {
				b.verdicts[id] = verdictOfSize(obj.Size)
				if b.verdicts[id] == stands {
					b.top, b.topVerdict = id, obj
				}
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

// now returns the origin's time of the last notice. If the caller has just posted one, that is about the present.
func (b board) now() (latest time.Time) {
	for _, obj := range b.notices {
		if obj.ModTime.After(latest) {
			latest = obj.ModTime
		}
	}
	return latest
}

// quietSince reports whether it is certain that no deletion has begun or ended since the board was as before.
func (b board) quietSince(before board) bool {
	same := func(a, b remote.Object) bool { return a.Key == b.Key }
	return !b.paged && !before.paged &&
		slices.EqualFunc(b.notices, before.notices, same) && slices.EqualFunc(b.traces, before.traces, same) && maps.Equal(b.broken, before.broken)
}

// pronounce creates the verdict on m, or reports false if there is one.
func (s *Shard) pronounce(ctx context.Context, m *workingset.Manifest, v verdict) (first bool, err error) {
	body := []byte(v)
	if v == stands {
		ancestry, _ := (&workingset.Manifest{ID: m.ID, Runs: m.Runs, BlockSize: m.BlockSize}).Encode() // too small to fail
		body = append(body, ancestry...)
	}
	_, err = s.Uploader.Put(ctx, s.target(verdictName(m.ID)), body)
	if !errors.Is(err, upload.ErrUncertain) && (errors.Is(err, fs.ErrExist) || gone(err)) {
		return false, nil
	}
	return err == nil, err
}

// ancestry returns the top commit of b without its files, or nil if its verdict does not say.
func (s *Shard) ancestry(ctx context.Context, b board) (*workingset.Manifest, error) {
	var buf bytes.Buffer
	if b.top.Generation == 0 || b.topVerdict.Size > workingset.MaxMetadata {
		return nil, nil
	} else if err := s.origin.Stream(ctx, &buf, b.topVerdict, s.counters); gone(err) {
		return nil, errMoved
	} else if err != nil {
		return nil, err
	}
	m, _ := workingset.DecodeManifest(bytes.TrimPrefix(buf.Bytes(), []byte(stands)))
	return m, nil
}

func (s *Shard) delete(ctx context.Context, name string) error {
	return s.origin.Delete(ctx, s.target(name).Key, s.counters)
}

// tidy deletes what l, which stands, has made needless on b. What it fails to
// delete is left to the next.
func (s *Shard) tidy(ctx context.Context, b board, l link) {
	var err error
	for id, v := range b.verdicts {
		if id.Generation < l.generation() && (v != refused || l.Ancestor(id.Generation) == id) {
			err = cmp.Or(s.delete(ctx, verdictName(id)), err)
		}
	}
	for id := range b.broken {
		if id.Generation < l.generation() {
			err = cmp.Or(s.delete(ctx, nameOf(brokenPattern, id)), err)
		}
	}
	for _, t := range b.terms {
		if t != b.term() {
			err = cmp.Or(s.delete(ctx, fenceName(t)), err)
		}
	}
	if errors.Is(err, fs.ErrPermission) {
		s.untidy.Do(func() {
			s.Logger.Warn("cannot delete old verdicts, so commits will grow slower", "shard", s.name().String(), "error", err,
				"remedy", "allow this node to delete under "+s.target(Dir).Key)
		})
	}
}

// anchor makes head the top of a board that has another: head is of format 1,
// or later commits have been deleted by hand.
func (s *Shard) anchor(ctx context.Context, b board, head link) (err error) {
	if b.verdicts[head.id()].void() { // it came after the true one had been tidied away
		err = s.delete(ctx, verdictName(head.ID))
	}
	if head.Manifest != nil && err == nil {
		_, err = s.pronounce(ctx, head.Manifest, stands)
	}
	for id, v := range b.verdicts {
		if err == nil && v == stands && id != head.id() {
			err = s.delete(ctx, verdictName(id))
		}
	}
	return err
}
