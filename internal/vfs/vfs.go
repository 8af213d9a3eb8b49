// Package vfs is the seam between the cache and its local disk. It always
// works on real files; a test can make any operation fail or wait.
package vfs

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"syscall"

	"golang.org/x/sys/unix"
)

// Op is a kind of disk operation.
type Op = string

// The operations that [FS.Fault] sees.
const (
	OpOpen Op = "open"
	OpRead Op = "read"
	// OpPeek is a read that must not wait; an error makes it miss.
	OpPeek   Op = "peek"
	OpWrite  Op = "write"
	OpPunch  Op = "punch"
	OpRemove Op = "remove"
	// OpIndex is any write to the index.
	OpIndex Op = "index"
)

// FS is the local file system. The zero value is ready for use.
type FS struct {
	// Fault, if set, runs before each operation, which fails with its error.
	Fault func(op Op, name string) error
	// Probe, if set, answers [FS.Usage].
	Probe func(dir string) (Usage, error)

	probed atomic.Int64 // address space that is mapped for a [probe]
}

// Inject returns the fault, if any, for an operation.
func (v *FS) Inject(op Op, name string) error {
	if v.Fault == nil {
		return nil
	}
	if err := v.Fault(op, name); err != nil {
		return &fs.PathError{Op: op, Path: name, Err: err}
	}
	return nil
}

// File is an open local file.
type File struct {
	*os.File
	fs *FS
	// changing puts writers to sleep. The kernel takes them one at a time too, but has
	// the others spin, which was a fifth of the work of a cold stream.
	changing sync.Mutex
	probe    atomic.Pointer[probe]
}

// Open opens name for reading and writing, with any further flags.
func (v *FS) Open(name string, flag int) (*File, error) {
	if err := v.Inject(OpOpen, name); err != nil {
		return nil, err
	}
	// O_NONBLOCK means nothing to a regular file, but saves os four system calls.
	flag |= os.O_RDWR | syscall.O_NONBLOCK
	f, err := os.OpenFile(name, flag|noAccessTime, 0o600)
	if errors.Is(err, syscall.EPERM) { // it is another user's
		f, err = os.OpenFile(name, flag, 0o600)
	}
	if err != nil {
		return nil, err
	}
	return &File{File: f, fs: v}, nil
}

// Remove deletes name. A file that is already gone is no error.
func (v *FS) Remove(name string) error {
	if err := v.Inject(OpRemove, name); err != nil {
		return err
	}
	if err := os.Remove(name); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// ReadAt implements [io.ReaderAt].
func (f *File) ReadAt(p []byte, off int64) (int, error) {
	if err := f.fs.Inject(OpRead, f.Name()); err != nil {
		return 0, err
	}
	return f.File.ReadAt(p, off)
}

// WriteAt implements [io.WriterAt].
func (f *File) WriteAt(p []byte, off int64) (int, error) {
	if err := f.fs.Inject(OpWrite, f.Name()); err != nil {
		return 0, err
	}
	f.changing.Lock()
	defer f.changing.Unlock()
	return f.File.WriteAt(p, off)
}

// Punch frees the disk blocks of a range, which then reads as zeros. Where the
// file system cannot, the error matches [errors.ErrUnsupported].
func (f *File) Punch(off, n int64) error {
	if err := f.fs.Inject(OpPunch, f.Name()); err != nil {
		return err
	}
	f.changing.Lock()
	defer f.changing.Unlock()
	return os.NewSyscallError("punch hole", punch(f.Fd(), off, n))
}

// IsHole reports whether the n bytes at off are known to have no data. It moves the file's offset.
func (f *File) IsHole(off, n int64) bool {
	data, err := unix.Seek(int(f.Fd()), off, unix.SEEK_DATA)
	return errors.Is(err, unix.ENXIO) || (err == nil && data >= off+n)
}

// Allocated returns the bytes that a file really takes on disk.
func Allocated(info fs.FileInfo) int64 {
	if st, ok := info.Sys().(*syscall.Stat_t); ok {
		return st.Blocks * 512
	}
	return info.Size()
}

// Usage is the state of a file system, as df counts it.
type Usage struct {
	// Used and Free are in bytes. Free leaves out what is reserved for root.
	Used, Free int64
	// Inodes is 0 where the file system does not count them.
	Inodes, FreeInodes int64
}

// Unit returns the size in which files in dir take space, or 0.
func Unit(dir string) int64 {
	var st unix.Statfs_t
	if unix.Statfs(dir, &st) != nil {
		return 0
	}
	return allocationUnit(&st)
}

// Usage probes the file system that holds dir.
func (v *FS) Usage(dir string) (Usage, error) {
	if v.Probe != nil {
		return v.Probe(dir)
	}
	var st unix.Statfs_t
	if err := unix.Statfs(dir, &st); err != nil {
		return Usage{}, fmt.Errorf("statfs %s: %w", dir, err)
	}
	unit := allocationUnit(&st)
	return Usage{
		Used: int64(st.Blocks-st.Bfree) * unit, Free: int64(st.Bavail) * unit,
		Inodes: int64(st.Files), FreeInodes: int64(st.Ffree),
	}, nil
}

// DescriptorLimit returns how many files the process may have open.
func DescriptorLimit() int {
	var lim unix.Rlimit
	if err := unix.Getrlimit(unix.RLIMIT_NOFILE, &lim); err != nil {
		return 256
	}
	return int(min(lim.Cur, 1<<30))
}

// SoleName reports whether a file is a regular one that has no other name.
func SoleName(info fs.FileInfo) bool {
	st, ok := info.Sys().(*syscall.Stat_t)
	return ok && info.Mode().IsRegular() && st.Nlink == 1
}

// ErrInUse means that a directory is locked.
var ErrInUse = errors.New("in use by another cache")

// SameDevice reports whether two paths are on one file system.
func SameDevice(a, b string) bool {
	var sa, sb unix.Stat_t
	return unix.Stat(a, &sa) == nil && unix.Stat(b, &sb) == nil && sa.Dev == sb.Dev
}

// LockDir makes dir, and locks the file name in it, for as long as the result is open.
func (v *FS) LockDir(dir, name string) (*File, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	f, err := v.Open(filepath.Join(dir, name), os.O_CREATE)
	if err != nil {
		return nil, err
	}
	if err = unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB); errors.Is(err, unix.EWOULDBLOCK) {
		dir, _ = filepath.Abs(dir)
		err = fmt.Errorf("the directory %q is %w: stop that one, or use another directory", dir, ErrInUse)
	}
	if err != nil {
		_ = f.Close()
		return nil, err
	}
	return f, nil
}

// Size returns the length of the file.
func (f *File) Size() (int64, error) {
	var st unix.Stat_t
	err := unix.Fstat(int(f.Fd()), &st)
	return st.Size, err
}
