package testkit

import (
	"fmt"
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

// PageCacheUse returns how much of the files in dir the kernel has in memory.
func PageCacheUse(t testing.TB, dir string) (total int64) {
	t.Helper()
	paths, err := filepath.Glob(filepath.Join(dir, "*"))
	Check(t, err)
	for _, path := range paths {
		f, err := os.Open(path)
		Check(t, err)
		mem, err := mmap.Map(f, mmap.RDONLY, 0)
		Check(t, err)
		pages := make([]byte, (len(mem)-1)/os.Getpagesize()+1)
		if _, _, errno := unix.Syscall(unix.SYS_MINCORE, uintptr(unsafe.Pointer(&mem[0])), uintptr(len(mem)), uintptr(unsafe.Pointer(&pages[0]))); errno != 0 {
			t.Fatal(errno)
		}
		for _, page := range pages {
			total += int64(page&1) * int64(os.Getpagesize())
		}
		Check(t, mem.Unmap())
		Check(t, f.Close())
	}
	return total
}

// NeedEvictablePages skips a test of the page cache where temporary files live in memory.
func NeedEvictablePages(t testing.TB) {
	const tmpfs, overlay = 0x01021994, 0x794c7630
	var fs syscall.Statfs_t
	Check(t, syscall.Statfs(t.TempDir(), &fs))
	if runtime.GOOS != "linux" || fs.Type == tmpfs || fs.Type == overlay {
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
