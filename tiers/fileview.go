package tiers

import (
	"context"
	"errors"
	"fmt"
	"io/fs"

	"github.com/tiercache/tiercache/tiers/internal/memory"
)

// A fileView is a mapping of part of a local file, with a reference on each of its blocks.
type fileView struct {
	span  memory.Span
	cells []cell
	bytes int
}

var errScattered = errors.New("its blocks do not lie in one local file")

// Map returns bytes [off, off+n), which are not none, as a mapping of their local
// file. That takes no room in tier1. It calls fetch for each block that is not in
// tier2, and checks every block on disk; what happens to the file after that shows.
//
// The bytes stay valid, even past [Table.Close], until release is called, once.
func (e *Entry) Map(ctx context.Context, off, n int64, intent Intent, fetch func(block int64) error) (data []byte, release func(), err error) {
	t, v := e.t, new(fileView)
	first, last := off/e.blockSize(), (off+n-1)/e.blockSize()
	if n > t.Space(Tier2).Capacity {
		return nil, nil, fmt.Errorf("%w: it is larger than tier2", ErrNoRoom)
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
	t.mu.Lock()
	t.mu.views[v] = struct{}{}
	t.mu.Unlock()
	e.owner.Active.Add(v.bytes)
	release = func() {
		e.owner.Active.Add(-v.bytes)
		t.mu.Lock()
		delete(t.mu.views, v)
		t.mu.Unlock()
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
			v.cells, v.bytes = append(v.cells, c), v.bytes+c.len()
			if c.touch(c.word().Load(), intent, true); c.file() != v.cells[0].file() {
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
	for v := range t.mu.views {
		files = append(files, v.cells[0].file())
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
