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
	waves = 8
	// maxWaveSize keeps the order by heat fine-grained in a large set. maxRunSize bounds one request.
	maxWaveSize = 256 << 20
	maxRunSize  = 4 << 20
)

// A warming is the background part of one recovery.
type warming struct {
	cancel context.CancelFunc
	done   chan struct{}
	err    error // set before done is closed
	// owed has the files to warm, sorted, with blocks of this node's size. Shard.mu guards it. It is nil once all has been tried.
	owed []workingset.File
}

// startWarming brings back the blocks of set. Of the settled files, it fetches only what the last warming still owed.
func (s *Shard) startWarming(set *workingset.Manifest, settled []workingset.File) {
	s.CancelWarming()
	var files []workingset.File
	owed := s.owed()
	for _, f := range set.Files {
		if has(settled, f.Object) {
			f.Blocks = blocksIn(owed, f.Object)
		} else {
			f.Blocks = resized(f, set.BlockSize, s.Table.Space(tiers.Tier2).BlockSize)
		}
		if len(f.Blocks) > 0 {
			files = append(files, f)
		}
	}
	ctx, cancel := context.WithCancel(context.Background())
	w := &warming{cancel: cancel, done: make(chan struct{}), owed: files}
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
		w.err = s.warm(ctx, files)
		if w.err == nil || ofOneFile(w.err) {
			s.mu.Lock()
			w.owed = nil
			s.mu.Unlock()
		}
		if w.err != nil && ctx.Err() == nil && !errors.Is(w.err, fs.ErrClosed) {
			s.Logger.Warn("part of the working set was not recovered", "shard", s.name().String(), "error", w.err)
		}
	}()
}

// owed returns the working set that is on its way back, or whose warming was cut short.
func (s *Shard) owed() []workingset.File {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.mu.warming == nil {
		return nil
	}
	return s.mu.warming.owed
}

// blocksIn returns those that files, which are sorted, have for version.
func blocksIn(files []workingset.File, version remote.Object) []workingset.Block {
	if f, ok := workingset.FindFile(files, version.Key); ok && f.SameVersion(version) {
		return f.Blocks
	}
	return nil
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

func (s *Shard) warm(ctx context.Context, set []workingset.File) error {
	if err := s.Table.AwaitReady(ctx); err != nil {
		return err
	}
	files := make([]*fetch.File, len(set))
	var wants []want
	for i, f := range set {
		files[i] = s.handle(f)
		if files[i] != nil {
			defer files[i].Close()
			for _, b := range f.Blocks {
				wants = append(wants, want{int32(i), b})
			}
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
	if !e.Object().SameVersion(f.Object) || !s.Admission.Cacheable(s.origin.Name(), e.Object()) {
		return nil
	}
	h, _ := s.origin.OpenKnown(e, meter.Of(e.Owner()), fetch.Query)
	return h
}

// resized returns f's blocks, which are of size theirs, as blocks of size ours.
func resized(f workingset.File, theirs, ours int64) (blocks []workingset.Block) {
	for _, b := range f.Blocks {
		from := int64(b.Index) * theirs
		for i := from / ours; i*ours < min(from+theirs, f.Size); i++ {
			b.Index = uint32(i)
			last := len(blocks) - 1
			if last < 0 || blocks[last].Index != b.Index {
				blocks = append(blocks, b)
			} else if b.Rank() > blocks[last].Rank() {
				blocks[last] = b
			}
		}
	}
	return blocks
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
