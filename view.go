package tiercache

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/tiercache/tiercache/tiers"
)

// A View is a range of a file that can be read in place. The zero View is empty.
type View struct {
	data []byte
	// lease is nil if data is a private copy. It is this view's only while its
	// turn is this one, which makes a second Release, of any copy, harmless.
	lease *lease
	turn  uint64
}

type lease struct {
	turn  atomic.Uint64
	entry *tiers.Entry
	off   int64
}

var leases = sync.Pool{New: func() any { return new(lease) }}

// View returns the n bytes from off as one slice, with no copy. Their blocks
// stay in tier1 until the view is released. If tier1 cannot hold them, the view
// is a private copy on the heap. A range past the end is [io/fs.ErrInvalid].
func (f *File) View(ctx context.Context, off, n int64) (View, error) {
	if n <= 0 || off < 0 || n > f.size-off {
		return View{}, pathError("view", f.name, f.within(ctx, off, n))
	}
	data, held, err := f.h.View(ctx, off, n)
	if !held {
		return View{data: data}, pathError("view", f.name, err)
	}
	l := leases.Get().(*lease)
	l.entry, l.off = f.h.Entry(), off
	return View{data, l, l.turn.Load()}, nil
}

// Bytes returns the view's bytes, or nil once its blocks are released. They
// must not be changed, nor used after [View.Release]. They outlive the closing
// of the file and of the cache.
func (v View) Bytes() []byte {
	if v.lease != nil && v.lease.turn.Load() != v.turn {
		return nil
	}
	return v.data
}

// Release lets the view's blocks be evicted. Calling it again does nothing.
func (v View) Release() {
	if l := v.lease; l != nil && l.turn.CompareAndSwap(v.turn, v.turn+1) {
		l.entry.Release(l.off, int64(len(v.data)))
		l.entry = nil
		leases.Put(l)
	}
}
