package tiercache

import (
	"log/slog"

	"github.com/tiercache/tiercache/admission"
	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/lifecycle"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
)

// An Option gives [Open] something that YAML cannot hold.
type Option func(*engine.Options)

func combine(opts []Option) engine.Options {
	all := engine.Options{Stores: map[string]remote.Store{}}
	for _, opt := range opts {
		opt(&all)
	}
	return all
}

// WithStore makes store the origin called name. The origin takes its other
// settings from the configuration, if it is there. The cache does not close store.
func WithStore(name string, store remote.Store) Option {
	return func(o *engine.Options) { o.Stores[name] = store }
}

// WithLogger sets where the cache logs. The default is [slog.Default].
func WithLogger(log *slog.Logger) Option {
	return func(o *engine.Options) { o.Logger = log }
}

// An Order decides which block leaves a tier next. It knows no locks and no
// bytes: the cache calls it from one goroutine at a time, and it must not block.
//
// Blocks are named by slot: small positive numbers, which are used again after
// a block has left, so they can index slices.
type Order interface {
	// Add enters a block. key names it across its stays in the cache.
	Add(slot int, key uint64)
	// Hit says that a block was read again.
	Hit(slot int)
	// Remove takes out a block that is leaving for some other reason.
	Remove(slot int)
	// Evict offers blocks to try, the least valuable first, until try accepts
	// one, and removes that. try refuses blocks that are being read. Evict
	// reports false if it accepted none.
	Evict(try func(slot int) bool) bool
}

// WithTier1Order replaces tier1.eviction with orders that newOrder makes.
func WithTier1Order(newOrder func() Order) Option {
	return withOrder(tiers.Tier1, newOrder)
}

// WithTier2Order replaces tier2.eviction with orders that newOrder makes: one
// for each quota, and one for the other files.
func WithTier2Order(newOrder func() Order) Option {
	return withOrder(tiers.Tier2, newOrder)
}

func withOrder(tier tiers.Tier, newOrder func() Order) Option {
	return func(o *engine.Options) {
		o.Orders[tier] = nil
		if newOrder != nil {
			o.Orders[tier] = func() lifecycle.Order { return newOrder() }
		}
	}
}

// A Decider chooses which files are cached, after the rules have had their say.
// It is asked at each miss, from many goroutines, and must not block.
type Decider interface {
	ShouldCache(origin string, file remote.Object) bool
}

// WithDecider passes through the files that d does not want cached.
func WithDecider(d Decider) Option {
	return func(o *engine.Options) {
		o.Wanted = nil
		if d != nil {
			o.Wanted = d.ShouldCache
		}
	}
}

// An Extent is a range of a file.
type Extent struct{ Offset, Length int64 }

// A Predictor knows a file format's habits. It is told of each read that
// missed, and returns what else of that file to prefetch. It is called from
// many goroutines, and must not block.
type Predictor interface {
	Predict(origin string, file remote.Object, missed Extent) []Extent
}

// WithPredictor prefetches what p predicts, beside the cache's own read-ahead.
func WithPredictor(p Predictor) Option {
	return func(o *engine.Options) {
		o.Predict = func(e *tiers.Entry, off, n int64, fetch func(off, n int64)) {
			for _, x := range p.Predict(e.Name().Origin, e.Object(), Extent{off, n}) {
				fetch(x.Offset, x.Length)
			}
		}
	}
}

// DiskUsage is the state of a file system, as df counts it.
type DiskUsage struct {
	UsedBytes, FreeBytes int64
	// Inodes is 0 where they are not counted.
	Inodes, FreeInodes int64
}

// WithDiskProbe has the watermarks checked against probe instead of the file
// system: for a quota that statfs does not show, or for tests.
func WithDiskProbe(probe func(dir string) (DiskUsage, error)) Option {
	return func(o *engine.Options) {
		o.Probe = func(dir string) (admission.Usage, error) {
			u, err := probe(dir)
			return admission.Usage{Used: u.UsedBytes, Free: u.FreeBytes, Inodes: u.Inodes, FreeInodes: u.FreeInodes}, err
		}
	}
}
