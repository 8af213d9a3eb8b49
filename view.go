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
	// lease is nil in the zero View. It is this view's only while its
	// turn is this one, which makes a second Release, of any copy, harmless.
	lease *lease
	turn  uint64
}

type lease struct {
	turn    atomic.Uint64
	entry   *tiers.Entry
	off     int64
	release func() // in place of entry, for a view that is not in tier1
}

var leases = sync.Pool{New: func() any { return new(lease) }}

// View returns the n bytes from off as one slice, with no copy. Their blocks stay
// in tier1 until the view is released. A range past the end is [io/fs.ErrInvalid].
//
// If tier1 cannot hold them, or is full and they are under a quarter of a block, they are a
// checked copy, which all views of that range share. Together, copies may be as large as
// admission.buffer, and a view that does not fit is [errors.ErrUnsupported].
//
// With tier1.backing: mapped, such a view of over 4 MiB maps the local file instead. It is checked
// when it is made: should something outside the cache then change that file, the view changes too, or faults.
func (f *File) View(ctx context.Context, off, n int64) (View, error) {
	v, err := f.engine().View(ctx, off, n)
	if len(v.Data) == 0 {
		return View{}, err
	}
	l := leases.Get().(*lease)
	l.entry, l.off, l.release = f.engine().Handle().Entry(), off, v.Release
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
		if l.release != nil {
			l.release()
		} else {
			l.entry.Release(l.off, int64(len(v.data)))
		}
		l.entry, l.release = nil, nil
		leases.Put(l)
	}
}
