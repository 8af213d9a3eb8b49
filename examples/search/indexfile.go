package main

import (
	"bytes"
	"context"
	"sync"

	"github.com/tiercache/tiercache"
)

// An indexFile gives Zoekt a tiercache.File as its index.IndexFile.
//
// Zoekt expects a mapping, and never says when it is done with a slice. It keeps
// those that it reads while loading for as long as the searcher lives, so those
// are copies. It needs those of a search only until the results have been used,
// so those are views, or small copies, which are released when no search is under way.
type indexFile struct {
	*tiercache.File

	mu       sync.Mutex
	searches int
	views    []tiercache.View
	copies   []byte
}

func (f *indexFile) Size() (uint32, error) { return uint32(f.File.Size()), nil }
func (f *indexFile) Close()                { _ = f.File.Close() }

func (f *indexFile) Read(off, n uint32) ([]byte, error) {
	if p := f.scratch(int(n)); p != nil {
		_, err := f.ReadAt(p, int64(off))
		return p, err
	}
	v, err := f.View(context.Background(), int64(off), int64(n))
	if err != nil {
		return nil, err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.searches == 0 {
		defer v.Release()
		return bytes.Clone(v.Bytes()), nil
	}
	f.views = append(f.views, v)
	return v.Bytes(), nil
}

// maxCopied is the size up to which a copy costs less than taking and releasing a view.
const maxCopied = 1 << 10

// scratch returns room for a small read of a search, or nil.
func (f *indexFile) scratch(n int) []byte {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.searches == 0 || n > maxCopied {
		return nil
	}
	if cap(f.copies)-len(f.copies) < n {
		f.copies = make([]byte, 0, 2*cap(f.copies)+maxCopied)
	}
	at := len(f.copies)
	f.copies = f.copies[:at+n]
	return f.copies[at : at+n : at+n]
}

// begin starts a search. Its results may be used until end.
func (f *indexFile) begin() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.searches++
}

func (f *indexFile) end() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.searches--
	if f.searches == 0 {
		for _, v := range f.views {
			v.Release()
		}
		f.views, f.copies = f.views[:0], f.copies[:0]
	}
}
