package admission

import (
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/dustin/go-humanize"

	"github.com/tiercache/tiercache/stats"
)

// Usage is the state of a file system, as df counts it.
type Usage struct {
	// Used and Free are in bytes. Free leaves out what is reserved for root.
	Used, Free int64
	// Inodes is 0 where the file system does not count them.
	Inodes, FreeInodes int64
}

// Disk is what a [Controller] watches.
type Disk interface {
	Dir() string
	// Usage probes the file system.
	Usage() (Usage, error)
	// Cached returns the size of the cache's blocks on it, and Freed how much
	// the cache has ever evicted from it.
	Cached() int64
	Freed() (bytes, files int64)
	// Failed reports whether it is set aside, and Slow whether it keeps a caller waiting.
	Failed() bool
	Slow() bool
	// SetRoom says how much more should go on the disk, against the others.
	SetRoom(bytes int64)
}

// A watch is the state of one disk.
type watch struct {
	Disk
	level   atomic.Int32 // a Level; written under probing
	probing sync.Mutex

	// Guarded by Controller.mu.
	usage Usage
	// draining is set from going over high until an eviction has aimed for low.
	draining bool
}

// last returns what [Controller.Check] last did.
func (c *Controller) last() Level { return Level(c.level.Load()) }

// Check probes the disks, and returns the watermark that the emptiest working one is over.
func (c *Controller) Check() Level {
	var over bool
	for _, w := range c.disks {
		was := Level(w.level.Load())
		now := c.probe(w)
		over = over || (now > was && now >= High)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	best, working := Flood, false
	for _, w := range c.disks {
		if !w.Failed() {
			best, working = min(best, Level(w.level.Load())), true
		}
	}
	if !working {
		best = Normal // the table refuses to store, and reads pass through
	}
	if c.level.Swap(int32(best)) != int32(best) {
		c.mu.spent = c.freed()
	}
	for _, w := range c.disks {
		var room int64
		if g, _ := gauges(w.usage, c.Config().Admission.Watermarks); Level(w.level.Load()) <= best {
			room = max(g.marks[Flood]-g.used, 1)
		}
		w.SetRoom(room)
	}
	if over {
		select {
		case c.pressure <- struct{}{}:
		default:
		}
	}
	return best
}

// probe does not wait for another's probe, so a disk that hangs holds up only one caller.
func (c *Controller) probe(w *watch) Level {
	if w.Failed() || w.Slow() || !w.probing.TryLock() {
		return Level(w.level.Load())
	}
	defer w.probing.Unlock()
	was := Level(w.level.Load())
	usage, err := w.Usage()
	if err != nil || usage.Used+usage.Free <= 0 {
		return was
	}
	bytes, inodes := gauges(usage, c.Config().Admission.Watermarks)
	now := max(bytes.level(was), inodes.level(was))
	c.mu.Lock()
	w.usage, w.draining = usage, now >= High || (w.draining && now == Low)
	c.mu.Unlock()
	w.level.Store(int32(now))
	if now != was {
		c.announce(w, was, now, usage)
	}
	return now
}

func (c *Controller) announce(w *watch, was, now Level, u Usage) {
	marks := c.Config().Admission.Watermarks
	args := []any{
		"dir", w.Dir(), "state", now.String(), "was", was.String(),
		"used", fmt.Sprintf("%.1f%%", 100*float64(u.Used)/float64(u.Used+u.Free)), "free", humanize.IBytes(uint64(u.Free)),
		"watermarks", fmt.Sprintf("%v/%v/%v", marks.Low, marks.High, marks.Flood),
	}
	if u.Inodes > 0 {
		args = append(args, "free_inodes", u.FreeInodes, "inodes", u.Inodes)
	}
	if now == Normal {
		c.log.Info("the disk is under its low watermark again", args...)
		return
	}
	effect := [...]string{
		Low:   "prefetch stops, and downloads are throttled",
		High:  "the cache evicts, and stores only as much as it has evicted",
		Flood: "writes are blocked, and misses are not cached",
	}[now]
	if len(c.disks) > 1 {
		effect = "blocks go to emptier disks; if there is none, " + effect
	}
	c.log.Warn(fmt.Sprintf("the disk is over its %v watermark: %s", now, effect),
		append(args, "remedy", "free space on it, lower tier2.capacity, or raise admission.watermarks")...)
}

// Pressure signals when a disk goes over its high watermark.
func (c *Controller) Pressure() <-chan struct{} { return c.pressure }

// Excess returns how much to evict now from disk i. Once it has gone over high,
// that is all that is over low.
func (c *Controller) Excess(i int) (bytes, files int64) {
	w := c.disks[i]
	level := c.probe(w)
	c.mu.Lock()
	defer c.mu.Unlock()
	if !w.draining || w.Failed() {
		return 0, 0
	}
	w.draining = level >= High
	b, n := gauges(w.usage, c.Config().Admission.Watermarks)
	return b.excess(), n.excess()
}

// Write is asked before a file is written to d, or with nil to any disk. Its
// error is [ErrWriteBlocked]. Without probe it goes by the last check.
func (c *Controller) Write(d Disk, probe bool) error {
	if probe {
		c.Check()
	}
	for _, w := range c.disks {
		if w.Disk == d && Level(w.level.Load()) == Flood {
			return ErrWriteBlocked
		}
	}
	if c.last() == Flood {
		return ErrWriteBlocked
	}
	return nil
}

func (c *Controller) freed() (total int64) {
	for _, w := range c.disks {
		bytes, _ := w.Freed()
		total += bytes
	}
	return total
}

// Snapshot fills in the node's part of s.
func (c *Controller) Snapshot(s *stats.Admission) {
	cfg, level := c.Config().Admission, c.last()
	s.State = level.String()
	if cfg.Frozen && level != Flood {
		s.State = "frozen"
	}
	s.BufferBytes = c.Buffer.Used()
	s.ThrottledSeconds = float64(c.throttled.Load()) / 1e9
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, w := range c.disks {
		g, _ := gauges(w.usage, cfg.Watermarks)
		d := stats.Disk{
			Dir: w.Dir(), State: Level(w.level.Load()).String(), CachedBytes: w.Cached(),
			TotalBytes: g.total, UsedBytes: g.used, LowBytes: g.marks[Low], HighBytes: g.marks[High], FloodBytes: g.marks[Flood],
		}
		if w.Failed() {
			d.State = "failed"
		} else if w.Slow() {
			d.State = "slow"
		}
		s.Disks = append(s.Disks, d)
	}
}
