package fetch

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
)

// maxPasses bounds those that are kept with no user. Each holds a connection and a block.
const maxPasses = 64

// A pass is one reply with all of a file, from which every transfer of that file takes
// its blocks in turn. It is for an origin that ignores Range or gets it wrong, and for
// a file that has no mark of its version. Blocks that it comes by unasked are cached.
//
// A transfer that needs a block behind it starts it anew. Each block is checked against
// its checksums, or gives them, before anyone has it. The blocks that have some are the
// first of the file, so all that was ever read of it is part of the latest reply.
type pass struct {
	key  passKey
	turn chan struct{} // holds a token while a transfer has the last group of fields
	// holder is the priority of the last to have the turn. Once a reader has wanted it, all are hurried.
	holder atomic.Pointer[priority]
	wanted atomic.Bool

	// Guarded by Fetcher.mu.
	users int
	left  time.Time // by the last

	body  *body  // nil if there is no reply under way
	next  int64  // the block that body gives next
	last  []byte // the block before that, or nil
	fresh bool   // body has gone beyond the blocks that have checksums
	// unique is set if no other reply may have the bytes of last, which so outlasts body.
	unique bool
	// ranged is set once the origin has answered a range as it should, which ends the need for a pass.
	ranged bool
}

type passKey struct {
	entry    *tiers.Entry
	detached *remote.Object
}

// errWhole and errRanged ask for the next attempt at once, with a pass and without.
var (
	errWhole  = errors.New("origin sent the whole file for a range")
	errRanged = errors.New("origin sends ranges")
)

// oneReply reports whether ranges of the file must not be joined.
func (h *File) oneReply() bool {
	obj := h.object()
	return obj.Volatile && !h.vouched && h.origin.Revalidate(obj.Key) != policies.Never
}

// joinPass returns the file's pass, or nil if it has none and needed is false. The caller must leave it.
func (h *File) joinPass(needed bool) *pass {
	f, key := h.f, passKey{h.entry, h.detached}
	f.mu.Lock()
	defer f.mu.Unlock()
	p := f.mu.passes[key]
	if p == nil && needed {
		p = &pass{key: key, turn: make(chan struct{}, 1)}
		f.mu.passes[key] = p
	}
	if p != nil {
		p.users++
	}
	return p
}

// beginPass makes b, which has all of the file, its pass, unless one is under way.
func (h *File) beginPass(b *body) {
	p := h.joinPass(true)
	defer h.f.leavePass(p)
	select {
	case p.turn <- struct{}{}:
		if p.body == nil && p.last == nil {
			b.whole, p.body, p.next, p.fresh, p.unique = true, b, 0, false, h.oneReply()
			b = nil
		}
		<-p.turn
	default:
	}
	if b != nil {
		b.close()
	}
}

func (f *Fetcher) leavePass(p *pass) {
	f.mu.Lock()
	p.users, p.left = p.users-1, time.Now()
	var over *pass
	if p.users == 0 && (f.mu.closed || (p.body == nil && (!p.unique || p.last == nil))) {
		over = p
	} else if p.users == 0 {
		over = f.surplusPassLocked()
	}
	if over != nil {
		delete(f.mu.passes, over.key)
	}
	if f.mu.Unlock(); over != nil {
		over.hangUp()
	}
}

// surplusPassLocked returns the one that has been idle longest, if too many are.
func (f *Fetcher) surplusPassLocked() *pass {
	idle := slices.DeleteFunc(slices.Collect(maps.Values(f.mu.passes)), func(p *pass) bool { return p.users > 0 })
	if len(idle) <= maxPasses {
		return nil
	}
	return slices.MinFunc(idle, func(a, b *pass) int { return a.left.Compare(b.left) })
}

// dropPasses ends those that have had no user for idle.
func (f *Fetcher) dropPasses(idle time.Duration) {
	var over []*pass
	f.mu.Lock()
	for key, p := range f.mu.passes {
		if p.users == 0 && time.Since(p.left) >= idle {
			over = append(over, p)
			delete(f.mu.passes, key)
		}
	}
	f.mu.Unlock()
	for _, p := range over {
		p.hangUp()
	}
}

func (p *pass) hangUp() {
	if p.body != nil {
		p.body.close()
	}
	p.body = nil
}

// viaPass is one attempt through p. It begins with a range, unless whole forbids that.
func (t *transfer) viaPass(p *pass, whole bool) error {
	for {
		if err := t.awaitTurn(p); err != nil {
			return err
		}
		var ahead *flight
		endTurn := sync.OnceFunc(func() { <-p.turn })
		err := t.inSlot(func() (err error) {
			ahead, err = t.takeTurn(p, whole, endTurn)
			return err
		})
		if endTurn(); ahead == nil {
			return err
		}
		// Passing a block that another transfer is coming for would make that start anew.
		if t.pri.isUrgent() {
			t.origin.gate.hurry(&ahead.download.priority)
		}
		began := time.Now()
		_, _ = ahead.wait(t.ctx, ahead.size())
		t.backoff.Exclude(time.Since(began))
		t.f.unref(ahead)
	}
}

func (t *transfer) awaitTurn(p *pass) error {
	if t.pri.isUrgent() {
		p.wanted.Store(true)
		if holder := p.holder.Load(); holder != nil {
			t.origin.gate.hurry(holder)
		}
	}
	began := time.Now()
	select {
	case p.turn <- struct{}{}:
	case <-t.ctx.Done():
		return context.Cause(t.ctx)
	}
	t.backoff.Exclude(time.Since(began))
	if p.holder.Store(t.pri); p.wanted.Load() {
		t.origin.gate.hurry(t.pri)
	}
	return nil
}

// takeTurn feeds the sink, or returns a flight that has to be filled first, with a reference on it.
func (t *transfer) takeTurn(p *pass, whole bool, endTurn func()) (ahead *flight, err error) {
	if p.ranged, t.sentWhole = p.ranged && !t.sentWhole, false; p.ranged && !whole {
		return nil, errRanged
	}
	for blockSize := t.f.blockSize; t.sink.offset() < t.end && err == nil; {
		i := t.sink.offset() / blockSize
		switch {
		case p.last != nil && p.next == i+1:
			if err = t.pour(p.last, i); errors.Is(err, tiers.ErrCorrupt) {
				p.last = nil
			}
		case p.body == nil || p.next > i:
			p.hangUp()
			var b *body
			if b, err = t.begin(whole); err != nil {
				return nil, err
			} else if !b.whole {
				p.ranged = true
				endTurn()
				defer t.lend(b)()
				return nil, t.drain(b)
			}
			p.body, p.next, p.last, p.fresh, p.unique = b, 0, nil, false, t.oneReply()
		default:
			if ahead = t.awaited(p.next, i); ahead != nil {
				return ahead, nil
			}
			if err = t.advance(p); err != nil || p.next*blockSize >= t.size() {
				p.hangUp()
			}
			if err == nil && p.next <= i {
				t.keep(p.next-1, p.last)
			}
		}
	}
	return nil, err
}

// begin makes a request whose reply can outlive the transfer.
func (t *transfer) begin(whole bool) (*body, error) {
	if t.entry == nil && t.sink.offset() > 0 && t.oneReply() {
		return nil, fmt.Errorf("%w, for all that can be told: its reply broke off, and it has no mark of its version", remote.ErrChanged)
	}
	asked := span{0, t.size()}
	if !whole {
		asked = t.ask()
	}
	b := t.origin.newBody(t.f.ctx)
	b.keepWhole = true
	defer t.lend(b)()
	return b, t.request(b, asked)
}

// lend has b end with the transfer's context, until its result is called.
func (t *transfer) lend(b *body) (stop func() bool) {
	return context.AfterFunc(t.ctx, func() { b.cancel(context.Cause(t.ctx)) })
}

// advance reads the next block of p into p.last, and checks it.
func (t *transfer) advance(p *pass) error {
	defer t.lend(p.body)()
	n := min(t.f.blockSize, t.size()-p.next*t.f.blockSize)
	data := slices.Grow(p.last[:0], int(n))[:n]
	p.last = nil
	for at := 0; at < len(data); {
		n, err := t.receive(p.body, data[at:])
		if at += n; err != nil && at < len(data) {
			return err
		}
	}
	if t.entry != nil {
		if err := t.vet(p, data); err != nil {
			return err
		}
	}
	p.next, p.last = p.next+1, data
	t.reach(p.next * t.f.blockSize)
	return nil
}

var errOtherReply = fmt.Errorf("%w: it has no mark of its version, and this reply may not be the same as the last", remote.ErrChanged)

func (t *transfer) vet(p *pass, data []byte) error {
	if !t.oneReply() {
		return nil // the sink checks its own
	}
	if !p.fresh && !t.entry.Known(p.next) {
		for i := p.next + 1; i*t.f.blockSize < t.size(); i++ {
			if t.entry.Known(i) { // the checksums of the blocks before it have been forgotten
				return errOtherReply
			}
		}
		p.fresh = true
	}
	_, err := t.entry.Record(p.next, data)
	if errors.Is(err, tiers.ErrCorrupt) {
		return errOtherReply
	}
	return err
}

// pour feeds the sink from data, which is all of block i.
func (t *transfer) pour(data []byte, i int64) error {
	for start := i * t.f.blockSize; t.sink.offset() < min(t.end, start+int64(len(data))); {
		if err := t.sink.filled(copy(t.sink.space(), data[t.sink.offset()-start:])); err != nil {
			return err
		}
	}
	return nil
}

// awaited returns the flight of block i, with a reference, if that comes before own and has yet to be filled.
func (t *transfer) awaited(i, own int64) *flight {
	t.f.mu.Lock()
	defer t.f.mu.Unlock()
	fl := t.f.mu.flights[blockKey{t.entry, i}]
	if i == own || fl == nil || fl.filled() {
		return nil
	}
	fl.refs++
	return fl
}

// keep has block i, which nobody asked for, stored if the cache will take it now.
func (t *transfer) keep(i int64, data []byte) {
	if t.entry == nil || t.entry.Where(i) != tiers.Tier3 {
		return
	}
	if verdict, err := t.admit(); err != nil || verdict.Refusal != nil {
		return
	}
	f, key := t.f, blockKey{t.entry, i}
	var d *download
	patience, cancel := context.WithTimeout(t.ctx, writePatience)
	defer cancel()
	_ = f.await(patience, func() bool {
		if f.mu.closed || f.mu.flights[key] != nil {
			return true
		} else if !f.takeBufferLocked(true) {
			return f.mu.prefetched.Len()+f.mu.demanded.Len() == 0 // only writes are sure to free some
		}
		if d = t.newDownload(prefetch, nil); d == nil {
			f.budget.Return(f.blockSize)
			return true
		}
		d.airborne.Store(1)
		d.addLocked(i)
		return true
	})
	if d != nil {
		s := &flightSink{f: f, flights: d.flights}
		d.flights = nil
		if err := s.filled(copy(s.space(), data)); err != nil {
			f.fail(err, s.flights[0])
		}
	}
}
