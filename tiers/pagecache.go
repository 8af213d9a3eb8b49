package tiers

import (
	"cmp"
	"slices"
	"sync"
	"time"

	"github.com/tiercache/tiercache/internal/vfs"
)

const (
	// streamSlack is how much streams may leave in the page cache when tier1 is full.
	streamSlack = 32 << 20
	// maxBacklog is how far past its allowance a stream may get ahead of the disk.
	maxBacklog = 256 << 20
	// maxPending bounds each list of a pageCleaner. What does not fit is left to the kernel.
	maxPending = 1 << 18
	// A block leaves the page cache after so many seconds in tier1: if it took free room, and if it took another's.
	briefStay, trialStay = 2, 60
)

// A pageCleaner keeps the kernel from holding what is of no use there.
//
//   - A block that tier1 has copied leaves the page cache after a second or two.
//     It is read back in when another takes its place, or else at its next read.
//     That waits for the disk, and brings small pages that are slower to read. So a
//     block that displaced another, and may soon be displaced itself, gets a minute.
//   - So does a block whose reader has retained it, and that is not read back.
//   - What streams have passed leaves it oldest first, once it takes more than
//     the room that tier1 has and does not use. Pages can leave only once they are
//     written, so a stream's stores wait for a disk that has fallen far behind.
type pageCleaner struct {
	wake chan struct{}

	mu          sync.Mutex
	seconds     int
	copied      waitlist
	onTrial     waitlist
	retained    [briefStay]map[Block]struct{} // by the second in which they were read
	passed      []extent
	passedBytes int64
	wanted      []extent
	// backlog is the bytes that are being taken out, and cleared is closed when it falls.
	backlog int64
	cleared chan struct{}
}

// A waitlist has blocks, with the second in which each is due, earliest first.
type waitlist []waiter

type waiter struct {
	cell
	due int
}

func (l *waitlist) add(c cell, due int) {
	if len(*l) < maxPending {
		*l = append(*l, waiter{c, due})
	}
}

func (l *waitlist) take(now int) (due []cell) {
	for len(*l) > 0 && (*l)[0].due <= now {
		due = append(due, (*l)[0].cell)
		(*l)[0], *l = waiter{}, (*l)[1:]
	}
	return due
}

// An extent is a range of a local file.
type extent struct {
	*localFile
	start, n int64
}

// poke wakes a goroutine, unless that is about to wake anyway.
func poke(wake chan<- struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}

func (c cell) copied(displaced bool) {
	h := &c.entry.t.pageCleaner
	h.mu.Lock()
	defer h.mu.Unlock()
	if displaced {
		h.onTrial.add(c, h.seconds+trialStay)
	} else {
		h.copied.add(c, h.seconds+briefStay)
	}
}

// Retained says that a reader keeps the n bytes at off in its own memory, as the kernel does for a mount. They soon
// leave the page cache, and the file's blocks stay out of tier1 until another kind of reader comes. n may be 0.
func (e *Entry) Retained(off, n int64) {
	e.setFlag(retained, true)
	h := &e.t.pageCleaner
	h.mu.Lock()
	defer h.mu.Unlock()
	blocks := &h.retained[h.seconds%briefStay]
	if *blocks == nil {
		*blocks = map[Block]struct{}{}
	}
	for i := off / e.blockSize(); n > 0 && i*e.blockSize() < off+n && len(*blocks) < maxPending; i++ {
		(*blocks)[Block{entry: e, index: uint32(i)}] = struct{}{}
	}
}

// dropIfRetained comes after the block has passed through the page cache for another reason than a read.
func (c cell) dropIfRetained() {
	if c.entry.flags.Load()&retained != 0 {
		c.entry.Retained(c.offset(), c.size())
	}
}

func (c cell) extent() extent { return extent{c.file(), c.source().start, c.size()} }

func (t *Table) streamAllowance() int64 {
	s := t.Space(Tier1)
	return max(s.Capacity-s.Used, 0) + streamSlack/2
}

func (c cell) passed() {
	t, h := c.entry.t, &c.entry.t.pageCleaner
	h.mu.Lock()
	defer h.mu.Unlock()
	if len(h.passed) < maxPending {
		h.passed, h.passedBytes = append(h.passed, c.extent()), h.passedBytes+c.size()
	}
	if h.passedBytes > t.streamAllowance()+streamSlack/2 {
		poke(h.wake)
	}
}

// keepPace comes before a stream's block is stored.
func (t *Table) keepPace() {
	for h := &t.pageCleaner; ; {
		h.mu.Lock()
		behind, cleared := h.backlog > 0 && h.passedBytes+h.backlog > t.streamAllowance()+maxBacklog, h.cleared
		h.mu.Unlock()
		if !behind {
			return
		}
		select {
		case <-cleared:
		case <-time.After(time.Second): // that disk may hang, and this block go to another
			return
		}
	}
}

func (c cell) recache() {
	h := &c.entry.t.pageCleaner
	h.mu.Lock()
	defer h.mu.Unlock()
	if c.word().And(^uint64(uncached))&uncached != 0 && len(h.wanted) < maxPending {
		h.wanted = append(h.wanted, c.extent())
		poke(h.wake)
	}
}

// keepClean does the work, apart from the sweeps since it waits for the disks.
func (t *Table) keepClean() {
	h, ticker := &t.pageCleaner, time.NewTicker(time.Second)
	defer ticker.Stop()
	var postponed []extent // because their disk was slow
	for {
		var copied []cell
		var unwanted []extent
		var lent map[Block]struct{}
		select {
		case <-t.closing:
			return
		case <-h.wake:
		case <-ticker.C:
			h.mu.Lock()
			h.seconds++
			copied = append(h.copied.take(h.seconds), h.onTrial.take(h.seconds)...)
			lent, h.retained[h.seconds%briefStay] = h.retained[h.seconds%briefStay], nil
			h.mu.Unlock()
			unwanted, postponed = postponed, nil
		}
		t.chores.RLock()
		for _, c := range copied {
			if c.update(func(w uint64) (uint64, bool) { return w | uncached + oneRef, w&(inMemory|doomed) == inMemory }) {
				unwanted = append(unwanted, c.extent())
				c.release()
			}
		}
		for b := range lent {
			if c, ok := b.entry.acquire(int64(b.index)); ok {
				unwanted = append(unwanted, c.extent())
				c.release()
			}
		}
		t.chores.RUnlock()
		unwanted = join(unwanted)
		for more := true; more; {
			wanted, passed := h.take(t.streamAllowance())
			t.advise(join(wanted), (*vfs.File).Recache)
			n := min(len(unwanted), 16)
			some := join(append(passed, unwanted[:n]...))
			t.advise(some, (*vfs.File).StartWriting)
			skipped := t.advise(some, (*vfs.File).Uncache)
			postponed = append(postponed, skipped[:min(len(skipped), maxPending-len(postponed))]...)
			unwanted, more = unwanted[n:], len(some) > 0
		}
	}
}

// take ends the last batch, and returns the next.
func (h *pageCleaner) take(allowance int64) (wanted, passed []extent) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.cleared != nil {
		close(h.cleared)
	}
	h.backlog, h.cleared = 0, make(chan struct{})
	for (h.passedBytes > allowance || len(h.passed) > maxPending/2) && h.backlog < maxBacklog/2 {
		x := h.passed[0]
		passed, h.passedBytes, h.backlog = append(passed, x), h.passedBytes-x.n, h.backlog+x.n
		h.passed[0], h.passed = extent{}, h.passed[1:]
	}
	wanted, h.wanted = h.wanted, nil
	return wanted, passed
}

// join merges adjacent extents, since the kernel keeps a large page of which only part is named.
func join(extents []extent) (joined []extent) {
	slices.SortFunc(extents, func(a, b extent) int { return cmp.Or(cmp.Compare(a.ID(), b.ID()), cmp.Compare(a.start, b.start)) })
	for _, x := range extents {
		if n := len(joined) - 1; n >= 0 && joined[n].localFile == x.localFile && joined[n].start+joined[n].n == x.start && x.start%(32<<20) != 0 {
			joined[n].n += x.n
		} else {
			joined = append(joined, x)
		}
	}
	return joined
}

// advise returns the extents that it has skipped because their disk is slow.
func (t *Table) advise(extents []extent, advice func(f *vfs.File, off, n int64)) (skipped []extent) {
	for _, x := range extents {
		switch d := x.Disk(); {
		case t.closed.Load() || d.Failed():
		case d.Slow():
			skipped = append(skipped, x)
		default:
			_ = x.With(func(f *vfs.File) { advice(f, x.start, d.Charge(x.n)) })
		}
	}
	return skipped
}
