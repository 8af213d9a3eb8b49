package tiers

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// headStart is how long stores wait for all saved files to be back, rather than
// evict from among the first of them. Most tables are whole by then.
const headStart = 500 * time.Millisecond

// start is the progress of putting the saved files back.
type start struct {
	began   time.Time
	loaded  atomic.Bool
	started atomic.Bool
	ready   chan struct{}
	unready bool // set before ready is closed

	expected chan struct{}
	// taken bounds the room that the disks held at the start, and restored is how much of that has been accounted for.
	taken, restored atomic.Int64
	// unheld is how much less the restored files hold than they are charged. That counts
	// only after a crash: otherwise taken is the sum of the charges.
	unheld  atomic.Int64
	crashed atomic.Bool

	mu      sync.Mutex
	found   Findings
	claimed []uint64 // the ids of the restored local files
}

func (s *start) init(loaded bool) {
	s.began, s.ready, s.expected = time.Now(), make(chan struct{}), make(chan struct{})
	s.loaded.Store(loaded)
}

func (s *start) unaccounted() int64 {
	rest := s.taken.Load()
	if rest == 0 {
		return 0
	} else if s.crashed.Load() {
		rest += s.unheld.Load()
	}
	return max(rest-s.restored.Load(), 0)
}

// claim says that the local file id is in the books.
func (s *start) claim(id uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.claimed = append(s.claimed, id)
}

func (s *start) takeClaimed() (sorted []uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	sorted, s.claimed = s.claimed, nil
	slices.Sort(sorted)
	return sorted
}

func (s *start) note(more Findings) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.found = Findings{s.found.Orphans + more.Orphans, s.found.StrayBytes + more.StrayBytes, append(s.found.Missing, more.Missing...)}
}

func (t *Table) load(name Name) {
	if !t.start.loaded.Load() {
		t.opts.Load(name)
	}
}

// Crashed says, before any [Table.Restore], that the last table's final changes may not have been saved.
func (t *Table) Crashed() { t.start.crashed.Store(true) }

// Expect lets blocks be stored while the saved files are still being restored.
// taken is no less than the room that the disks held at Open: the last table's
// [Space.Used] if its stop was clean, and else its capacity. Call it at most once.
func (t *Table) Expect(taken int64) {
	s := &t.start
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.started.Load() {
		s.taken.Store(max(taken-t.disks.Overhead(), 0))
		close(s.expected)
	}
}

// Start says that every saved file is back. It removes the local files that none
// has, returns how table and disks differed, and begins the table's upkeep. If it
// fails, nothing more is stored.
func (t *Table) Start(ctx context.Context) (Findings, error) {
	s := &t.start
	if s.started.Swap(true) {
		return Findings{}, fmt.Errorf("%w: the table has been started", fs.ErrInvalid)
	}
	defer close(s.ready)
	err := context.Cause(ctx)
	if err == nil {
		s.loaded.Store(true)
		err = t.removeOrphans(ctx)
	}
	s.unready = err != nil
	if err == nil && !t.opts.ReadOnly {
		t.upkeep.Go(t.sweep)
		t.upkeep.Go(t.keepClean)
		t.upkeep.Go(t.keepSummed)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if err == nil {
		s.taken.Store(0)
	}
	return s.found, err
}

// Ready reports whether [Table.Start] has succeeded.
func (t *Table) Ready() bool {
	select {
	case <-t.start.ready:
		return !t.start.unready
	default:
		return false
	}
}

// AwaitReady waits for [Table.Start]. If that has returned, ctx is not looked at.
func (t *Table) AwaitReady(ctx context.Context) error {
	s := &t.start
	select {
	case <-s.ready:
	default:
		select {
		case <-s.ready:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
	if s.unready {
		return fs.ErrClosed
	}
	return nil
}

var errReadOnly = errors.New("the table is read-only")

// awaitRoom returns once it is known how much room there is.
func (t *Table) awaitRoom() error {
	if t.opts.ReadOnly {
		return errReadOnly
	}
	s := &t.start
	select {
	case <-s.ready:
	case <-s.expected:
		if wait := headStart - time.Since(s.began); wait > 0 {
			select {
			case <-s.ready:
			case <-time.After(wait):
			}
		}
	}
	select {
	case <-s.ready:
		return t.AwaitReady(context.Background())
	default:
	}
	// The victims would be the files that happen to be back, and on a guess.
	if room := t.Space(Tier2); room.Used > room.Capacity+room.Capacity/100+room.BlockSize {
		return ErrNoRoom
	}
	return nil
}
