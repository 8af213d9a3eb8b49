package admission

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"

	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote"
)

var (
	// ErrReadBlocked is what a miss gets over the flood watermark with when_full: block.
	ErrReadBlocked = errors.New("the cache's disk is over its flood watermark, so misses are blocked")
	// ErrWriteBlocked is what a write gets over the flood watermark.
	ErrWriteBlocked = errors.New("the cache's disk is over its flood watermark, so writes are blocked")
)

// A Controller holds downloads to the watermarks and rate limits. It is safe for concurrent use.
type Controller struct {
	// Buffer is the memory for data in flight.
	Buffer Budget

	disks    []*watch
	wanted   func(origin string, file remote.Object) bool // may be nil
	log      *slog.Logger
	pressure chan struct{}
	config   atomic.Pointer[policies.Config]
	level    atomic.Int32 // a Level; written under mu

	download, upload, throttle limiter
	throttled                  atomic.Int64 // nanoseconds

	mu struct {
		sync.Mutex
		// spent is how much of the disks' freed bytes downloads have claimed.
		spent int64
	}
}

// New returns a Controller, which has the default configuration until [Controller.Configure].
// wanted, which may be nil, chooses the files to cache after the rules have had
// their say. It is asked at each miss, from many goroutines, and must not block.
func New(disks []Disk, wanted func(origin string, file remote.Object) bool, log *slog.Logger) *Controller {
	c := &Controller{wanted: wanted, log: cmp.Or(log, slog.Default()), pressure: make(chan struct{}, 1)}
	for _, d := range disks {
		c.disks = append(c.disks, &watch{Disk: d})
	}
	cfg := policies.Default()
	c.config.Store(&cfg)
	c.Buffer.limit.Store(int64(cfg.Admission.Buffer))
	c.throttle.setRate(cfg.Admission.ThrottleRate)
	return c
}

// Configure applies cfg, which is valid and must not change afterwards.
func (c *Controller) Configure(cfg *policies.Config) {
	a := cfg.Admission
	c.Buffer.limit.Store(int64(a.Buffer))
	c.download.setRate(a.DownloadRate)
	c.upload.setRate(a.UploadRate)
	c.throttle.setRate(a.ThrottleRate)
	old := c.config.Swap(cfg)
	switch was := old.Admission.Frozen; {
	case a.Frozen && !was:
		c.log.Warn("the cache is frozen: misses pass through", "remedy", "set admission.frozen to false and reload")
	case was && !a.Frozen:
		c.log.Info("the cache is no longer frozen")
	}
	c.Check()
}

// Config returns the configuration in force, which must not be changed.
func (c *Controller) Config() *policies.Config { return c.config.Load() }

// Decision is what may be done about a miss.
type Decision struct {
	// Refusal is why the file's blocks are not to be stored; nil if they are.
	Refusal error
	// NoPrefetch is why nothing may be fetched that no reader has asked for; nil if it may.
	NoPrefetch error
}

var (
	// ErrPaused marks the reasons in a [Decision] that may pass.
	ErrPaused = errors.New("caching is paused")

	errExcluded = errors.New("the file is excluded from caching")
	errFrozen   = fmt.Errorf("%w: it is frozen", ErrPaused)
	errOverLow  = fmt.Errorf("%w: the disk is over its low watermark", ErrPaused)
	errOverHigh = fmt.Errorf("%w: the disk is over its high watermark", ErrPaused)
)

// Cacheable reports whether the rules and the caller's own choice let a file be cached.
func (c *Controller) Cacheable(origin string, file remote.Object) bool {
	cfg := c.Config()
	return (len(cfg.Rules) == 0 || Treat(cfg, origin+"/"+file.Key).Cache) && (c.wanted == nil || c.wanted(origin, file))
}

// Admit is asked before each download. Its error is [ErrReadBlocked].
func (c *Controller) Admit(origin string, file remote.Object) (Decision, error) {
	cfg, level := c.Config(), c.Check()
	var v Decision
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

// Store is asked before a block of n bytes is written, and returns nil if it may be.
func (c *Controller) Store(n int64) error {
	if level := c.Check(); level == Flood || (level == High && c.takeFreed(n, true) < n) {
		return errOverHigh
	}
	return nil
}

// takeFreed sets up to n bytes against those evicted since the level last
// changed, and returns how many. With whole set it takes all n or none.
func (c *Controller) takeFreed(n int64, whole bool) int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	credit := min(c.freed()-c.mu.spent, n)
	if whole && credit < n {
		return 0
	}
	c.mu.spent += credit
	return credit
}
