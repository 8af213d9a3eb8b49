package commit

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"io/fs"
	"path"
	"slices"
	"sync"
	"time"

	"github.com/tiercache/tiercache/internal/engine/origin"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
	"github.com/tiercache/tiercache/workingset"
)

const (
	// clearUpFor is how long a deletion that has been cancelled may take to remove its notice.
	clearUpFor = time.Second
	// landsWithin is how long S3 accepts a signed request.
	landsWithin = 15 * time.Minute
)

// A notice says that some node may be deleting these versions. A deleter posts
// it and then reads the newest commit; a writer creates its manifest and then
// reads the board. So of two that want the same file, at least one sees the other.
type notice struct {
	key    string
	posted time.Time
	files  []workingset.File
}

// threatens reports whether a delete under n could take obj. One that is on its way takes whatever has
// the name, unless the store guards deletes. Even then S3 compares only the ETag, which the same bytes have again.
func (n notice) threatens(obj remote.Object, guarded bool) bool {
	doomed, ok := workingset.Find(n.files, obj.Key)
	return ok && (origin.SameUpload(doomed, obj) || ((!guarded || doomed.SameVersion(obj)) && time.Since(n.posted) < landsWithin))
}

// readNotices returns those of b's notices that are still there.
func (s *Shard) readNotices(ctx context.Context, b board) (notices []notice, err error) {
	s.mu.Lock()
	read := s.mu.notices
	s.mu.Unlock()
	for _, obj := range b.notices {
		if i := slices.IndexFunc(read, func(n notice) bool { return n.key == obj.Key }); i >= 0 {
			notices = append(notices, read[i])
		} else if l, err := s.download(ctx, obj); err == nil || errors.Is(err, tiers.ErrCorrupt) {
			notices = append(notices, notice{obj.Key, obj.ModTime, l.files()})
		} else if !gone(err) {
			return nil, err
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.mu.notices = notices
	return notices, nil
}

// erase deletes those of files, which are sorted, that permit returns when it is
// shown the newest commit. No later commit can add one of them.
func (s *Shard) erase(ctx context.Context, files []workingset.File,
	permit func(newest link, b board) ([]workingset.File, error),
) (deleted []string, err error) {
	m := s.newManifest()
	m.Files = files
	data, err := m.Encode()
	if err != nil {
		return nil, err
	}
	random := rand.Text()
	t := s.target(path.Join(boardDir, noticePrefix+random))

	var newest link
	var b board
	if _, err = s.Uploader.Put(ctx, t, data); err == nil {
		newest, b, err = s.steady(ctx)
	}
	if err == nil {
		files, err = permit(newest, b)
	}
	begun := err == nil && len(files) > 0
	if begun {
		var mayLand bool
		deleted, mayLand, err = s.deleteAll(ctx, files)
		if mayLand {
			return deleted, err // so the notice stays
		}
	}

	ctx, cancel := linger(ctx)
	defer cancel()
	// Without a trace, a writer could miss a deletion that began and ended between its two looks at the board.
	if begun {
		if _, traceErr := s.Uploader.Put(ctx, s.target(path.Join(boardDir, tracePrefix+random)), []byte("deleted\n")); traceErr != nil {
			return deleted, err
		}
	}
	if s.origin.Delete(ctx, t.Key, s.counters) == nil && begun {
		s.sweep(ctx, b)
	}
	return deleted, err
}

// deleteAll deletes those versions until one fails. It reports whether a request that failed may yet take effect.
func (s *Shard) deleteAll(ctx context.Context, files []workingset.File) (deleted []string, mayLand bool, err error) {
	var mu sync.Mutex
	_ = each(files, func(f workingset.File) error {
		mu.Lock()
		err = cmp.Or(err, context.Cause(ctx))
		failed := err != nil
		mu.Unlock()
		if failed {
			return nil
		}
		outcome := s.remove(ctx, f.Object)
		mu.Lock()
		defer mu.Unlock()
		if outcome == nil {
			deleted = append(deleted, f.Key)
		} else if !errors.Is(outcome, remote.ErrChanged) {
			err, mayLand = cmp.Or(err, outcome), mayLand || !errors.Is(outcome, fs.ErrPermission)
		}
		return nil
	})
	slices.Sort(deleted)
	return deleted, mayLand, err
}

// linger returns a context that ends a little after ctx.
func linger(ctx context.Context) (context.Context, context.CancelFunc) {
	longer, cancel := context.WithCancel(context.WithoutCancel(ctx))
	stop := context.AfterFunc(ctx, func() { time.AfterFunc(clearUpFor, cancel) })
	return longer, func() {
		stop()
		cancel()
	}
}

// steady is current, but sure that no commit that was on its way has come and been pruned meanwhile.
func (s *Shard) steady(ctx context.Context) (link, board, error) {
	for range maxRounds {
		newest, b, err := s.current(ctx)
		if err == nil {
			err = s.unmoved(ctx, b)
		}
		if !errors.Is(err, errMoved) {
			return newest, b, err
		}
	}
	return link{}, board{}, errRestless
}

// sweep deletes the traces of b, and the old notices whose versions are all gone.
// The caller has left a trace since b was listed.
func (s *Shard) sweep(ctx context.Context, b board) {
	for _, trace := range b.traces {
		_ = s.origin.Delete(ctx, trace.Key, s.counters)
	}
	b.notices = slices.DeleteFunc(b.notices, func(obj remote.Object) bool { return time.Since(obj.ModTime) < landsWithin })
	notices, _ := s.readNotices(ctx, b)
	for _, n := range notices {
		if s.allGone(ctx, n.files) {
			_ = s.origin.Delete(ctx, n.key, s.counters)
		}
	}
}

func (s *Shard) allGone(ctx context.Context, files []workingset.File) bool {
	for _, f := range files {
		if obj, err := s.stat(ctx, f.Key); !gone(err) && (err != nil || origin.SameUpload(obj, f.Object)) {
			return false
		}
	}
	return true
}
