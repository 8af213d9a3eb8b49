package upload

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tiercache/tiercache/remote"
)

const (
	// Parts start at firstPartSize, and double after every partsPerSize, so
	// that 10,000 hold the largest object without anyone knowing its size.
	firstPartSize = 8 << 20
	partsPerSize  = 1000
	maxSize       = 5 << 40

	// earlyWorkers send parts while writing goes on, and finalWorkers the rest.
	earlyWorkers = 4
	finalWorkers = 8
	// restFor is how long a part that is not written through must be left alone to be sent.
	restFor = time.Second
)

// partBounds returns the offset of part i, counted from 0, and its full size.
func partBounds(i int) (off, size int64) {
	size = firstPartSize << (i / partsPerSize)
	return (size-firstPartSize)*partsPerSize + int64(i%partsPerSize)*size, size
}

// partAt returns the part that holds the byte at off.
func partAt(off int64) int {
	i, size := 0, int64(firstPartSize)
	for ; off >= size*partsPerSize; size *= 2 {
		i, off = i+partsPerSize, off-size*partsPerSize
	}
	return i + int(off/size)
}

// A part is guarded by its upload's mu.
type part struct {
	// writes counts the writes to it that have ended.
	writes    int
	unsent    int64 // bytes written since it was last sent
	lastWrite time.Time
	sending   bool
	tries     int // while writing went on

	// The last successful sending: of so many writes, and so long.
	sentWrites int
	sentLength int64
	receipt    remote.Part
}

func (up *upload) length() int64 {
	up.mu.Lock()
	defer up.mu.Unlock()
	return up.size
}

// partsLocked returns every part of the file as it now is.
func (up *upload) partsLocked() []*part {
	for up.size > 0 && len(up.parts) <= partAt(up.size-1) {
		up.parts = append(up.parts, &part{lastWrite: time.Now()})
	}
	return up.parts
}

// sentLocked reports whether the origin has part i as it now is.
func (up *upload) sentLocked(i int) bool {
	off, size := partBounds(i)
	p := up.parts[i]
	return p.sentWrites == p.writes && p.sentLength == min(size, up.size-off)
}

// wrote notes a write that has ended. One that overlapped the sending of its
// part is counted after that began, so the part is sent again.
func (up *upload) wrote(off, n int64) {
	if n == 0 {
		return
	}
	up.mu.Lock()
	defer up.mu.Unlock()
	up.size = max(up.size, off+n)
	parts := up.partsLocked()
	for i := partAt(off); i <= partAt(off+n-1); i++ {
		p := parts[i]
		start, size := partBounds(i)
		p.writes++
		p.unsent += min(off+n, start+size) - max(off, start)
		p.lastWrite = time.Now()
		if p.unsent >= size {
			up.nudge()
		}
	}
}

func (up *upload) nudge() {
	select {
	case up.ripe <- struct{}{}:
	default:
	}
}

// takeRipe claims a part that is worth sending before the file is closed, or returns -1.
func (up *upload) takeRipe() int {
	up.mu.Lock()
	defer up.mu.Unlock()
	for i, p := range up.parts {
		off, size := partBounds(i)
		if p.sending || off+size > up.size || up.size <= firstPartSize || up.sentLocked(i) {
			continue
		}
		// One that keeps being rewritten, or failing, waits longer each time.
		if (p.unsent >= size && p.tries < 2) || time.Since(p.lastWrite) >= restFor<<min(p.tries, 8) {
			p.sending, p.lastWrite = true, time.Now()
			p.tries++
			return i
		}
	}
	return -1
}

// startEarly sends finished parts in the background, until ctx ends or finish begins.
func (up *upload) startEarly(ctx context.Context) {
	if _, ok := up.Origin.Store().(remote.Multipart); !ok {
		return
	}
	stop, stopped := make(chan struct{}), make(chan struct{})
	ctx, cancel := context.WithCancel(ctx)
	once := sync.OnceFunc(func() { close(stop) })
	up.stopEarly = func(impatient context.Context) {
		once()
		defer context.AfterFunc(impatient, cancel)()
		<-stopped
		cancel()
	}
	go func() {
		defer close(stopped)
		var sending sync.WaitGroup
		defer sending.Wait()
		var busy atomic.Int32
		ticker := time.NewTicker(restFor)
		defer ticker.Stop()
		for {
			select {
			case <-up.ripe:
			case <-ticker.C:
			case <-stop:
				return
			}
			for busy.Load() < earlyWorkers && ctx.Err() == nil {
				i := up.takeRipe()
				if i < 0 {
					break
				}
				busy.Add(1)
				sending.Go(func() {
					_ = up.sendPart(ctx, i) // finish tries again, and reports
					busy.Add(-1)
					up.nudge()
				})
			}
		}
	}()
}
