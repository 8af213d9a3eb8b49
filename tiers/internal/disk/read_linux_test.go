package disk_test

import (
	"bytes"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"

	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/internal/vfs"
	"github.com/tiercache/tiercache/tiers/internal/disk"
)

func TestWhatIsInMemoryIsReadWithoutWaitingOnAnyFileSystem(t *testing.T) {
	for name, mount := range map[string]func(testing.TB) string{
		"ext4":      func(t testing.TB) string { return kit.SmallExt4(t, 16<<20) },
		"tmpfs":     func(t testing.TB) string { return kit.SmallDisk(t, 16<<20) },
		"overlayfs": kit.Overlay,
	} {
		t.Run(name, func(t *testing.T) {
			dir := mount(t)
			// The fake clock stands still during a read, so a busy disk is never given up on.
			synctest.Test(t, func(t *testing.T) {
				var waits atomic.Int32
				data := kit.Data(1, 3<<20)
				set, err := disk.Open(&vfs.FS{Fault: func(op vfs.Op, _ string) error {
					if op == vfs.OpRead {
						waits.Add(1)
					}
					return nil
				}}, []string{dir}, 1, kit.Quiet)
				kit.Check(t, err)
				defer func() { kit.Check(t, set.Close()) }()
				f := set[0].NewFile()
				kit.Check(t, f.Store(disk.Part{Data: data}, disk.Part{}, disk.Length{}))
				read := func(off, n, extraOff int) {
					got, extra := make([]byte, n), []byte("old bytes")
					kit.Check(t, f.Fill(disk.Part{Data: got, Off: int64(off)}, disk.Part{Data: extra, Off: int64(extraOff)}))
					want := make([]byte, len(extra))
					copy(want, data[min(extraOff, len(data)):])
					if !bytes.Equal(got, data[off:][:n]) || !bytes.Equal(extra, want) {
						t.Errorf("%d bytes from %d, or those at %d, are wrong", n, off, extraOff)
					}
				}
				for range 20 { // before the file is prepared, and after
					read(4095, 2, 1<<20)
					read(1, 2<<20, 5)
				}
				if waits.Load() != 0 {
					t.Errorf("%d reads waited in another goroutine", waits.Load())
				}
				syscall.Sync()
				kit.Check(t, kit.PageOut(dir))
				for _, extraOff := range []int{2 << 20, len(data) - 4, len(data), 2 * len(data)} {
					read(extraOff/4, 5000, extraOff)
				}
			})
		})
	}
}

// Starting a read blocks if the file system must first look the file's blocks up, or if the disk's queue is full.
func TestAReaderStartsTheDiskOnlyWhereThatCannotBlock(t *testing.T) {
	kit.NeedEvictablePages(t)
	for name, c := range map[string]struct {
		earlierReads, waiting int
		starts                bool
	}{"a file just opened": {0, 0, false}, "a file in use": {8, 0, true}, "a crowd": {8, max(vfs.QueueDepth(t.TempDir())/4, 16), false}} {
		synctest.Test(t, func(t *testing.T) {
			d, answer := openHanging(t)
			defer answer()
			f := d.NewFile()
			read := func(off int64) { _ = f.Fill(disk.Part{Data: make([]byte, 1), Off: off}, disk.Part{}) }
			kit.Check(t, f.Store(disk.Part{Data: kit.Data(1, 1<<20)}, disk.Part{}, disk.Length{}))
			for range c.earlierReads {
				read(0)
			}
			for range c.waiting {
				go read(1 << 30)
			}
			synctest.Wait()
			kit.Check(t, f.With(func(fd *vfs.File) { fd.Uncache(0, 1<<20) }))
			before := kit.DeviceBytes(t)
			read(1 << 19)
			if started := kit.DeviceBytes(t) > before; started != c.starts {
				t.Errorf("%s: the reader started the disk: %v", name, started)
			}
		})
	}
}
