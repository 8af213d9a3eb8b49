package origin

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
)

// At most maxIdleWholes are kept with no user, for idleWholeFor. Each holds a connection and a block.
const (
	maxIdleWholes = 64
	idleWholeFor  = 10 * time.Second
)

// A whole keeps a reply with all of a file open, so that every transfer of that file takes its
// blocks from it in turn. It is for an origin that ignores Range or gets it wrong, and for
// a file that has no mark of its version. Blocks that go by unasked are offered to the cache.
//
// A transfer that needs a block that has gone by starts the reply anew. For a file with no mark,
// each block is checked against its checksums, or gives them, before anyone has it. The blocks
// that have some are the first of the file, so all that was ever read of it is part of the latest reply.
type whole struct {
	key  wholeKey
	turn chan struct{} // holds a token while a transfer has the last group of fields
	// holder is the priority of the last to have the turn. Once a reader has wanted the turn, all are hurried.
	holder atomic.Pointer[Priority]
	wanted atomic.Bool

	// Guarded by Pool.mu.
	users int
	left  time.Time // by the last user

	reply *Reply // nil if none is open
	next  int64  // the block that reply gives next
	last  []byte // the block before that, or nil
	fresh bool   // reply has gone beyond the blocks that have checksums
	// unique is set if no other reply may have the bytes of last, which is then kept after reply has ended.
	unique bool
}

// A wholeKey is a cached file's entry, or else the File itself.
type wholeKey struct {
	entry    *tiers.Entry
	uncached *File
}

// joinWhole returns the file's whole, or nil if it has none and create is false. The caller must leave it.
func (f *File) joinWhole(create bool) *whole {
	p, key := f.Origin.pool, wholeKey{entry: f.Entry}
	if f.Entry == nil {
		key.uncached = f
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	w := p.mu.wholes[key]
	if w == nil && create {
		w = &whole{key: key, turn: make(chan struct{}, 1)}
		p.mu.wholes[key] = w
	}
	if w != nil {
		w.users++
	}
	return w
}

// Adopt takes over r, the reply to a look-up that found f's version. It returns r if that can
// be the first reply of a transfer from offset off. Otherwise it keeps r for all transfers, or closes it.
func (f *File) Adopt(r *Reply, off int64) *Reply {
	hasAll := r.next == 0 && r.end == r.Version.Size
	switch {
	case r.next > off || r.next == r.end || (f.OneReply && !hasAll):
		r.Close()
	case f.OneReply || (r.whole && r.end > f.Origin.pool.blockSize):
		f.share(r)
	default:
		return r
	}
	return nil
}

// share keeps r, which has all of the file, for its transfers. If they have a reply already, it closes r.
func (f *File) share(r *Reply) {
	r.park()
	w := f.joinWhole(true)
	defer f.Origin.pool.leaveWhole(w)
	select {
	case w.turn <- struct{}{}:
		if w.reply == nil && w.last == nil {
			w.begin(r, f.OneReply)
			r = nil
		}
		<-w.turn
	default:
	}
	r.Close()
}

func (w *whole) begin(r *Reply, unique bool) {
	w.reply, w.next, w.last, w.fresh, w.unique = r, 0, nil, false, unique
}

func (w *whole) hangUp() {
	w.reply.Close()
	w.reply = nil
}

func (p *Pool) leaveWhole(w *whole) {
	p.mu.Lock()
	w.users, w.left = w.users-1, time.Now()
	var over *whole
	if w.users == 0 && (p.ctx.Err() != nil || (w.reply == nil && (!w.unique || w.last == nil))) {
		over = w
	} else if w.users == 0 {
		over = p.surplusLocked()
	}
	if over != nil {
		delete(p.mu.wholes, over.key)
	}
	p.mu.Unlock()
	if over != nil {
		over.hangUp()
	}
}

// surplusLocked returns the whole that has been idle longest, if too many are.
func (p *Pool) surplusLocked() *whole {
	idle := slices.DeleteFunc(slices.Collect(maps.Values(p.mu.wholes)), func(w *whole) bool { return w.users > 0 })
	if len(idle) <= maxIdleWholes {
		return nil
	}
	return slices.MinFunc(idle, func(a, b *whole) int { return a.left.Compare(b.left) })
}

// Sweep closes the replies that nobody has come for. Call it about once a second.
func (p *Pool) Sweep() { p.dropWholes(idleWholeFor) }

func (p *Pool) dropWholes(idle time.Duration) {
	var over []*whole
	p.mu.Lock()
	for key, w := range p.mu.wholes {
		if w.users == 0 && time.Since(w.left) >= idle {
			over = append(over, w)
			delete(p.mu.wholes, key)
		}
	}
	p.mu.Unlock()
	for _, w := range over {
		w.hangUp()
	}
}

// takeTurns is one attempt through w.
func (t *transfer) takeTurns(w *whole) error {
	for {
		if err := t.awaitTurn(w); err != nil {
			return err
		}
		wait, err := t.takeTurn(w)
		if wait == nil {
			return err
		}
		// Passing a block that another transfer is coming for would make that one start anew.
		began := time.Now()
		wait(t.ctx, t.priority.IsUrgent())
		t.backoff.Exclude(time.Since(began))
	}
}

func (t *transfer) awaitTurn(w *whole) error {
	if t.priority.IsUrgent() {
		w.wanted.Store(true)
		if holder := w.holder.Load(); holder != nil {
			t.Origin.Hurry(holder)
		}
	}
	began := time.Now()
	select {
	case w.turn <- struct{}{}:
	case <-t.ctx.Done():
		return context.Cause(t.ctx)
	}
	t.backoff.Exclude(time.Since(began))
	w.holder.Store(t.priority)
	if w.wanted.Load() {
		t.Origin.Hurry(t.priority)
	}
	return nil
}

// takeTurn feeds the sink and ends the turn. It stops early, and returns a wait, if another transfer has to go first.
func (t *transfer) takeTurn(w *whole) (wait func(context.Context, bool), err error) {
	endTurn := sync.OnceFunc(func() {
		if w.reply != nil {
			w.reply.park()
		}
		<-w.turn
	})
	defer endTurn()
	for t.sink.Offset() < t.end && err == nil && wait == nil {
		block := t.sink.Offset() / t.Origin.pool.blockSize
		switch {
		case w.last != nil && w.next == block+1:
			err = t.pour(w.last, block)
			if errors.Is(err, tiers.ErrCorrupt) {
				w.last = nil
			}
		case w.reply != nil && w.next <= block:
			wait, err = t.step(w, block)
		case t.Entry == nil && t.OneReply && t.sink.Offset() > 0:
			err = fmt.Errorf("%w, for all that can be told: its reply broke off, and it has no mark of its version", remote.ErrChanged)
		case !t.expectsWhole(): // the origin has sent a range meanwhile
			endTurn()
			return nil, t.takeRange()
		default:
			w.hangUp()
			r, err := t.request()
			if err != nil {
				return nil, err
			}
			if !r.whole {
				endTurn()
				return nil, t.drain(r)
			}
			w.begin(r, t.OneReply)
		}
	}
	return wait, err
}

// step moves w on by a block, toward the one that t needs.
func (t *transfer) step(w *whole, needed int64) (wait func(context.Context, bool), err error) {
	passing := w.next < needed && t.Cache != nil
	if passing {
		wait = t.Cache.Pending(w.next)
		if wait != nil {
			return wait, nil
		}
	}
	if err := t.enter(w.reply); err != nil {
		return nil, err
	}
	err = t.readBlock(w)
	if err != nil || w.reply.next == w.reply.end {
		w.hangUp()
	}
	if err == nil && passing {
		t.Cache.Keep(t.ctx, w.next-1, w.last)
	}
	return nil, err
}

// readBlock reads the next block of w into w.last, and checks it.
func (t *transfer) readBlock(w *whole) error {
	defer w.reply.endWith(t.ctx)()
	n := min(t.Origin.pool.blockSize, w.reply.end-w.reply.next)
	data := slices.Grow(w.last[:0], int(n))[:n]
	w.last = nil
	for at := 0; at < len(data); {
		n, err := t.receive(w.reply, data[at:])
		at += n
		if err != nil && at < len(data) {
			return err
		}
	}
	if t.Entry != nil && t.OneReply { // otherwise the sink checks its own
		if err := t.checkSameFile(w, data); err != nil {
			return err
		}
	}
	w.next, w.last = w.next+1, data
	t.reach(w.reply.next)
	return nil
}

var errOtherReply = fmt.Errorf("%w: it has no mark of its version, and this reply may not be the same as the last", remote.ErrChanged)

// checkSameFile compares data, the next block of w, with what earlier replies gave for it.
func (t *transfer) checkSameFile(w *whole, data []byte) error {
	if !w.fresh && !t.Entry.Known(w.next) {
		for i := w.next + 1; i*t.Origin.pool.blockSize < t.size; i++ {
			if t.Entry.Known(i) { // the checksums of the blocks before it have been forgotten
				return errOtherReply
			}
		}
		w.fresh = true
	}
	_, err := t.Entry.Record(w.next, data)
	if errors.Is(err, tiers.ErrCorrupt) {
		return errOtherReply
	}
	return err
}

// pour feeds the sink from data, which is all of that block.
func (t *transfer) pour(data []byte, block int64) error {
	start := block * t.Origin.pool.blockSize
	for t.sink.Offset() < min(t.end, start+int64(len(data))) {
		n := copy(t.sink.Space(), data[t.sink.Offset()-start:])
		if err := t.sink.Filled(n); err != nil {
			return err
		}
	}
	return nil
}
