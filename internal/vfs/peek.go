package vfs

import (
	"errors"
	"io"
	"os"
	"slices"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"
)

// ErrNotCached means that a read would have to wait for the disk.
var ErrNotCached = errors.New("not in the page cache")

var pageSize = int64(os.Getpagesize())

// A probe is how a file finds out what the page cache has of it.
type probe struct {
	// noWait is set if the file system has a read that declines to wait. tmpfs, overlayfs and others do not.
	noWait bool
	// inMemory is set if there is no disk to wait for.
	inMemory bool
	// mapping, which may be empty, is never touched. It is there for mincore.
	mapping []byte
}

// maxProbed bounds the address space of all such mappings, to a small part of what the process may have.
var maxProbed = sync.OnceValue(func() int64 {
	limit := unix.Rlimit{Cur: 1 << 47}
	_ = unix.Getrlimit(unix.RLIMIT_AS, &limit)
	return int64(min(limit.Cur, 1<<47) / 16)
})

// Prepare readies f for [File.ReadCached], and may wait for the disk. It has the file system load
// its map of the file, since even a read that declines to wait for its data would wait for that. It is called at most once.
func (f *File) Prepare() {
	loadExtents(f.Fd())
	_, err := readNoWait(f.Fd(), make([]byte, 1), 1<<62)
	p := &probe{noWait: !errors.Is(err, errors.ErrUnsupported), inMemory: inMemory(f.Fd())}
	if n, err := f.Size(); err == nil && n <= maxProbed() && !p.noWait && !p.inMemory {
		n += n / 8 // the file may still grow a little
		if f.fs.probed.Add(n) <= maxProbed() {
			p.mapping, _ = unix.Mmap(int(f.Fd()), 0, int(n), unix.PROT_NONE, unix.MAP_SHARED)
		}
		f.fs.probed.Add(int64(len(p.mapping)) - n)
	}
	f.probe.Store(p)
}

// Prepared reports whether [File.Prepare] has returned.
func (f *File) Prepared() bool { return f.probe.Load() != nil }

// Close closes the file. No other call may be under way.
func (f *File) Close() error {
	if p := f.probe.Swap(nil); p != nil && len(p.mapping) > 0 {
		f.fs.probed.Add(-int64(len(p.mapping)))
		_ = unix.Munmap(p.mapping)
	}
	return f.File.Close()
}

// ReadCached is a quicker [File.ReadResident] for a file that has been prepared. It may start the
// disk on what is missing, and so waits if the disk's queue is full. It gives [io.EOF] if off is known to be past the file's end.
func (f *File) ReadCached(p []byte, off int64) error {
	if !f.probe.Load().noWait {
		return f.ReadResident(p, off)
	}
	if f.fs.Inject(OpPeek, f.Name()) == nil {
		if n, err := readNoWait(f.Fd(), p, off); n == len(p) {
			return nil
		} else if n == 0 && err == nil {
			return io.EOF
		}
	}
	return ErrNotCached
}

// ReadResident fills p, which is not empty, if the page cache has all of it. Otherwise it returns [ErrNotCached], and leaves the disk alone.
func (f *File) ReadResident(p []byte, off int64) error {
	if f.fs.Inject(OpPeek, f.Name()) == nil && f.resident(off-off%pageSize, off+int64(len(p))) {
		if n, _ := unix.Pread(int(f.Fd()), p, off); n == len(p) {
			return nil
		}
	}
	return ErrNotCached
}

func (f *File) resident(from, to int64) bool {
	if p := f.probe.Load(); p != nil && (p.inMemory || to <= int64(len(p.mapping))) {
		return p.inMemory || inCore(p.mapping[from:to])
	}
	mapping, err := unix.Mmap(int(f.Fd()), from, int(to-from), unix.PROT_NONE, unix.MAP_SHARED)
	if err != nil {
		return false
	}
	defer func() { _ = unix.Munmap(mapping) }()
	return inCore(mapping)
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
