package fetch

import (
	"container/list"
	"context"
	"io/fs"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tiercache/tiercache/internal/engine/origin"
	"github.com/tiercache/tiercache/internal/engine/readahead"

	"github.com/tiercache/tiercache/admission"
	"github.com/tiercache/tiercache/tiers"
)

type blockKey struct {
	entry *tiers.Entry
	index int64
}

// A flight is one block between the origin and tier2. It is in Fetcher.flights
// from before its download begins until after the table has it, so whoever
// finds the block in neither place, under Fetcher.mu, is the one to fetch it.
//
// It lands when it has been stored, refused or has failed.
type flight struct {
	blockKey
	download *download
	uses     uint8
	// Set by the download before it first publishes.
	buffer *[]byte
	data   []byte // the part of buffer that the block fills

	unchecked error // why data, though it may be read, must not be stored

	borrowed bool // another node keeps the block, and so this one does not; set before it is queued

	untried bool // the download failed at an earlier block; set before that is published

	mu struct {
		sync.Mutex
		ready int // bytes of data that may be read; they never change again
		err   error
		need  int           // the least that a waiter needs
		wake  chan struct{} // nil if nobody waits
	}

	// readTo is how far readers have got, and stored whether the table has the
	// block. Each side sets its own and then looks at the other's, so one of
	// them always tells the table of a read.
	readTo atomic.Int32
	stored atomic.Bool
	// bypassed is set once it will not be stored, and reads are those that have not been counted as such.
	bypassed atomic.Bool
	reads    atomic.Int64

	// Guarded by Fetcher.mu.
	refs     int // tickets, and one for being in Fetcher.flights
	landed   bool
	refusal  error         // why it was not stored
	lingers  *list.Element // in Fetcher.lingering
	landedAt time.Time
}

// A ticket is a reference that keeps a flight's data in memory.
type ticket struct {
	*flight
	mine bool // the holder began the download
}

// A download is one run of adjacent flights, fetched by one request.
type download struct {
	file     *File
	arrival  tiers.Arrival
	refusal  error // why its blocks are not to be stored, if they are not
	keep     bool  // its blocks are stored even if another node owns them
	priority origin.Priority
	flights  []*flight
	reply    *origin.Reply // one that is under way already; may be nil
	// airborne counts the flights that have not landed. Together they hold one handle on the entry.
	airborne atomic.Int32
}

// A purpose says why blocks are fetched.
type purpose struct {
	arrival    tiers.Arrival           // no reader waits if Unread is set
	maxRequest int64                   // within the origin's own limit; more goes in parallel
	uses       func(block int64) uint8 // for each flight's Arrival.Uses; may be nil
	mustStore  bool                    // the blocks are of no use in the buffer
	keep       bool                    // they are to be on this node, whichever owns them
	needed     bool                    // they are no guess, though no reader waits in them
	// reply, which may be nil, has the first of them. launch takes it over.
	reply *origin.Reply
}

// isGuess reports whether the blocks must fit in [Fetcher.allowance].
func (p purpose) isGuess() bool { return p.arrival.Unread && p.arrival.Stream && !p.needed }

var prefetch = purpose{arrival: tiers.Arrival{Unread: true}, maxRequest: readahead.MaxRequest, mustStore: true}

func demand(streaming bool) purpose {
	return purpose{arrival: tiers.Arrival{Stream: streaming}, maxRequest: math.MaxInt64}
}

// launch starts downloads for those of blocks that are neither local nor in
// flight, as far as the buffer and the allowance go, and returns the first block that
// it did not get to. If held is not nil, it gets a ticket for every flight.
func (h *File) launch(blocks span, why purpose, decision admission.Decision, held map[int64]ticket) (next int64, err error) {
	f, e := h.f, h.entry
	var d *download
	maxRequest, shared := min(why.maxRequest, h.source.origin.MaxRequest()), h.source.origin.Shared()
	defer func() { why.reply.Close() }() // unless a download has taken it
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.mu.closed {
		return blocks.from, fs.ErrClosed
	}
	start := func() {
		if d != nil {
			f.requests.Go(d.run)
			d = nil
		}
	}
	defer start()
	for i := blocks.from; i < blocks.to; i++ {
		fl := f.mu.flights[blockKey{e, i}]
		if fl != nil && fl.lingers != nil && (why.keep || (why.mustStore && !fl.borrowed)) { // the refusal may no longer hold
			f.removeLocked(fl)
			fl = nil
		}
		mine := fl == nil && e.Where(i) == tiers.Tier3
		if !mine || (d != nil && int64(len(d.flights)+1)*f.blockSize > maxRequest) || (shared && h.beginsStripe(i)) {
			start()
		}
		if mine && d == nil {
			d = h.newDownloadLocked(i, why, decision.Refusal)
			if d == nil {
				return i, nil
			}
			if i == blocks.from {
				d.reply, why.reply = why.reply, nil
			}
		} else if mine && !d.addLocked(i, why) {
			return i, nil
		}
		fl = f.mu.flights[blockKey{e, i}]
		if _, has := held[i]; fl != nil && held != nil && !has {
			fl.refs++
			held[i] = ticket{fl, mine}
		}
	}
	return blocks.to, nil
}

// newDownloadLocked returns a download of block i. It returns nil if there is no room for that, or if h has been closed.
func (h *File) newDownloadLocked(i int64, why purpose, refusal error) *download {
	d := &download{file: h, arrival: why.arrival, refusal: refusal, keep: why.keep}
	d.arrival.Scan = h.scan
	if !d.addLocked(i, why) {
		return nil
	}
	if !why.arrival.Unread {
		h.hurry(&d.priority)
	}
	return d
}

// addLocked makes the flight of block i, if the buffer and the allowance have room for it.
func (d *download) addLocked(i int64, why purpose) bool {
	f, fl := d.file.f, &flight{blockKey: blockKey{d.file.entry, i}, download: d, refs: 1}
	overdrawn := why.isGuess() && f.ahead()+int64(fl.size()) > f.allowance()
	if overdrawn || !f.takeBufferLocked(why.arrival.Unread) {
		return false
	}
	if len(d.flights) == 0 && !fl.entry.Ref() {
		f.budget.Return(f.blockSize)
		return false
	}
	if why.uses != nil {
		fl.uses = why.uses(i)
	}
	d.flights = append(d.flights, fl)
	d.airborne.Add(1)
	f.mu.flights[fl.blockKey] = fl
	f.mu.pending++
	f.prefetching.Add(fl.aheadBytes())
	return true
}

// takeBufferLocked charges one block to the budget, at the expense of lingering ones.
func (f *Fetcher) takeBufferLocked(background bool) bool {
	for !f.budget.Take(f.blockSize, background) {
		oldest := f.mu.lingering.Front()
		if oldest == nil || (background && oldest.Value.(*flight).awaited()) {
			return false
		}
		f.removeLocked(oldest.Value.(*flight))
	}
	return true
}

// removeLocked takes fl, which has landed, out of sight.
func (f *Fetcher) removeLocked(fl *flight) {
	if fl.lingers != nil {
		f.mu.lingering.Remove(fl.lingers)
		fl.lingers = nil
	}
	if d := fl.download; d.arrival.Unread && fl.refusal != nil {
		if fl.readTo.Load() > 0 {
			d.file.counters.PrefetchUsedBytes.Add(int64(fl.size()))
		} else {
			d.file.counters.PrefetchWastedBytes.Add(int64(fl.size()))
		}
	}
	delete(f.mu.flights, fl.blockKey)
	f.unrefLocked(fl)
}

func (f *Fetcher) unref(fl *flight) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.unrefLocked(fl)
	if fl.lingers != nil && fl.spent() {
		f.removeLocked(fl)
	}
}

func (f *Fetcher) unrefLocked(fl *flight) {
	fl.refs--
	if fl.refs > 0 {
		return
	}
	if fl.buffer != nil {
		f.buffers.Put(fl.buffer)
	}
	f.budget.Return(f.blockSize)
	f.changedLocked()
}

func (fl *flight) size() int { return fl.entry.BlockLen(fl.index) }

// aheadBytes returns the flight's part of Fetcher.prefetching.
func (fl *flight) aheadBytes() int64 {
	if how := fl.download.arrival; how.Unread && how.Stream {
		return int64(fl.size())
	}
	return 0
}

// spent reports whether a reader has got to the end of the block.
func (fl *flight) spent() bool { return int(fl.readTo.Load()) == fl.size() }

// awaited reports whether a stream has yet to finish with the block.
func (fl *flight) awaited() bool { return fl.download.arrival.Stream && !fl.spent() }

// publish lets readers at the first n bytes, or fails those who need more.
func (fl *flight) publish(n int, err error) {
	fl.mu.Lock()
	defer fl.mu.Unlock()
	fl.mu.ready, fl.mu.err = max(fl.mu.ready, n), err
	if fl.mu.wake != nil && (n >= fl.mu.need || err != nil) {
		close(fl.mu.wake)
		fl.mu.wake = nil
	}
}

// filled reports whether fl needs nothing more of the origin.
func (fl *flight) filled() bool {
	fl.mu.Lock()
	defer fl.mu.Unlock()
	return fl.mu.ready == fl.size() || fl.mu.err != nil
}

// wait returns once the first n bytes of fl.data may be read.
func (fl *flight) wait(ctx context.Context, n int) (waited bool, err error) {
	for ; ; waited = true {
		fl.mu.Lock()
		if fl.mu.ready >= n {
			fl.mu.Unlock()
			return waited, nil
		}
		if err := fl.mu.err; err != nil {
			fl.mu.Unlock()
			return waited, err
		}
		if fl.mu.wake == nil {
			fl.mu.wake, fl.mu.need = make(chan struct{}), n
		}
		fl.mu.need = min(fl.mu.need, n)
		wake := fl.mu.wake
		fl.mu.Unlock()
		select {
		case <-wake:
		case <-ctx.Done():
			return true, context.Cause(ctx)
		}
	}
}

// noteRead records that a reader got to offset end of the block.
func (fl *flight) noteRead(end int) {
	for {
		old := fl.readTo.Load()
		if int(old) >= end || fl.readTo.CompareAndSwap(old, int32(end)) {
			break
		}
	}
	if fl.stored.Load() {
		fl.entry.Touch(fl.index, end)
	}
}

func (f *Fetcher) inFlight(e *tiers.Entry, block int64) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.mu.flights[blockKey{e, block}] != nil
}
