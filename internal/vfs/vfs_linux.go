package vfs

import "golang.org/x/sys/unix"

func punch(fd uintptr, off, n int64) error {
	for {
		if err := unix.Fallocate(int(fd), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, off, n); err != unix.EINTR {
			return err
		}
	}
}

func allocationUnit(st *unix.Statfs_t) int64 { return st.Frsize }

func readCached(fd uintptr, p []byte, off int64) bool {
	n, err := unix.Preadv2(int(fd), [][]byte{p}, off, unix.RWF_NOWAIT)
	return err == nil && n == len(p)
}
