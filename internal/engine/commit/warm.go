package commit

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tiercache/tiercache/admission"
	"github.com/tiercache/tiercache/internal/engine/fetch"
	"github.com/tiercache/tiercache/internal/engine/retry"
	"github.com/tiercache/tiercache/internal/meter"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
	"github.com/tiercache/tiercache/workingset"
)

const (
	// The working set comes back in waves, the hottest first. Within a wave,
	// blocks go in the order of their files, so that neighbours share a request.
	waves       = 8
	maxWaveSize = 256 << 20
	maxRunSize  = 4 << 20
)

// A warming is the background part of one recovery.
type warming struct {
	cancel context.CancelFunc
	done   chan struct{}
	err    error // set before done is closed
}

func (s *Shard) startWarming(set *workingset.Manifest) {
	s.CancelWarming()
	ctx, cancel := context.WithCancel(context.Background())
	w := &warming{cancel: cancel, done: make(chan struct{})}
	s.mu.Lock()
	s.mu.warming = w
	s.mu.Unlock()
	progress := &s.counters.Recovery
	progress.Running.Store(1)
	progress.TotalBytes.Store(0)
	progress.DoneBytes.Store(0)
	progress.FailedBytes.Store(0)
	go func() {
		defer close(w.done)
		defer progress.Running.Store(0)
		defer cancel()
		w.err = s.warm(ctx, set)
		if w.err != nil && ctx.Err() == nil && !errors.Is(w.err, fs.ErrClosed) {
			s.Logger.Warn("part of the working set was not recovered", "shard", s.name().String(), "error", w.err)
		}
	}()
}

func (s *Shard) latestWarming() *warming {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.mu.warming
}

// interrupted reports whether the latest warming ended in a way that another might not.
func (s *Shard) interrupted() bool {
	w := s.latestWarming()
	if w == nil {
		return false
	}
	select {
	case <-w.done:
		return w.err != nil && !ofOneFile(w.err)
	default:
		return false
	}
}

// ofOneFile reports whether err leaves the rest of a warming worth trying.
func ofOneFile(err error) bool {
	return errors.Is(err, remote.ErrChanged) || errors.Is(err, tiers.ErrCorrupt) || errors.Is(err, fetch.ErrNotStored)
}

// CancelWarming stops the warming, if there is one, and waits for that.
func (s *Shard) CancelWarming() {
	if w := s.latestWarming(); w != nil {
		w.cancel()
		<-w.done
	}
}

// AwaitWarming waits for the latest warming, and returns its error.
func (s *Shard) AwaitWarming(ctx context.Context) error {
	w := s.latestWarming()
	if w == nil {
		return nil
	}
	select {
	case <-w.done:
		return w.err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// A want is a block to bring back.
type want struct {
	file int32
	workingset.Block
}

func (s *Shard) warm(ctx context.Context, set *workingset.Manifest) error {
	if err := s.Table.AwaitReady(ctx); err != nil {
		return err
	}
	files := make([]*fetch.File, len(set.Files))
	var wants []want
	for i, f := range set.Files {
		files[i] = s.handle(f)
		if files[i] != nil {
			defer files[i].Close()
			wants = appendWants(wants, int32(i), f, set.BlockSize, s.Table.Space(tiers.Tier2).BlockSize)
		}
	}
	slices.SortStableFunc(wants, func(a, b want) int { return cmp.Compare(b.Rank(), a.Rank()) })
	var total int64
	for i, room := 0, s.room(); i < len(wants); i++ {
		size := int64(files[wants[i].file].Entry().BlockLen(int64(wants[i].Index)))
		room -= (size + 4095) &^ 4095
		if room < 0 {
			wants = wants[:i]
			break
		}
		total += size
	}
	s.counters.Recovery.TotalBytes.Store(total)

	var first error
	perWave := int(max(min(total/waves, maxWaveSize), maxRunSize) / s.Table.Space(tiers.Tier2).BlockSize)
	for wave := range slices.Chunk(wants, max(perWave, 1)) {
		err := s.warmWave(ctx, files, wave)
		if ctx.Err() != nil {
			return ctx.Err()
		}
		first = cmp.Or(first, err)
		if err != nil && !ofOneFile(err) {
			break
		}
	}
	s.counters.Recovery.FailedBytes.Store(total - s.counters.Recovery.DoneBytes.Load())
	return first
}

// handle opens the version of the file that f names, if that is current and to be cached.
func (s *Shard) handle(f workingset.File) *fetch.File {
	e := s.open(f.Key)
	if e == nil {
		return nil
	}
	defer e.Close()
	if len(f.Blocks) == 0 || !e.Object().SameVersion(f.Object) || !s.Admission.Cacheable(s.origin.Name(), e.Object()) {
		return nil
	}
	h, _ := s.origin.OpenKnown(e, meter.Of(e.Owner()), fetch.Query)
	return h
}

// appendWants adds f's blocks, which are of size theirs, as blocks of size ours.
func appendWants(wants []want, file int32, f workingset.File, theirs, ours int64) []want {
	for _, b := range f.Blocks {
		from := int64(b.Index) * theirs
		for i := from / ours; i*ours < min(from+theirs, f.Size); i++ {
			w := want{file, b}
			w.Index = uint32(i)
			last := len(wants) - 1
			if last < 0 || wants[last].file != file || wants[last].Index != w.Index {
				wants = append(wants, w)
			} else if w.Rank() > wants[last].Rank() {
				wants[last] = w
			}
		}
	}
	return wants
}

// room returns how much of tier2 the working set may take: up to the low mark,
// less what other shards keep there or have in tier1.
func (s *Shard) room() int64 {
	room := s.Admission.Config().Tier2.Low.Of(s.Table.Space(tiers.Tier2).Capacity)
	othersInMemory := s.Table.Space(tiers.Tier1).Used - s.counters.Tier1.UsedBytes.Load()
	othersKept := s.Lifecycle.KeptBytes() - s.counters.Tier2.PinnedBytes.Load()
	if s.Admission.Config().Tier2.Mirror {
		othersKept = 0 // the mirror fetches all that fits anyway
	}
	return room - othersInMemory - othersKept
}

func (s *Shard) warmWave(ctx context.Context, files []*fetch.File, wave []want) error {
	inOrder := slices.SortedFunc(slices.Values(wave), func(a, b want) int {
		return cmp.Or(cmp.Compare(a.file, b.file), cmp.Compare(a.Index, b.Index))
	})
	var g errgroup.Group
	g.SetLimit(parallel)
	for len(inOrder) > 0 && ctx.Err() == nil {
		n := 1
		for n < len(inOrder) && int64(n)*s.Table.Space(tiers.Tier2).BlockSize < maxRunSize &&
			inOrder[n].file == inOrder[0].file && inOrder[n].Index == inOrder[0].Index+uint32(n) {
			n++
		}
		run := inOrder[:n]
		inOrder = inOrder[n:]
		g.Go(func() error { return s.warmRun(ctx, files[run[0].file], run) })
	}
	err := g.Wait()
	for _, w := range wave {
		if w.InMemory && ctx.Err() == nil {
			s.Lifecycle.Raise(files[w.file].Entry(), int64(w.Index))
		}
	}
	return err
}

// warmRun fetches adjacent blocks of one file, waiting for as long as admission says to.
func (s *Shard) warmRun(ctx context.Context, h *fetch.File, run []want) error {
	e, from := h.Entry(), int64(run[0].Index)
	var size int64
	for _, w := range run {
		size += int64(e.BlockLen(int64(w.Index)))
	}
	uses := func(i int64) uint8 { return run[i-from].Uses }
	for {
		err := h.Warm(ctx, from, from+int64(len(run)), uses)
		if err == nil {
			s.counters.Recovery.DoneBytes.Add(size)
			return nil
		}
		if !errors.Is(err, admission.ErrPaused) && !errors.Is(err, admission.ErrReadBlocked) {
			return fmt.Errorf("%v: %w", e.Name(), err)
		}
		if err := retry.Sleep(ctx, time.Second); err != nil {
			return err
		}
	}
}
