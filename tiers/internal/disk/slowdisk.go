package disk

import (
	"errors"
	"slices"
	"sync"
	"time"
)

// patience is how long a reader waits for the disk before it turns to the origin.
const patience = time.Second

// ErrSlow means that a read was given up on.
var ErrSlow = errors.New("the disk is not answering")

var detourBuffers = sync.Pool{New: func() any { return new([]byte) }}

// Fill fills p, or fails with ErrSlow. A system call cannot be abandoned,
// so a read that the page cache cannot answer is made by another goroutine, into
// a buffer of its own. While one of those is overdue, no more are started.
func (f *File) Fill(p []byte, off int64) error {
	d := f.disk
	if fd := d.fds.borrow(f); fd != nil {
		done := fd.ReadCached(p, off)
		d.fds.giveBack(fd)
		if done {
			return nil
		}
	}
	if d.overdue.Load() > 0 {
		return ErrSlow
	}
	buf := detourBuffers.Get().(*[]byte)
	*buf = slices.Grow((*buf)[:0], len(p))[:len(p)]
	result, abandoned := make(chan error), make(chan struct{})
	go func() {
		err := f.FillWaiting(*buf, off)
		select {
		case result <- err:
		case <-abandoned:
			d.overdue.Add(-1)
		}
	}()
	timer := time.NewTimer(patience)
	defer timer.Stop()
	select {
	case err := <-result:
		copy(p, *buf)
		detourBuffers.Put(buf)
		return err
	case <-timer.C:
		d.overdue.Add(1)
		close(abandoned)
		d.Warn("the cache's disk is slow; reads go to the origin until it answers", "waited", patience)
		return ErrSlow
	}
}
