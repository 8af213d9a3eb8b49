package vfs

import (
	"errors"
	"io"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// ErrNotCached means that a read would have to wait for the disk.
var ErrNotCached = errors.New("not in the page cache")

// ReadCached fills p if the page cache has all of it. Otherwise it returns [ErrNotCached] without waiting,
// or [io.EOF] if off is known to be past the file's end. Some kernels then begin to read what is missing.
func (f *File) ReadCached(p []byte, off int64) error {
	if f.fs.Inject(OpPeek, f.Name()) != nil {
		return ErrNotCached
	}
	if !f.residency.needed.Load() {
		switch n, err := readNoWait(f.Fd(), p, off); {
		case errors.Is(err, errors.ErrUnsupported):
			f.residency.needed.Store(true)
		case err == nil && n == 0:
			return io.EOF
		case n == len(p):
			return nil
		}
		return ErrNotCached
	}
	if f.residency.has(off, int64(len(p))) {
		if n, _ := unix.Pread(int(f.Fd()), p, off); n == len(p) {
			return nil
		}
	}
	return ErrNotCached
}

// Resident reports whether the n bytes at off are all in memory. It never sets the disk to work, but takes several system calls.
func (f *File) Resident(off, n int64) bool {
	if n == 0 {
		return true
	}
	skip := off % pageSize
	mapping, err := unix.Mmap(int(f.Fd()), off-skip, int(skip+n), unix.PROT_NONE, unix.MAP_SHARED)
	if err != nil {
		return false
	}
	defer func() { _ = unix.Munmap(mapping) }()
	return inCore(mapping)
}

// A residency tells which pages of a file are in memory, where the file system has no read that
// declines to wait: tmpfs, overlayfs and others. It asks mincore about a mapping that is never touched.
type residency struct {
	needed  atomic.Bool
	once    sync.Once
	mapping atomic.Pointer[[]byte]
	// always is set if there is no disk to wait for.
	always atomic.Bool
}

var pageSize = int64(os.Getpagesize())

// maxProbed bounds the address space of all such mappings, to a small part of what the process may have.
var maxProbed = sync.OnceValue(func() int64 {
	limit := unix.Rlimit{Cur: 1 << 47}
	_ = unix.Getrlimit(unix.RLIMIT_AS, &limit)
	return int64(min(limit.Cur, 1<<47) / 16)
})

// prepare may wait for the disk. If it fails, no page is ever known to be in memory.
func (r *residency) prepare(f *File) {
	if !r.needed.Load() {
		return
	}
	r.once.Do(func() {
		if inMemory(f.Fd()) {
			r.always.Store(true)
			return
		}
		n, err := f.Size()
		if err != nil || n > maxProbed() {
			return
		}
		n += n / 8 // the file may still grow a little
		if f.fs.probed.Add(n) <= maxProbed() {
			if mapping, err := unix.Mmap(int(f.Fd()), 0, int(n), unix.PROT_NONE, unix.MAP_SHARED); err == nil {
				r.mapping.Store(&mapping)
				return
			}
		}
		f.fs.probed.Add(-n)
	})
}

func (r *residency) unmap(v *FS) {
	if mapping := r.mapping.Swap(nil); mapping != nil {
		v.probed.Add(-int64(len(*mapping)))
		_ = unix.Munmap(*mapping)
	}
}

// has reports whether the n bytes at off are all in memory.
func (r *residency) has(off, n int64) bool {
	mapping := r.mapping.Load()
	if mapping == nil || off+n > int64(len(*mapping)) {
		return r.always.Load()
	}
	return inCore((*mapping)[off-off%pageSize : off+n])
}

// inCore reports whether all of a part of a mapping, which begins with a page, is in memory.
func inCore(part []byte) bool {
	var states [256]byte
	for pages := range slices.Chunk(part, len(states)*int(pageSize)) {
		if _, _, errno := unix.Syscall(unix.SYS_MINCORE, uintptr(unsafe.Pointer(&pages[0])), uintptr(len(pages)), uintptr(unsafe.Pointer(&states))); errno != 0 {
			return false
		}
		if slices.ContainsFunc(states[:(len(pages)-1)/int(pageSize)+1], func(state byte) bool { return state&1 == 0 }) {
			return false
		}
	}
	return true
}
