package tiers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/tiercache/tiercache/tiers/internal/memory"
)

// A fileView is a mapping of part of a local file, with a reference on each of its blocks.
type fileView struct {
	span  memory.Span
	cells []cell
}

// viewedLocked returns the size of the blocks of e that are in any of its views, or in blocks [first, last].
func (e *Entry) viewedLocked(first, last int64) (bytes int64) {
	ranges := [][2]int64{{first, last + 1}}
	for _, v := range e.t.mu.views[e] {
		ranges = append(ranges, [2]int64{v.cells[0].index(), v.cells[len(v.cells)-1].index() + 1})
	}
	slices.SortFunc(ranges, func(a, b [2]int64) int { return cmp.Compare(a[0], b[0]) })
	var reached int64
	for _, r := range ranges {
		from, to := max(r[0]*e.blockSize(), reached), min(r[1]*e.blockSize(), e.size)
		bytes, reached = bytes+max(to-from, 0), max(reached, to)
	}
	return bytes
}

// changeViews replaces the list of e's views, and keeps the books.
func (e *Entry) changeViews(change func([]*fileView) []*fileView) {
	t := e.t
	t.mu.Lock()
	defer t.mu.Unlock()
	before := e.viewedLocked(0, -1)
	t.mu.views[e] = change(t.mu.views[e])
	if len(t.mu.views[e]) == 0 {
		delete(t.mu.views, e)
	}
	more := e.viewedLocked(0, -1) - before
	t.mu.viewed += more
	e.owner.Active.Add(int(more))
}

var errScattered = errors.New("its blocks do not lie in one local file")

// Map returns bytes [off, off+n), which are not none, as a mapping of their local
// file. That takes no room in tier1. It calls fetch for each block that is not in
// tier2, and checks every block on disk; what happens to the file after that shows.
// If the process is short of address space, its error matches [syscall.ENOMEM].
//
// The bytes stay valid, even past [Table.Close], until release is called, once.
func (e *Entry) Map(ctx context.Context, off, n int64, intent Intent, fetch func(block int64) error) (data []byte, release func(), err error) {
	t, v := e.t, new(fileView)
	first, last := off/e.blockSize(), (off+n-1)/e.blockSize()
	if n > t.Space(Tier2).Capacity {
		return nil, nil, fmt.Errorf("%w: it is larger than tier2", ErrNoRoom)
	}
	t.mu.Lock()
	viewed := t.mu.viewed + e.viewedLocked(first, last) - e.viewedLocked(0, -1)
	t.mu.Unlock()
	if viewed > t.Space(Tier2).Capacity {
		return nil, nil, fmt.Errorf("%w: other views hold too much of tier2", ErrNoRoom)
	}
	for i := first; i <= last && err == nil; i++ {
		if err = context.Cause(ctx); err == nil {
			err = v.add(e, i, intent, fetch)
		}
	}
	if err == nil {
		v.span, err = t.mapFile(v.cells[0].file(), v.cells[0].source().start, off+n-first*e.blockSize(), false)
	}
	if err != nil {
		v.releaseCells()
		return nil, nil, err
	}
	e.changeViews(func(views []*fileView) []*fileView { return append(views, v) })
	release = func() {
		e.changeViews(func(views []*fileView) []*fileView {
			return slices.DeleteFunc(views, func(other *fileView) bool { return other == v })
		})
		v.span.Free()
		v.releaseCells()
	}
	if t.closed.Load() { // and Close may not have seen it
		release()
		return nil, nil, fs.ErrClosed
	}
	return v.span.Bytes[off-first*e.blockSize():][:n:n], release, nil
}

// add takes a reference on block i as soon as it is there, so that the blocks after it cannot displace it.
func (v *fileView) add(e *Entry, i int64, intent Intent, fetch func(int64) error) error {
	for tries := 0; ; tries++ {
		if c, ok := e.acquire(i); ok && c.verify() {
			v.cells = append(v.cells, c)
			c.touch(c.word().Load(), intent.marks(), true)
			if c.file() != v.cells[0].file() {
				return errScattered
			}
			return nil
		} else if ok {
			c.release()
		}
		if tries == 3 {
			return ErrNoRoom
		}
		if err := fetch(i); err != nil {
			return err
		}
	}
}

func (v *fileView) releaseCells() {
	for _, c := range v.cells {
		c.release()
	}
}

// mappedFiles returns the local files that are mapped.
func (t *Table) mappedFiles() (files []*localFile) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, views := range t.mu.views {
		for _, v := range views {
			files = append(files, v.cells[0].file())
		}
	}
	for e := range t.slots.entries() {
		for l := range e.awakeLeaves() {
			for c := range l.cells() {
				if l.mapped && c.word().Load()&viewMask != 0 {
					files = append(files, c.file())
				}
			}
		}
	}
	return files
}
