package tiers

import (
	"errors"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/tiercache/tiercache/internal/meter"
)

// windowSize is how much of a file one mapping covers. It is only address
// space until blocks are put in it.
const windowSize = 4 << 30

// A window is an anonymous mapping in which consecutive blocks of one file lie
// side by side, so that a view can span them. It lives while it has any.
type window struct {
	mem    []byte
	blocks int // guarded by Table.mu
}

// Promote copies b into tier1 if there is free room, and reports whether it is there.
func (b *Block) Promote() bool {
	b.word.Add(oneRef)
	defer b.release()
	b.promote(nil, false)
	return b.Tier() == Tier1
}

// promote tries to copy b, on which the caller holds a reference, into tier1:
// from data if that is given, else from disk. Only if evict is set does it
// make room.
func (b *Block) promote(data []byte, evict bool) {
	e := b.Entry()
	t := e.t
	if roundUp(b.Size(), pageSize) > t.Capacity(Tier1) {
		return
	}
	if !b.update(func(w uint64) (uint64, bool) { return w | moving, w&(onDisk|inMemory|moving|doomed) == onDisk }) {
		return
	}
	defer b.word.And(^uint64(moving))
	var err error
	if evict {
		err = t.makeRoom(Tier1, false, b.placeInMemory)
	} else {
		err = b.placeInMemory()
	}
	if err != nil {
		return
	}
	populate(b.pages(), t.opts.Lock)
	if mem := b.pages()[:b.len()]; data != nil {
		copy(mem, data)
	} else if !b.readDisk(mem, 0) {
		b.freeMemory()
		return
	}
	e.owner.Tier1.Entered.Add(b.len())
	t.policy.Enter(b, Tier1)
	b.word.Or(inMemory)
	e.Changed(b.Index())
	if !b.Arrival().Stream {
		b.MergeSoon()
	}
}

// memory returns where block i, which is of l and has been placed, lies in tier1.
func (e *Entry) memory(l *leaf, i int64) *byte {
	return (*byte)(unsafe.Add(l.mem, uint64(i)%leafBlocks*uint64(e.blockSize)))
}

func (b *Block) pages() []byte {
	e := b.Entry()
	return unsafe.Slice(e.memory(e.leaf(b.Index()), b.Index()), roundUp(b.Size(), pageSize))
}

// errUnmapped means that a block's window has to be mapped first.
var errUnmapped = errors.New("window is not mapped")

// placeInMemory charges b to tier1, and gives it its pages.
func (b *Block) placeInMemory() error {
	if _, err := b.placeIn(nil); !errors.Is(err, errUnmapped) {
		return err
	}
	e := b.Entry()
	span := e.t.windowBlocks * e.blockSize
	size := min(span, e.obj.Size-b.offset()/span*span)
	unit := pageSize
	if size >= hugePage {
		unit = hugePage // Linux then aligns the mapping
	}
	mem, err := mapWindow(int(roundUp(size, unit)), e.t.opts.Lock)
	if err != nil {
		return err
	}
	used, err := b.placeIn(mem)
	if !used {
		_ = unix.Munmap(mem)
	}
	return err
}

// placeIn is placeInMemory given spare, a mapping to use if the window has none.
func (b *Block) placeIn(spare []byte) (usedSpare bool, err error) {
	e := b.Entry()
	t := e.t
	wi, charge := b.Index()/t.windowBlocks, roundUp(b.Size(), pageSize)
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.mu.used[Tier1]+charge > t.Capacity(Tier1) {
		return false, ErrNoRoom
	}
	for int64(len(e.windows)) <= wi {
		e.windows = append(e.windows, nil)
	}
	if e.windows[wi] == nil {
		switch {
		case t.mu.mappings >= t.opts.MaxMappings:
			return false, ErrNoRoom
		case spare == nil:
			return false, errUnmapped
		}
		e.windows[wi], usedSpare = &window{mem: spare}, true
		t.mu.mappings++
	}
	w := e.windows[wi]
	w.blocks++
	first := b.Index() - b.Index()%leafBlocks
	l := e.leaf(first)
	if l.resident++; l.resident == 1 {
		l.mem = unsafe.Pointer(&w.mem[first%t.windowBlocks*e.blockSize])
	}
	e.chargeLocked(Tier1, 1, charge)
	return usedSpare, nil
}

// demote takes b, which no new reader can reach there, out of tier1.
func (b *Block) demote(cause meter.Cause) {
	e := b.Entry()
	e.t.seats.await(b)
	e.t.policy.Leave(b, Tier1, cause)
	e.owner.Tier1.Evicted[cause].Add(b.len())
	b.freeMemory()
}

func (b *Block) freeMemory() {
	e := b.Entry()
	t := e.t
	pages := b.pages()
	discard(pages, b.word.And(^uint64(merged))&merged != 0, t.opts.Lock)

	wi := b.Index() / t.windowBlocks
	t.mu.Lock()
	e.changedLocked(b.Index() / leafBlocks)
	e.chargeLocked(Tier1, -1, int64(len(pages)))
	l := e.leaf(b.Index())
	if l.resident--; l.resident == 0 {
		l.mem = nil
	}
	w := e.windows[wi]
	w.blocks--
	empty := w.blocks == 0
	if empty {
		e.windows[wi] = nil
		t.mu.mappings--
	}
	t.mu.Unlock()
	if empty {
		_ = unix.Munmap(w.mem)
	}
}
