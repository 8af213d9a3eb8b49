// Package fetch reads the blocks of a given version, from the table or from the origin. It knows
// nothing of which version is current. One read goes down through its files in this order:
//
//	read.go      tries tier1 and tier2, and joins or starts flights for the rest
//	flight.go    one shared buffer for each block on its way in
//	download.go  fills flights from the origin
//	queue.go     writes finished flights to tier2
//
// copy.go, ranges.go, view.go with copies.go, and load.go are the other ways to read, and passthrough.go is
// what each falls back on. ahead.go, history.go and footer.go fetch what package readahead wants, within one budget.
// source.go and file.go make handles, and peers.go is this package's part in a fleet.
// verify.go and damage.go check and heal whole files.
package fetch

import (
	"container/list"
	"context"
	"io/fs"
	"log/slog"
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/tiercache/tiercache/admission"
	"github.com/tiercache/tiercache/tiers"
)

// A Fetcher brings blocks from the origins into one table.
//
// Downloads belong to the Fetcher and not to the reader that began them, so no
// reader's cancellation touches another.
type Fetcher struct {
	table      *tiers.Table
	blockSize  int64
	admission  *admission.Controller
	budget     *admission.Budget
	predict    Predict // may be nil
	log        *slog.Logger
	buffers    sync.Pool // of *[]byte, each one block long
	histories  histories
	copies     copies
	borrowings borrowings
	// footerLoads holds a token for each Parquet footer that is being read.
	footerLoads chan struct{}
	// prefetching is the size of the guesses that are in flight.
	prefetching atomic.Int64

	ctx    context.Context // ends with the cause fs.ErrClosed
	cancel context.CancelCauseFunc
	// requests counts downloads. It is added to under mu, and
	// only until closed is set.
	requests sync.WaitGroup
	writers  sync.WaitGroup

	// mu may be held while the table's lock is taken, never across I/O.
	mu struct {
		sync.Mutex
		closed  bool
		flights map[blockKey]*flight
		// pending counts the flights that have not landed, and the footers that are being read.
		pending int
		// The write queue. Blocks that were read ahead go first, since no
		// reader needs them in memory.
		prefetched, demanded list.List
		queued               sync.Cond
		// lingering holds flights that could not be stored, oldest first.
		lingering list.List
		// changed, if not nil, is closed when anything that await looks at changes.
		changed   chan struct{}
		verifying map[*tiers.Entry]bool
	}
}

// Predict is told of a read that missed, and may call fetch with ranges of the
// same file that will be wanted soon.
type Predict func(e *tiers.Entry, off, n int64, fetch func(off, n int64))

// New returns a Fetcher. predict may be nil.
func New(table *tiers.Table, control *admission.Controller, predict Predict, log *slog.Logger) *Fetcher {
	f := &Fetcher{
		table: table, blockSize: table.Space(tiers.Tier2).BlockSize, admission: control, budget: &control.Buffer, predict: predict, log: log,
	}
	f.buffers.New = func() any { return new(make([]byte, f.blockSize)) }
	f.histories.init()
	f.copies.all = map[copyKey]*sharedCopy{}
	f.footerLoads = make(chan struct{}, maxFooterLoads)
	f.ctx, f.cancel = context.WithCancelCause(context.Background())
	f.mu.flights = map[blockKey]*flight{}
	f.mu.verifying = map[*tiers.Entry]bool{}
	f.mu.queued.L = &f.mu
	for range min(max(runtime.GOMAXPROCS(0), 2), 8) {
		f.writers.Go(f.writeLoop)
	}
	return f
}

// Stop breaks off the downloads.
func (f *Fetcher) Stop() {
	f.mu.Lock()
	f.mu.closed = true
	f.mu.queued.Broadcast()
	f.changedLocked()
	f.mu.Unlock()
	f.cancel(fs.ErrClosed)
}

// Close stops the downloads, and stores the blocks that had arrived whole.
func (f *Fetcher) Close() {
	f.Stop()
	f.requests.Wait()
	f.writers.Wait()
	f.dropLingering(func(*flight) bool { return true })
}

// Wait returns once no block is being downloaded or written.
func (f *Fetcher) Wait(ctx context.Context) error {
	return f.await(ctx, func() bool { return f.mu.pending == 0 })
}

// await waits until done, which runs under mu, reports true.
func (f *Fetcher) await(ctx context.Context, done func() bool) error {
	for {
		f.mu.Lock()
		if done() {
			f.mu.Unlock()
			return nil
		}
		if f.mu.changed == nil {
			f.mu.changed = make(chan struct{})
		}
		changed := f.mu.changed
		f.mu.Unlock()
		select {
		case <-changed:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

func (f *Fetcher) changedLocked() {
	if f.mu.changed != nil {
		close(f.mu.changed)
		f.mu.changed = nil
	}
}
