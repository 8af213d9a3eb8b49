package tiers

import (
	"errors"
	"unsafe"

	"github.com/tiercache/tiercache/internal/vfs"
	"github.com/tiercache/tiercache/tiers/internal/memory"
)

// minMapped is how many blocks make a file worth a mapping of its own.
const minMapped = 4

// A window is a span in which consecutive blocks of one file lie side by side, so
// that a view can reach across them. It lives while it has any.
//
// It is the seam between the two backings of tier1: the span is anonymous memory,
// or shows the local file. newWindow chooses, and fill is all that differs.
type window struct {
	memory.Span
	file   *localFile // that it shows, if any
	blocks int        // guarded by Table.mu
}

// newWindow makes that of the block, on which the caller holds a reference. What
// cannot be mapped is copied.
func (c cell) newWindow() (w *window, err error) {
	e, f := c.entry, c.file()
	t, size := e.t, e.t.windowBlocks*e.blockSize()
	from := c.offset() / size * size
	w, size = new(window), min(size, e.size-from)
	if t.opts.Mapped && f.Sparse() && e.size >= minMapped*e.blockSize() {
		if w.Span, err = t.mapFile(f, from, size, true); err == nil {
			w.file = f
			return w, nil
		}
	}
	w.Span, err = t.pool.Anonymous(size)
	return w, err
}

func (t *Table) mapFile(f *localFile, off, n int64, lock bool) (span memory.Span, err error) {
	openErr := f.With(func(fd *vfs.File) { span, err = t.pool.File(fd.File, off, n, lock) })
	return span, errors.Join(openErr, err)
}

// fill makes the block's place in w hold its checked bytes: data if that is given, else those on disk.
func (c cell) fill(w *window, data []byte) bool {
	if w.OfFile() {
		// Checking through the mapping could wait on a slow disk for good.
		ok := data != nil || c.verify()
		if ok {
			w.Populate(c.pages())
		}
		return ok
	}
	w.Populate(c.pages())
	mem := c.pages()[:c.len()]
	if data == nil {
		return c.readDisk(mem, 0)
	}
	copy(mem, data)
	return true
}

// place returns where the block, which has a place, lies in tier1.
func (c cell) place() *byte { return (*byte)(unsafe.Add(c.mem, int64(c.at)*c.entry.blockSize())) }

func (c cell) pages() []byte { return unsafe.Slice(c.place(), memory.Pages(c.size())) }

var errElsewhere = errors.New("the block's window shows another local file")

// takePlace gives the block a place in its window, which takes no memory yet.
func (c cell) takePlace() (*window, error) {
	if w, err := c.takePlaceIn(nil); w != nil || err != nil {
		return w, err
	}
	spare, err := c.newWindow()
	if err != nil {
		return nil, err
	}
	w, err := c.takePlaceIn(spare)
	if w != spare {
		spare.Free()
	}
	return w, err
}

// takePlaceIn uses spare, which may be nil, if there is no window.
func (c cell) takePlaceIn(spare *window) (*window, error) {
	e := c.entry
	e.t.mu.Lock()
	defer e.t.mu.Unlock()
	a, wi := e.awake.Load(), c.index()/e.t.windowBlocks
	if a.windows.len() == 0 {
		a.windows = newSparse[*window]((e.stubs.len()*leafBlocks-1)/e.t.windowBlocks + 1)
	}
	place := a.windows.at(wi)
	if *place == nil {
		*place = spare
	}
	w := *place
	if w == nil {
		return nil, nil
	} else if w.OfFile() && w.file != c.file() {
		return nil, errElsewhere
	}
	w.blocks++
	c.placed++
	if c.placed == 1 {
		c.mem, c.mapped = unsafe.Pointer(&w.Bytes[int64(c.number)*leafBlocks%e.t.windowBlocks*e.blockSize()]), w.OfFile()
	}
	return w, nil
}

func (c cell) window() *window {
	c.entry.t.mu.Lock()
	defer c.entry.t.mu.Unlock()
	return *c.entry.awake.Load().windows.at(c.index() / c.entry.t.windowBlocks)
}

// leavePlace undoes takePlace. With charged set, it frees the block's memory first.
func (c cell) leavePlace(w *window, charged bool) {
	e := c.entry
	if charged {
		w.Discard(c.pages(), c.word().And(^uint64(merged))&merged != 0)
	}
	e.t.mu.Lock()
	if charged {
		e.changedLocked(int64(c.number))
		e.chargeLocked(Tier1, -1, memory.Pages(c.size()))
	}
	c.placed--
	if c.placed == 0 {
		c.mem = nil
	}
	w.blocks--
	empty := w.blocks == 0
	if empty {
		*e.awake.Load().windows.at(c.index() / e.t.windowBlocks) = nil
	}
	e.t.mu.Unlock()
	if empty {
		w.Free()
	}
}
