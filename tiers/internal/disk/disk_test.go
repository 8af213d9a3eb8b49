package disk_test

import (
	"bytes"
	"errors"
	"io/fs"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/internal/vfs"
	"github.com/tiercache/tiercache/tiers/internal/disk"
)

func open(t *testing.T, fault func(op, path string) error) disk.Set {
	set, err := disk.Open(&vfs.FS{Fault: fault}, []string{t.TempDir()}, 2, kit.Quiet)
	kit.Check(t, err)
	t.Cleanup(func() { kit.Check(t, set.Close()) })
	return set
}

func TestMoreFilesThanDescriptors(t *testing.T) {
	d := open(t, nil)[0]
	var files [5]disk.File
	for i := range files {
		files[i] = d.NewFile()
		kit.Check(t, files[i].Store(disk.Part{Data: []byte{byte(i)}}, disk.Part{}, disk.Length{}))
	}
	files[0].Delete()
	if err := files[0].Store(disk.Part{Data: []byte{0}}, disk.Part{}, disk.Length{}); !errors.Is(err, fs.ErrNotExist) || len(d.Files()) != 4 {
		t.Errorf("writing a deleted file gave %v; the disk has %v", err, d.Files())
	}
	for i, p := 1, []byte{0}; i < len(files); i++ {
		kit.Check(t, files[i].Fill(disk.Part{Data: p}, disk.Part{}))
		if p[0] != byte(i) {
			t.Errorf("file %d has %d", i, p[0])
		}
	}
	if _, err := disk.Open(new(vfs.FS), []string{d.Dir()}, 2, kit.Quiet); !errors.Is(err, vfs.ErrInUse) {
		t.Errorf("a second user of the directory got %v", err)
	}
}

func TestAFailingDiskIsSetAsideUntilItWorks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var errno atomic.Uintptr
		set := open(t, func(op, _ string) error {
			if err := syscall.Errno(errno.Load()); op == vfs.OpWrite && err != 0 {
				return err
			}
			return nil
		})
		f := set[0].NewFile()
		for _, err := range []syscall.Errno{syscall.ENOSPC, syscall.EIO} {
			errno.Store(uintptr(err))
			for range 3 {
				_ = f.Store(disk.Part{Data: []byte{1}}, disk.Part{}, disk.Length{})
			}
			if (set.Pick() == nil) != (err == syscall.EIO) {
				t.Errorf("after %v, failed is %v", err, set[0].Failed())
			}
		}
		errno.Store(0)
		revived := false
		for range 5 {
			set[0].Sweep(func() { revived = true })
		}
		synctest.Wait()
		if !revived || set.Pick() == nil {
			t.Error("the disk did not come back")
		}
	})
}

func TestAReaderWaitsOneSecondForASlowDiskAndTheNextNotAtAll(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		answer := make(chan struct{})
		d := open(t, func(op, _ string) error {
			switch op {
			case vfs.OpPeek:
				return syscall.EAGAIN
			case vfs.OpRead:
				<-answer
			}
			return nil
		})[0]
		f, began := d.NewFile(), time.Now()
		kit.Check(t, f.Store(disk.Part{Data: []byte{1}}, disk.Part{}, disk.Length{}))
		for range 2 {
			if err := f.Fill(disk.Part{Data: []byte{0}}, disk.Part{}); !errors.Is(err, disk.ErrSlow) || time.Since(began) != time.Second {
				t.Errorf("%v after %v", err, time.Since(began))
			}
		}
		close(answer)
		synctest.Wait()
		kit.Check(t, f.Fill(disk.Part{Data: []byte{0}}, disk.Part{}))
	})
}

// openHanging returns a disk on which no read that has to wait ends before answer is called.
func openHanging(t *testing.T) (d *disk.Disk, answer func()) {
	gate := make(chan struct{})
	return open(t, func(op, _ string) error {
		if op == vfs.OpRead {
			<-gate
		}
		return nil
	})[0], func() { close(gate) }
}

func TestASlowDiskStillServesWhatIsInMemory(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d, answer := openHanging(t)
		defer answer()
		f, got := d.NewFile(), []byte{0}
		kit.Check(t, f.Store(disk.Part{Data: []byte{7}}, disk.Part{}, disk.Length{}))
		pastTheEnd := disk.Part{Data: got, Off: 1 << 20}
		if err := f.Fill(pastTheEnd, disk.Part{}); !errors.Is(err, disk.ErrSlow) || !d.Slow() {
			t.Fatal(err)
		}
		if err := f.Fill(disk.Part{Data: got}, disk.Part{}); err != nil || got[0] != 7 {
			t.Errorf("got %v, error %v", got, err)
		}
	})
}

func TestReadsThatWaitForTheDiskShareAFixedAmountOfMemory(t *testing.T) {
	const readers, size, room = 200, 256 << 10, 16 << 20
	for _, hang := range []time.Duration{time.Millisecond, time.Hour} {
		synctest.Test(t, func(t *testing.T) {
			var begun, served atomic.Int32
			answer, data := make(chan struct{}), kit.Data(1, size)
			f := open(t, func(op, _ string) error {
				switch op {
				case vfs.OpPeek:
					return syscall.EAGAIN
				case vfs.OpRead:
					begun.Add(1)
					<-answer
				}
				return nil
			})[0].NewFile()
			kit.Check(t, f.Store(disk.Part{Data: data}, disk.Part{}, disk.Length{}))
			read := func() {
				got := make([]byte, size)
				if err := f.Fill(disk.Part{Data: got}, disk.Part{}); err == nil && bytes.Equal(got, data) {
					served.Add(1)
				} else if !errors.Is(err, disk.ErrSlow) {
					t.Errorf("wrong bytes, or %v", err)
				}
			}
			for range readers {
				go read()
			}
			time.Sleep(hang)
			if begun.Load() != room/size {
				t.Errorf("%d reads wait for the disk", begun.Load())
			}
			close(answer)
			synctest.Wait()
			read()
			if want := map[bool]int32{true: readers + 1, false: 1}[hang < time.Second]; served.Load() != want {
				t.Errorf("after %v, %d reads were served and not %d", hang, served.Load(), want)
			}
		})
	}
}

func TestADiskWhoseQueueTakesTooLongIsSlow(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const size = 256 << 10
		head := make(chan struct{}, 1)
		d := open(t, func(op, _ string) error {
			switch op {
			case vfs.OpPeek:
				return syscall.EAGAIN
			case vfs.OpRead:
				head <- struct{}{}
				time.Sleep(10 * time.Millisecond)
				<-head
			}
			return nil
		})[0]
		f, began := d.NewFile(), time.Now()
		kit.Check(t, f.Store(disk.Part{Data: make([]byte, size)}, disk.Part{}, disk.Length{}))
		var readers sync.WaitGroup
		for range 200 {
			readers.Go(func() { _ = f.Fill(disk.Part{Data: make([]byte, size)}, disk.Part{}) })
		}
		readers.Wait()
		if waited := time.Since(began); waited > time.Second || !d.Slow() {
			t.Errorf("the readers waited for %v, and the disk is slow: %v", waited, d.Slow())
		}
		time.Sleep(time.Second)
		if d.Slow() {
			t.Error("it is still slow")
		}
	})
}

func TestEveryRunOfPicksFollowsTheRoom(t *testing.T) {
	set, err := disk.Open(new(vfs.FS), []string{t.TempDir(), t.TempDir(), t.TempDir()}, 3, kit.Quiet)
	kit.Check(t, err)
	defer func() { kit.Check(t, set.Close()) }()
	for i, room := range []int64{3 << 40, 0, 1 << 40} {
		set[i].SetRoom(room)
	}
	for range 100 {
		picks := map[*disk.Disk]int{}
		for range 100 {
			picks[set.Pick()]++
		}
		if large, small := picks[set[0]], picks[set[2]]; large < 72 || large > 78 || large+small != 100 {
			t.Fatalf("of 100 files, three quarters of the room got %d, and one quarter %d", large, small)
		}
	}
}
