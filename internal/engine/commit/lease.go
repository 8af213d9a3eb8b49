package commit

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"path"
	"time"

	"github.com/tiercache/tiercache/internal/engine/retry"
	"github.com/tiercache/tiercache/internal/engine/upload"
	"github.com/tiercache/tiercache/remote"
)

const (
	leasesDir = Dir + "/leases"
	// A lease is named by its commit's generation, its length in milliseconds, and a number that starts at random. Each
	// renewal counts it up, so that a listing of several pages cannot miss both the old name and the new.
	leasePattern = "%020d-%d-%016x"
)

// A lease keeps a commit and its files from retention. It is renewed by posting another.
//
// A reader posts it and then reads the board; retention posts its notice and then reads
// the leases. So of two that want the same file, at least one sees the other.
type lease struct {
	s          *Shard
	generation int64
	stop       context.CancelFunc
	stopped    chan struct{}
	// renew has these until stopped is closed.
	number uint64
	names  []string // that it may have at the origin
}

// lease returns one on that generation, or nil if this node may not write.
func (s *Shard) lease(ctx context.Context, generation int64) (*lease, error) {
	l := &lease{s: s, generation: generation, stopped: make(chan struct{}), number: rand.Uint64() >> 1}
	err := upload.Writable(s.origin)
	if err == nil {
		err = l.post(ctx)
	}
	if errors.Is(err, fs.ErrPermission) {
		s.unleased.Do(func() {
			s.Logger.Warn("snapshots have no lease, so retention on another node may delete their files", "shard", s.name().String(), "cause", err,
				"remedy", "let this node write under "+s.target(leasesDir).Key+", or keep stale commits for longer than any snapshot is open")
		})
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	s.counters.Commits.Leases.Add(1)
	ctx, l.stop = context.WithCancel(context.Background())
	go l.renew(ctx)
	return l, nil
}

func (s *Shard) leaseLength() time.Duration { return time.Duration(s.Admission.Config().Tier3.Lease) }

func (l *lease) post(ctx context.Context) error {
	l.number++
	name := path.Join(leasesDir, fmt.Sprintf(leasePattern, l.generation, l.s.leaseLength().Milliseconds(), l.number))
	_, err := l.s.Uploader.Put(remote.WithCreation(ctx, remote.Strict), l.s.target(name), []byte("lease\n"))
	if errors.Is(err, errors.ErrUnsupported) { // its name is new, so it needs no condition
		_, err = l.s.Uploader.Put(ctx, l.s.target(name), []byte("lease\n"))
	}
	if err == nil {
		l.names = append(l.names, name)
	}
	return err
}

func (l *lease) renew(ctx context.Context) {
	defer close(l.stopped)
	for pause, failing := l.s.leaseLength()/3, false; retry.Sleep(ctx, pause) == nil; {
		err := l.post(ctx)
		pause = l.s.leaseLength() / 3
		if err == nil {
			l.takeDown(ctx, 1)
		} else {
			pause /= 10
		}
		if err != nil && !failing && ctx.Err() == nil {
			l.s.Logger.Warn("cannot renew a lease; once it has run out, retention may delete the snapshot's files",
				"shard", l.s.name().String(), "generation", l.generation, "error", err)
		}
		failing = err != nil
	}
}

// takeDown deletes all but the last few of l's objects. One that stays runs out.
func (l *lease) takeDown(ctx context.Context, keep int) {
	for len(l.names) > keep {
		if l.s.delete(ctx, l.names[0]) != nil && ctx.Err() != nil {
			return
		}
		l.names = l.names[1:]
	}
}

// end gives up l, which may be nil. It waits only briefly for the origin.
func (l *lease) end() {
	if l == nil {
		return
	}
	l.stop()
	<-l.stopped
	ctx, cancel := context.WithTimeout(context.Background(), clearUpFor)
	defer cancel()
	l.takeDown(ctx, 0)
	l.s.counters.Commits.Leases.Add(-1)
}

// A postedLease is any node's, as a listing shows it.
type postedLease struct {
	remote.Object
	generation int64
	length     time.Duration
}

func (l postedLease) lastsBeyond(now time.Time) bool {
	if l.ModTime.Nanosecond() == 0 { // the store has rounded it down
		now = now.Add(-time.Second)
	}
	return l.ModTime.IsZero() || now.Sub(l.ModTime) <= l.length
}

func (s *Shard) leases(ctx context.Context) (all []postedLease, err error) {
	objects, err := s.list(ctx, leasesDir)
	for _, obj := range objects {
		var generation, millis int64
		var nonce uint64
		if _, err := fmt.Sscanf(path.Base(obj.Key), leasePattern, &generation, &millis, &nonce); err == nil {
			all = append(all, postedLease{obj, generation, time.Duration(millis) * time.Millisecond})
		}
	}
	return all, err
}
