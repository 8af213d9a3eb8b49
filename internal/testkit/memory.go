package testkit

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"unsafe"

	"github.com/edsrzf/mmap-go"
	"golang.org/x/sys/unix"
)

// ProcessBytes returns a line of Linux's status of this process, such as "VmSize".
func ProcessBytes(t testing.TB, line string) (n int64) {
	t.Helper()
	status, err := os.ReadFile("/proc/self/status")
	if err != nil {
		t.Skip("needs /proc")
	}
	_, rest, _ := strings.Cut(string(status), line+":")
	_, err = fmt.Sscan(rest, &n)
	Check(t, err)
	return n << 10
}

// AnonymousMemory returns how much of this process is resident, and not of any file.
func AnonymousMemory(t testing.TB) int64 { return ProcessBytes(t, "RssAnon") }

// PageCacheUse is [InPageCache] for a test.
func PageCacheUse(t testing.TB, dir string) int64 {
	t.Helper()
	n, err := InPageCache(dir)
	Check(t, err)
	return n
}

// eachFile calls do with each regular file at or below path that is not empty. Files may go meanwhile.
func eachFile(path string, do func(*os.File) error) error {
	return filepath.Walk(path, func(path string, info fs.FileInfo, err error) error {
		if err == nil && info.Mode().IsRegular() && info.Size() > 0 {
			var f *os.File
			if f, err = os.Open(path); err == nil {
				err = errors.Join(do(f), f.Close())
			}
		}
		if errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		return err
	})
}

// PageOut takes the clean pages of the files at or below path out of the page cache.
func PageOut(path string) error {
	return eachFile(path, func(f *os.File) error {
		DropPages(f)
		return nil
	})
}

// InPageCache returns how much of the files at or below path the kernel has in memory.
func InPageCache(path string) (total int64, _ error) {
	err := eachFile(path, func(f *os.File) error {
		mem, err := mmap.Map(f, mmap.RDONLY, 0)
		if err != nil {
			return err
		}
		pages := make([]byte, (len(mem)-1)/os.Getpagesize()+1)
		if _, _, errno := unix.Syscall(unix.SYS_MINCORE, uintptr(unsafe.Pointer(&mem[0])), uintptr(len(mem)), uintptr(unsafe.Pointer(&pages[0]))); errno != 0 {
			return errors.Join(errno, mem.Unmap())
		}
		for _, page := range pages {
			total += int64(page&1) * int64(os.Getpagesize())
		}
		return mem.Unmap()
	})
	return total, err
}

// NeedEvictablePages skips a test of the page cache where temporary files live in memory.
func NeedEvictablePages(t testing.TB) {
	const tmpfs, overlay = 0x01021994, 0x794c7630
	var st syscall.Statfs_t
	Check(t, syscall.Statfs(t.TempDir(), &st))
	if runtime.GOOS != "linux" || st.Type == tmpfs || st.Type == overlay {
		t.Skip("needs Linux, and temporary files on a disk's own file system")
	}
}

// Heap returns the bytes that are live on the heap.
func Heap() float64 {
	var m runtime.MemStats
	runtime.GC()
	runtime.GC() // pools are emptied in two steps
	runtime.ReadMemStats(&m)
	return float64(m.HeapAlloc)
}
