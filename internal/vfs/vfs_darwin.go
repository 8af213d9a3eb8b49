package vfs

import "golang.org/x/sys/unix"

const noAccessTime = 0

func punch(fd uintptr, off, n int64) error {
	// Fstore_t begins with the layout of fpunchhole_t, which x/sys lacks.
	err := unix.FcntlFstore(fd, unix.F_PUNCHHOLE, &unix.Fstore_t{Offset: off, Length: n})
	if err == unix.ENOTTY {
		return unix.ENOTSUP
	}
	return err
}

func allocationUnit(st *unix.Statfs_t) int64 { return int64(st.Bsize) }

func readNoWait(uintptr, []byte, int64) (int, error) { return 0, unix.ENOTSUP }

// StartWriting does nothing: macOS takes no advice on the cache of a range.
func (*File) StartWriting(_, _ int64) {}

// Uncache does nothing.
func (*File) Uncache(_, _ int64) {}

// Recache does nothing.
func (*File) Recache(_, _ int64) {}

// PunchFrees reports whether a hole that is punched below dir gives its space back.
func PunchFrees(string) bool { return true }

func inMemory(uintptr) bool { return false }

func loadExtents(uintptr) {}

// QueueDepth returns 0, for not known.
func QueueDepth(string) int { return 0 }
