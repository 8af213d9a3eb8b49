package vfs

import (
	"fmt"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// noAccessTime keeps a read from the page cache out of the file system's journal, which waits for the disk.
const noAccessTime = unix.O_NOATIME

func punch(fd uintptr, off, n int64) error {
	for {
		if err := unix.Fallocate(int(fd), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, off, n); err != unix.EINTR {
			return err
		}
	}
}

func allocationUnit(st *unix.Statfs_t) int64 { return st.Frsize }

func readNoWait(fd uintptr, p []byte, off int64) (int, error) {
	return unix.Preadv2(int(fd), [][]byte{p}, off, unix.RWF_NOWAIT)
}

// StartWriting has the kernel begin to write a range to disk.
func (f *File) StartWriting(off, n int64) {
	_ = unix.SyncFileRange(int(f.Fd()), off, n, unix.SYNC_FILE_RANGE_WRITE)
}

// Uncache takes a range out of the page cache. It waits until that is on disk, since dirty pages would stay.
func (f *File) Uncache(off, n int64) {
	_ = unix.SyncFileRange(int(f.Fd()), off, n, unix.SYNC_FILE_RANGE_WRITE_AND_WAIT)
	_ = unix.Fadvise(int(f.Fd()), off, n, unix.FADV_DONTNEED)
}

// Recache has the kernel begin to read a range into the page cache.
func (f *File) Recache(off, n int64) { _ = unix.Fadvise(int(f.Fd()), off, n, unix.FADV_WILLNEED) }

// PunchFrees reports whether a hole that is punched below dir gives its space back. Btrfs
// keeps an extent until all of it has been punched, and its files' sizes do not show that.
func PunchFrees(dir string) bool {
	var st unix.Statfs_t
	return unix.Statfs(dir, &st) != nil || uint32(st.Type) != unix.BTRFS_SUPER_MAGIC
}

func inMemory(fd uintptr) bool {
	var st unix.Statfs_t
	return unix.Fstatfs(int(fd), &st) == nil && st.Type == unix.TMPFS_MAGIC
}

// loadExtents has ext4 read the file's extent tree, and keep it. Other file systems refuse; XFS loads all of it at the first read.
func loadExtents(fd uintptr) {
	const ioctlFiemap, flagCache = 0xc020660b, 4
	request := struct {
		start, length uint64
		flags         uint32
		_             [3]uint32 // no room for a list of extents
	}{length: 1, flags: flagCache}
	_, _, _ = unix.Syscall(unix.SYS_IOCTL, fd, ioctlFiemap, uintptr(unsafe.Pointer(&request)))
}

// QueueDepth returns how many requests the disk of dir can hold, or 0 if that is not known.
func QueueDepth(dir string) (n int) {
	var st unix.Stat_t
	if unix.Stat(dir, &st) != nil {
		return 0
	}
	for _, queue := range []string{"queue", "../queue"} { // a whole disk's, or that of a partition's disk
		text, _ := os.ReadFile(fmt.Sprintf("/sys/dev/block/%d:%d/%s/nr_requests", unix.Major(st.Dev), unix.Minor(st.Dev), queue))
		_, _ = fmt.Sscan(string(text), &n)
	}
	return n
}
