// Package keeper keeps the index in step with the entry table: it puts the
// table back at a start, and saves its changes from then on.
package keeper

import (
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tiercache/tiercache/internal/iox"
	"github.com/tiercache/tiercache/lifecycle"
	"github.com/tiercache/tiercache/tiers"
	"github.com/tiercache/tiercache/workingset"
)

const (
	// saveEvery is the warmth that a crash can lose. Each save costs an fsync.
	saveEvery = 500 * time.Millisecond
	// syncPatience is how long a caller waits for the index's disk.
	syncPatience = 5 * time.Second
)

// Options configures a [Keeper].
type Options struct {
	Index     *workingset.Index
	Table     *tiers.Table
	Lifecycle *lifecycle.Manager
	// Source says what an origin's name stands for, and Owner is as for [tiers.Table.Restore].
	Source func(origin string) uint32
	Owner  func(shard tiers.Name, source uint32) (charge tiers.Account, inUse, ok bool)
	// Cleared, which may be nil, is called when the index is about to be written anew.
	Cleared func()
	// Room and Crashed are those of the index's summary.
	Room    int64
	Crashed bool
	Logger  *slog.Logger
}

// A Keeper joins one table to its index. Readers never wait for its writes.
type Keeper struct {
	Options
	loader loader

	ctx                 context.Context // of the start
	stop                context.CancelFunc
	workers             sync.WaitGroup
	wake, warm, closing chan struct{}

	mu struct {
		sync.Mutex
		// edits are for the next save, which closes saved when it has them on disk.
		edits []func(*workingset.Batch)
		saved *outcome
		// overdue is set while the index lacks a change that was acknowledged.
		overdue *outcome
	}
	// failed is set while the index lacks something that it will not get otherwise.
	failed       atomic.Bool
	overdueReads iox.Overdue // of records

	// Used by the saves alone.
	rebuilt   time.Time
	savedRoom int64
}

type outcome struct {
	done chan struct{}
	err  error
}

// New returns a Keeper that does nothing yet but answer [Keeper.Load].
func New(opts Options) *Keeper {
	k := &Keeper{Options: opts, wake: make(chan struct{}, 1), warm: make(chan struct{}), closing: make(chan struct{})}
	k.ctx, k.stop = context.WithCancel(context.Background())
	k.loader.early = map[tiers.Name]chan struct{}{}
	k.mu.saved = &outcome{done: make(chan struct{})}
	if opts.Crashed {
		opts.Table.Crashed()
	}
	return k
}

// Start restores the table in the background, and begins to save.
func (k *Keeper) Start() {
	k.Edit(func(b *workingset.Batch) { b.Started = true })
	k.workers.Go(k.warmStart)
	k.workers.Go(func() {
		// Not before the index says that more may be taken: this run may crash, too.
		if k.Room > 0 && k.Index.Writable() {
			k.Save()
			if !k.failed.Load() {
				k.Table.Expect(k.Room)
			}
		}
		ticker := time.NewTicker(saveEvery)
		defer ticker.Stop()
		for {
			select {
			case <-ticker.C:
			case <-k.wake:
			case <-k.closing:
				return
			}
			k.Save()
		}
	})
}

// StopLoading cuts the start short.
func (k *Keeper) StopLoading() { k.stop() }

// AwaitWarm waits until the table is restored, and tier1 refilled.
func (k *Keeper) AwaitWarm(ctx context.Context) error {
	select {
	case <-k.warm:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// Close saves for the last time. The table must be idle.
func (k *Keeper) Close() {
	k.stop()
	close(k.closing)
	stuck := time.AfterFunc(syncPatience, k.Index.Abandon)
	defer stuck.Stop()
	k.workers.Wait()
	k.Lifecycle.Tick()
	// A start that was cut short leaves its cleaning up to the next.
	if k.Table.AwaitReady(context.Background()) == nil {
		k.Edit(func(b *workingset.Batch) { b.Stopped, b.Room = true, k.Table.Space(tiers.Tier2).Used })
	}
	k.Save()
}

// Edit adds a change to the next save.
func (k *Keeper) Edit(edit func(*workingset.Batch)) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.mu.edits = append(k.mu.edits, edit)
}

// Sync returns once every change so far is on disk. If the disk does not take
// them in time, it sees to it that the index is not used without them, and
// returns an error.
func (k *Keeper) Sync() error { return k.SyncWithin(context.Background(), syncPatience) }

// SyncWithin is Sync for a caller that can wait for a busy disk. If ctx ends first, the changes are saved later.
func (k *Keeper) SyncWithin(ctx context.Context, limit time.Duration) error {
	k.mu.Lock()
	next := k.mu.saved
	k.mu.Unlock()
	select {
	case k.wake <- struct{}{}:
	default:
	}
	patience := time.NewTimer(limit)
	if k.Index.ReadOnly() {
		patience.Reset(time.Second) // enough for the save to look for room
	}
	defer patience.Stop()
	select {
	case <-next.done:
		return next.err
	case <-k.closing:
		return fs.ErrClosed
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-patience.C:
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	k.mu.overdue = k.mu.saved
	k.Index.SetTrusted(false)
	return errors.New("the index's disk is not taking writes")
}

// Save writes what has changed, unless the index has yet to find room after a start on a full disk. Calls must not overlap.
func (k *Keeper) Save() {
	if !k.Index.Writable() {
		return
	} else if k.Index.CanMoveToDisk() {
		k.failed.Store(true)
	}
	k.mu.Lock()
	result := k.mu.saved
	k.mu.saved = &outcome{done: make(chan struct{})}
	k.mu.Unlock()
	defer close(result.done)

	result.err = k.write(false)
	if (result.err != nil && !errors.Is(result.err, workingset.ErrAbandoned)) || k.failed.Load() {
		result.err = k.rebuild(result.err)
	}
	if result.err == nil {
		k.Table.Saved()
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.mu.overdue == result && result.err == nil {
		k.Index.SetTrusted(true)
	}
}

// rebuild writes the whole table to a new index. Commits are lost with the old
// one, but the origin has them.
func (k *Keeper) rebuild(cause error) error {
	k.failed.Store(true)
	k.Index.SetTrusted(false)
	if cause == nil {
		cause = workingset.ErrDamaged
	}
	if !k.Table.Ready() || k.ctx.Err() != nil || time.Since(k.rebuilt) < time.Minute {
		return cause
	}
	k.rebuilt = time.Now()
	err := k.Index.Reset()
	if err == nil {
		if k.Cleared != nil {
			k.Cleared()
		}
		k.Edit(func(b *workingset.Batch) {
			b.Started = true
			for _, name := range k.Lifecycle.Pins() {
				b.Pins[name] = true
			}
		})
		err = k.write(true)
	}
	k.failed.Store(err != nil)
	if err != nil {
		k.Logger.Error("cannot save the index; until that works, the next start will be cold", "error", err)
	} else {
		k.Logger.Warn("the index was damaged or had no room, and has been written anew", "error", cause)
	}
	return err
}

func (k *Keeper) write(all bool) error {
	b := &workingset.Batch{Files: k.Table.Changes(all, k.Source), Pins: map[tiers.Name]bool{}, Doubts: map[tiers.Name]workingset.ID{}}
	// Until the table is whole, there may be as much as the last run left. If that is not known, nothing is stored.
	room := k.Table.Space(tiers.Tier2).Capacity
	if k.Table.Ready() {
		room = max(room, k.Table.Space(tiers.Tier2).Used)
	} else {
		room = max(room, k.Room)
		if k.Room == 0 {
			room = 0
		}
	}
	if all || room != k.savedRoom {
		b.Room, k.savedRoom = room, room
	}
	k.mu.Lock()
	edits := k.mu.edits
	k.mu.edits = nil
	k.mu.Unlock()
	for _, edit := range edits {
		edit(b)
	}
	return k.Index.Apply(b)
}
