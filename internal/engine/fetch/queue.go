package fetch

import (
	"cmp"
	"time"
)

// lingerFor is how long a block that could not be stored waits for its reader. Its buffer is given up sooner if another needs it.
const lingerFor = 10 * time.Second

func (f *Fetcher) enqueue(fl *flight) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if fl.download.arrival.Unread {
		f.mu.prefetched.PushBack(fl)
	} else {
		f.mu.demanded.PushBack(fl)
	}
	f.mu.queued.Signal()
}

// dequeue returns the next flight to write, or nil once there can be no more.
func (f *Fetcher) dequeue() *flight {
	f.mu.Lock()
	defer f.mu.Unlock()
	for {
		switch {
		case f.mu.prefetched.Len() > 0:
			return f.mu.prefetched.Remove(f.mu.prefetched.Front()).(*flight)
		case f.mu.demanded.Len() > 0:
			return f.mu.demanded.Remove(f.mu.demanded.Front()).(*flight)
		case f.mu.closed && f.mu.pending == 0:
			return nil
		}
		f.mu.queued.Wait()
	}
}

func (f *Fetcher) writeLoop() {
	for fl := f.dequeue(); fl != nil; fl = f.dequeue() {
		f.write(fl)
	}
}

func (f *Fetcher) write(fl *flight) {
	d := fl.download
	refusal := cmp.Or(d.refusal, fl.unchecked)
	if fl.borrowed {
		refusal = errBorrowed
	} else if refusal == nil {
		refusal = f.admission.Store(int64(len(fl.data)))
	}
	if refusal == nil {
		how := d.arrival
		how.Uses = fl.uses
		refusal = fl.entry.Store(fl.index, fl.data, how)
	}
	if refusal == nil {
		fl.stored.Store(true)
		if end := fl.readTo.Load(); end > 0 {
			fl.entry.Touch(fl.index, int(end))
		}
	} else if !fl.borrowed {
		d.file.counters.BypassedBytes.Add(int64(len(fl.data)))
		d.file.lingered.Store(true)
	}
	fl.bypassed.Store(refusal != nil)
	fl.countBypassed()

	f.mu.Lock()
	fl.refusal = refusal
	if refusal != nil && !fl.spent() && (fl.borrowed || d.file.state.Load() != closed) {
		// Without this, each small read of the block would download it again.
		fl.lingers, fl.landedAt = f.mu.lingering.PushBack(fl), time.Now()
	} else {
		f.removeLocked(fl)
	}
	f.mu.Unlock()
	f.land(fl)
}

// countBypassed counts the flight's reads so far, once it is known that it is not stored.
func (fl *flight) countBypassed() {
	if fl.bypassed.Load() {
		fl.download.file.counters.BypassedReads.Add(fl.reads.Swap(0))
	}
}

// fail ends flights with err, which the first of them met. All are out of sight
// before any reader hears of it, so that its next read joins none of them.
func (f *Fetcher) fail(err error, flights ...*flight) {
	f.mu.Lock()
	for _, fl := range flights {
		f.removeLocked(fl)
	}
	f.mu.Unlock()
	for i, fl := range flights {
		fl.untried = i > 0
		fl.publish(0, err)
		f.land(fl)
	}
}

func (f *Fetcher) land(fl *flight) {
	f.prefetching.Add(-fl.aheadBytes())
	if fl.download.airborne.Add(-1) == 0 {
		fl.entry.Close()
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	fl.landed = true
	f.lessPendingLocked()
}

func (f *Fetcher) lessPending() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.lessPendingLocked()
}

func (f *Fetcher) lessPendingLocked() {
	f.mu.pending--
	if f.mu.pending == 0 && f.mu.closed {
		f.mu.queued.Broadcast()
	}
	f.changedLocked()
}

// Sweep frees what nobody came for: blocks that could not be stored, and histories. Call it once a second.
func (f *Fetcher) Sweep() {
	f.dropLingering(func(fl *flight) bool { return time.Since(fl.landedAt) > lingerFor })
	f.histories.sweep()
}

func (f *Fetcher) dropLingering(which func(*flight) bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for el := f.mu.lingering.Front(); el != nil; {
		fl := el.Value.(*flight)
		el = el.Next()
		if which(fl) {
			f.removeLocked(fl)
		}
	}
}

// Queued returns about how many bytes wait in the write queue.
func (f *Fetcher) Queued() int64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	return int64(f.mu.prefetched.Len()+f.mu.demanded.Len()) * f.blockSize
}
