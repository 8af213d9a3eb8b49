package admission

import (
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"

	"github.com/dustin/go-humanize"

	"github.com/tiercache/tiercache/internal/vfs"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/stats"
)

var (
	// ErrReadBlocked is what a miss gets over the flood watermark with when_full: block.
	ErrReadBlocked = errors.New("the cache's disk is over its flood watermark, so misses are blocked")
	// ErrWriteBlocked is what a write gets over the flood watermark.
	ErrWriteBlocked = errors.New("the cache's disk is over its flood watermark, so writes are blocked")
)

// Disk is what a [Controller] watches.
type Disk interface {
	// Usage probes the file system.
	Usage() (vfs.Usage, error)
	// Freed returns how much the cache has ever evicted from it.
	Freed() (bytes, files int64)
}

// A Decider chooses which files are cached, after the rules have had their say.
// It is asked at each miss, from many goroutines, and must not block.
type Decider interface {
	ShouldCache(origin string, file remote.Object) bool
}

// A Controller holds downloads to the watermarks and rate limits.
type Controller struct {
	// Buffer is the memory for data in flight.
	Buffer Budget

	disk     Disk
	decider  Decider // may be nil
	log      *slog.Logger
	pressure chan struct{}
	config   atomic.Pointer[policies.Config]
	level    atomic.Int32 // a Level; written under mu

	download, throttle limiter
	throttled          atomic.Int64 // nanoseconds

	probing sync.Mutex // keeps probes in order
	mu      struct {
		sync.Mutex
		usage vfs.Usage
		// draining is set from going over high until an eviction has aimed for low.
		draining bool
		// spent is how much of the disk's freed bytes downloads have claimed.
		spent int64
	}
}

// New returns a Controller, which needs [Controller.Configure] before use.
func New(disk Disk, decider Decider, log *slog.Logger) *Controller {
	return &Controller{disk: disk, decider: decider, log: log, pressure: make(chan struct{}, 1)}
}

// Configure applies cfg, which must not change afterwards.
func (c *Controller) Configure(cfg *policies.Config) {
	a := cfg.Admission
	c.Buffer.SetLimit(int64(a.Buffer))
	c.download.setRate(a.DownloadRate)
	c.throttle.setRate(a.ThrottleRate)
	old := c.config.Swap(cfg)
	switch was := old != nil && old.Admission.Frozen; {
	case a.Frozen && !was:
		c.log.Warn("the cache is frozen: misses pass through", "remedy", "set admission.frozen to false and reload")
	case was && !a.Frozen:
		c.log.Info("the cache is no longer frozen")
	}
	c.Check()
}

// Config returns the configuration in force, which must not be changed.
func (c *Controller) Config() *policies.Config { return c.config.Load() }

// Level returns the watermark that the disk was over when it was last checked.
func (c *Controller) Level() Level { return Level(c.level.Load()) }

// Check probes the disk, and returns the watermark that it is over. It does not
// wait for another's probe, so a disk that hangs holds up only one caller.
func (c *Controller) Check() Level {
	if !c.probing.TryLock() {
		return c.Level()
	}
	defer c.probing.Unlock()
	usage, err := c.disk.Usage()
	if err != nil || usage.Total() <= 0 {
		return c.Level()
	}
	bytes, inodes := gauges(usage, c.Config().Admission.Watermarks)
	was := c.Level()
	now := max(bytes.level(was), inodes.level(was))

	c.mu.Lock()
	c.mu.usage = usage
	if now != was {
		c.level.Store(int32(now))
		c.mu.spent, _ = c.disk.Freed()
	}
	c.mu.draining = now >= High || (c.mu.draining && now == Low)
	c.mu.Unlock()
	if now != was {
		c.announce(was, now, usage)
	}
	return now
}

func (c *Controller) announce(was, now Level, u vfs.Usage) {
	marks := c.Config().Admission.Watermarks
	args := []any{
		"state", now.String(), "was", was.String(),
		"used", fmt.Sprintf("%.1f%%", 100*float64(u.Used)/float64(u.Total())), "free", humanize.IBytes(uint64(u.Free)),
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
	c.log.Warn(fmt.Sprintf("the disk is over its %v watermark: %s", now, effect),
		append(args, "remedy", "free space on it, lower tier2.capacity, or raise admission.watermarks")...)
	if now >= High && now > was {
		select {
		case c.pressure <- struct{}{}:
		default:
		}
	}
}

// Pressure signals when the disk goes over its high watermark.
func (c *Controller) Pressure() <-chan struct{} { return c.pressure }

// Excess returns how much to evict now. Once the disk has gone over high, that
// is all that is over low.
func (c *Controller) Excess() (bytes, files int64) {
	level := c.Check()
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.mu.draining {
		return 0, 0
	}
	c.mu.draining = level >= High
	b, i := gauges(c.mu.usage, c.Config().Admission.Watermarks)
	return b.excess(), i.excess()
}

// Verdict is what may be done about a miss.
type Verdict struct {
	// Refusal is why the file's blocks are not to be stored; nil if they are.
	Refusal error
	// NoPrefetch is why nothing may be fetched that no reader has asked for; nil if it may.
	NoPrefetch error
}

var (
	// ErrPaused marks the reasons in a [Verdict] that may pass.
	ErrPaused = errors.New("caching is paused")

	errExcluded = errors.New("the file is excluded from caching")
	errFrozen   = fmt.Errorf("%w: it is frozen", ErrPaused)
	errOverLow  = fmt.Errorf("%w: the disk is over its low watermark", ErrPaused)
	errOverHigh = fmt.Errorf("%w: the disk is over its high watermark", ErrPaused)
)

// Cacheable reports whether the rules and the Decider let a file be cached.
func (c *Controller) Cacheable(origin string, file remote.Object) bool {
	cfg := c.Config()
	return (len(cfg.Rules) == 0 || cfg.Treatment(origin+"/"+file.Key).Cache) && (c.decider == nil || c.decider.ShouldCache(origin, file))
}

// Admit is asked before each download. Its error is [ErrReadBlocked].
func (c *Controller) Admit(origin string, file remote.Object) (Verdict, error) {
	cfg, level := c.Config(), c.Check()
	var v Verdict
	if level >= Low {
		v.NoPrefetch = errOverLow
	}
	switch {
	case !c.Cacheable(origin, file):
		v.Refusal = errExcluded
	case level == Flood && cfg.Admission.WhenFull == "block":
		return v, ErrReadBlocked
	case level == Flood:
		v.Refusal = errOverHigh
	case cfg.Admission.Frozen:
		v.Refusal = errFrozen
	}
	return v, nil
}

// Write is asked before a file is written to the disk. Its error is [ErrWriteBlocked].
func (c *Controller) Write() error {
	if c.Check() == Flood {
		return ErrWriteBlocked
	}
	return nil
}

// Store is asked before a block of n bytes is written, and returns nil if it may be.
func (c *Controller) Store(n int64) error {
	if level := c.Check(); level == Flood || (level == High && c.claimFreed(n, true) < n) {
		return errOverHigh
	}
	return nil
}

// claimFreed sets up to n bytes against those evicted since the level last
// changed, and returns how many. With whole set it takes all n or none.
func (c *Controller) claimFreed(n int64, whole bool) int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	freed, _ := c.disk.Freed()
	credit := min(freed-c.mu.spent, n)
	if whole && credit < n {
		return 0
	}
	c.mu.spent += credit
	return credit
}

// Snapshot fills in the node's part of s.
func (c *Controller) Snapshot(s *stats.Admission) {
	cfg, level := c.Config().Admission, c.Level()
	if s.State = level.String(); cfg.Frozen && level != Flood {
		s.State = "frozen"
	}
	s.BufferBytes = c.Buffer.Used()
	s.ThrottledSeconds = float64(c.throttled.Load()) / 1e9
	c.mu.Lock()
	defer c.mu.Unlock()
	g, _ := gauges(c.mu.usage, cfg.Watermarks)
	s.Disk = stats.Disk{TotalBytes: g.total, UsedBytes: g.used, LowBytes: g.marks[Low], HighBytes: g.marks[High], FloodBytes: g.marks[Flood]}
}
