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
	unmap func() // in place of entry, for a mapping of the local file
}

var leases = sync.Pool{New: func() any { return new(lease) }}

// View returns the n bytes from off as one slice, with no copy. Their blocks stay
// in tier1 until the view is released. A range past the end is [io/fs.ErrInvalid].
//
// If tier1 cannot hold them, or is full and they are under a quarter of a block, up to
// 4 MiB are a private copy on the heap. More are a mapping of the local file, checked
// when it is made: should something outside the cache then change that file, the view
// changes too, or faults. Where there can be no such file, a copy may be as large as
// admission.buffer, and a larger view is [errors.ErrUnsupported].
func (f *File) View(ctx context.Context, off, n int64) (View, error) {
	v, err := f.engine().View(ctx, off, n)
	if !v.Held && v.Unmap == nil {
		return View{data: v.Data}, err
	}
	l := leases.Get().(*lease)
	l.entry, l.off, l.unmap = f.engine().Handle().Entry(), off, v.Unmap
	return View{v.Data, l, l.turn.Load()}, nil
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
		if l.unmap != nil {
			l.unmap()
		} else {
			l.entry.Release(l.off, int64(len(v.data)))
		}
		l.entry, l.unmap = nil, nil
		leases.Put(l)
	}
}
