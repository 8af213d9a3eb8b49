package tiers

import (
	"errors"
	"slices"
	"sync"
	"time"
)

// diskPatience is how long a reader waits for the disk before it turns to the origin.
const diskPatience = time.Second

var errSlowDisk = errors.New("the disk is not answering")

var detourBuffers = sync.Pool{New: func() any { return new([]byte) }}

// readAt fills p, or fails with errSlowDisk. A system call cannot be abandoned,
// so a read that the page cache cannot answer is made by another goroutine, into
// a buffer of its own. While one of those is overdue, no more are started.
func (f *localFile) readAt(p []byte, off int64) error {
	d := f.disk
	if fd := d.fds.borrow(f); fd != nil {
		done := fd.ReadCached(p, off-f.base)
		d.fds.giveBack(f, fd)
		if done {
			return nil
		}
	}
	if d.overdue.Load() > 0 {
		return errSlowDisk
	}
	buf := detourBuffers.Get().(*[]byte)
	*buf = slices.Grow((*buf)[:0], len(p))[:len(p)]
	result, abandoned := make(chan error), make(chan struct{})
	go func() {
		err := f.readWaiting(*buf, off)
		select {
		case result <- err:
		case <-abandoned:
			d.overdue.Add(-1)
		}
	}()
	timer := time.NewTimer(diskPatience)
	defer timer.Stop()
	select {
	case err := <-result:
		copy(p, *buf)
		detourBuffers.Put(buf)
		return err
	case <-timer.C:
		d.overdue.Add(1)
		close(abandoned)
		d.warn("the cache's disk is slow; reads go to the origin until it answers", "waited", diskPatience)
		return errSlowDisk
	}
}
