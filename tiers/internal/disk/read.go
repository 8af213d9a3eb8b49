package disk

import (
	"context"
	"errors"
	"io"
	"runtime"
	"sync/atomic"
	"time"

	"github.com/tiercache/tiercache/internal/iox"
	"github.com/tiercache/tiercache/internal/vfs"
)

const (
	// patience is how long a reader waits for the disk before it turns to the origin.
	patience = time.Second
	// A descriptor is prepared at its prepareAt-th read, since that takes long for a file with many holes.
	prepareAt = 8
	// Readers start the disk themselves only while those that wait for it take under one part in queueShare of its queue. Each
	// makes up to two requests, and others use the queue too. One of unknown depth is taken to hold usualQueue.
	queueShare, usualQueue = 4, 64
	// A poll takes about half a microsecond, so maxPolls outlast a read from a local flash disk. They are
	// counted and not timed, so that a reader which loses its CPU does not give up for that.
	maxPolls = 256
	// After polling in vain, a disk's next restAfterPolling reads do not poll. That is all
	// of the time on a network disk, which then spends under 2 µs a read on trying.
	restAfterPolling = 64
	// A reader that is not alone lets the others run instead, at most maxYields times.
	maxYields = 2
	// maxPolled is the longest read that may be done so soon.
	maxPolled = 64 << 10
	// handoverRoom is the memory for a disk's reads that wait in other goroutines. That much keeps a fast disk busy.
	handoverRoom = 16 << 20
)

// ErrSlow means that a read was given up on.
var ErrSlow = errors.New("the disk is not answering")

// A Part is a range of a file, and its bytes.
type Part struct {
	Data []byte
	Off  int64
}

// start has the kernel begin to read p, if it is not empty.
func (p Part) start(fd *vfs.File) {
	if len(p.Data) > 0 {
		fd.Recache(p.Off, int64(len(p.Data)))
	}
}

// Fill fills data, or fails with ErrSlow. It fetches extra, which may be empty, at the same time; what the file lacks of that reads as zeros.
//
// A read that waits in the kernel cannot be abandoned, so the caller makes none. It takes what the page cache has, starts
// the disk on the rest unless that is likely to block, and briefly polls for it. Only then does another
// goroutine wait, since waking that and being woken costs half as much again as a fast disk does.
func (f *File) Fill(data, extra Part) error {
	d, r := f.disk, read{data, extra}
	if fd := d.fds.borrow(f); fd != nil {
		done := d.fillAtOnce(fd, &r)
		d.fds.giveBack(fd)
		if done {
			return nil
		}
	}
	if d.overdue.Any() {
		return ErrSlow
	}
	d.waiting.Add(1)
	defer d.waiting.Add(-1)
	return f.handOver(r)
}

func (d *Disk) fillAtOnce(fd *descriptor, r *read) (done bool) {
	if !fd.Prepared() && fd.reads.Add(1) == prepareAt {
		d.fds.share(fd)
		go func() {
			defer d.fds.giveBack(fd)
			fd.Prepare()
		}()
	}
	if !fd.Prepared() || d.waiting.Load() >= d.maxStarted.Load() || d.Slow() {
		return r.take(fd.ReadResident)
	}
	off, n := r.data.Off, int64(len(r.data.Data))
	last := fd.readTo.Swap(off + n)
	if r.take(fd.ReadCached) {
		return true
	}
	// One of a sequence is left to an ordinary read, which has the kernel read ahead.
	if len(r.data.Data) > maxPolled || (off <= last && last <= off+n) {
		return false
	}
	alone := d.waiting.Add(1) == 1
	defer d.waiting.Add(-1)
	return d.poll(fd.File, r, alone)
}

// A read has the parts that are still to be filled.
type read struct{ data, extra Part }

// take fills what it can by peek, and reports whether nothing is left.
func (r *read) take(peek func(p []byte, off int64) error) bool {
	if len(r.data.Data) > 0 && peek(r.data.Data, r.data.Off) == nil {
		r.data = Part{}
	}
	if len(r.extra.Data) > 0 {
		if err := peek(r.extra.Data, r.extra.Off); err == nil {
			r.extra = Part{}
		} else if errors.Is(err, io.EOF) {
			clear(r.extra.Data)
			r.extra = Part{}
		}
	}
	return len(r.data.Data)+len(r.extra.Data) == 0
}

// poll keeps the CPU only if the reader is alone in waiting for the disk.
func (d *Disk) poll(fd *vfs.File, r *read, alone bool) (done bool) {
	if d.resting.Load() > 0 {
		d.resting.Add(-1)
		return false
	}
	r.data.start(fd)
	r.extra.start(fd)
	if !alone {
		for range maxYields {
			runtime.Gosched()
			if r.take(fd.ReadCached) {
				return true
			}
		}
		return false
	}
	for range maxPolls {
		if r.take(fd.ReadCached) {
			return true
		}
	}
	d.resting.Store(restAfterPolling)
	return false
}

// handOver waits for r no longer than patience. Until an overdue read has ended, the disk gets no more.
//
// The other goroutine may outlive the call, so it reads into a buffer of its own, and first waits for room for that.
func (f *File) handOver(r read) error {
	d, n, dataOff, extraOff := f.disk, len(r.data.Data), r.data.Off, r.extra.Off
	size := n + len(r.extra.Data)
	memory := min(iox.BufferSize(size), handoverRoom)
	var buf *[]byte
	var left atomic.Bool
	leave := func() { // the later of the two goroutines cleans up
		if left.Swap(true) {
			iox.ReturnBuffer(buf)
			d.handovers.Release(memory)
		}
	}
	defer leave()
	var err error
	if !d.overdue.Run(patience, func() {
		_ = d.handovers.Acquire(context.Background(), memory)
		buf = iox.TakeBuffer(size)
		defer leave()
		if !left.Load() {
			err = f.fillWaiting(read{Part{(*buf)[:n], dataOff}, Part{(*buf)[n:], extraOff}})
		}
	}) {
		d.Warn("the cache's disk is slow; reads go to the origin until it answers", "waited", patience)
		return ErrSlow
	}
	copy(r.data.Data, *buf)
	copy(r.extra.Data, (*buf)[n:])
	return err
}

// FillWaiting is [File.Fill] for a caller that can wait for the disk.
func (f *File) FillWaiting(p []byte, off int64) error { return f.fillWaiting(read{data: Part{p, off}}) }

func (f *File) fillWaiting(r read) error {
	return f.use(0, func(fd *vfs.File) error {
		r.extra.start(fd)
		if _, err := fd.ReadAt(r.data.Data, r.data.Off); err != nil || len(r.extra.Data) == 0 {
			return err
		}
		n, _ := fd.ReadAt(r.extra.Data, r.extra.Off)
		clear(r.extra.Data[n:])
		return nil
	})
}
