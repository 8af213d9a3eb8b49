package tiers

import (
	"errors"
	"unsafe"

	"github.com/tiercache/tiercache/tiers/internal/memory"
)

// A window is an anonymous mapping in which consecutive blocks of one file lie
// side by side, so that a view can span them. It lives while it has any.
type window struct {
	mem    []byte
	blocks int // guarded by Table.mu
}

// Promote copies b into tier1 if that then uses no more than limit bytes, and
// reports whether it is there. It evicts nothing.
func (b *Block) Promote(limit int64) bool {
	if b.tier() == Tier2 && b.Entry().t.used[Tier1].Load()+b.Size() <= limit {
		b.word.Add(oneRef)
		defer b.release()
		b.promote(nil, false)
	}
	if b.tier() != Tier1 {
		b.Entry().changed(b.number()) // it may have been saved as being there
		return false
	}
	return true
}

// promote tries to copy b, on which the caller holds a reference, into tier1:
// from data if that is given, else from disk. Only if evict is set does it
// make room.
func (b *Block) promote(data []byte, evict bool) {
	e := b.Entry()
	t := e.t
	if memory.Pages(b.Size()) > t.capacity[Tier1].Load() {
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
	memory.Populate(b.pages(), t.opts.Lock)
	if mem := b.pages()[:b.len()]; data != nil {
		copy(mem, data)
	} else if !b.readDisk(mem, 0) {
		b.freeMemory()
		return
	}
	e.owner.Tier1.Entered.Add(b.len())
	t.policy.Enter(b, Tier1)
	b.word.Or(inMemory)
	e.changed(b.number())
	if b.word.Load()&streamed == 0 {
		b.mergeSoon()
	}
}

// place returns where block i, which is of l and has been placed, lies in tier1.
func (e *Entry) place(l *leaf, i int64) *byte {
	return (*byte)(unsafe.Add(l.mem, uint64(i)%leafBlocks*uint64(e.blockSize)))
}

func (b *Block) pages() []byte {
	e := b.Entry()
	return unsafe.Slice(e.place(e.leaf(b.number()), b.number()), memory.Pages(b.Size()))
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
	mem, err := memory.Map(size, e.t.opts.Lock)
	if err != nil {
		return err
	}
	used, err := b.placeIn(mem)
	if !used {
		memory.Unmap(mem)
	}
	return err
}

// placeIn is placeInMemory given spare, a mapping to use if the window has none.
func (b *Block) placeIn(spare []byte) (usedSpare bool, err error) {
	e := b.Entry()
	t := e.t
	wi, charge := b.number()/t.windowBlocks, memory.Pages(b.Size())
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.fits(Tier1, charge) {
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
	first := b.number() - b.number()%leafBlocks
	l := e.leaf(first)
	if l.resident++; l.resident == 1 {
		l.mem = unsafe.Pointer(&w.mem[first%t.windowBlocks*e.blockSize])
	}
	e.chargeLocked(Tier1, 1, charge)
	return usedSpare, nil
}

// demote takes b, which no new reader can reach there, out of tier1.
func (b *Block) demote(cause Cause) {
	e := b.Entry()
	e.t.seats.Await(unsafe.Pointer(b))
	e.t.policy.Leave(b, Tier1, cause)
	e.owner.Tier1.Evicted[cause].Add(b.len())
	b.freeMemory()
}

func (b *Block) freeMemory() {
	e := b.Entry()
	t := e.t
	pages := b.pages()
	memory.Discard(pages, b.word.And(^uint64(merged))&merged != 0, t.opts.Lock)

	wi := b.number() / t.windowBlocks
	t.mu.Lock()
	e.changedLocked(b.number() / leafBlocks)
	e.chargeLocked(Tier1, -1, int64(len(pages)))
	l := e.leaf(b.number())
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
		memory.Unmap(w.mem)
	}
}
