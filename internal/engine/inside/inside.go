// Package inside is the way into a cache for those parts of this module that
// need more of it than its users do. The root package sets the variables.
package inside

import (
	"context"
	"io"
	"time"

	"github.com/tiercache/tiercache/admission"
	"github.com/tiercache/tiercache/internal/engine/catalog"
	"github.com/tiercache/tiercache/internal/engine/commit"
	"github.com/tiercache/tiercache/internal/engine/fetch"
	"github.com/tiercache/tiercache/internal/engine/keeper"
	"github.com/tiercache/tiercache/internal/engine/upload"
	"github.com/tiercache/tiercache/internal/knobs"
	"github.com/tiercache/tiercache/internal/meter"
	"github.com/tiercache/tiercache/tiers"
)

// Parts are those of one cache.
type Parts struct {
	Table     *tiers.Table
	Admission *admission.Controller
	Keeper    *keeper.Keeper
	Fetcher   *fetch.Fetcher
	Uploader  *upload.Uploader
	Fronts    *meter.Fronts
}

// ShardParts are those of one shard.
type ShardParts struct {
	Origin   *fetch.Origin
	Tree     catalog.Tree
	Counters *meter.Counters
}

// Settings are those of [tiers.Options] that have no YAML key.
type Settings struct {
	knobs.Knobs
	Probe func(dir string) (admission.Usage, error)
}

var (
	// PartsOf returns the parts of a *tiercache.Cache.
	PartsOf func(cache io.Closer) Parts
	// Visit is Locate for one request, and returns a *tiercache.Shard. If leave is not nil, it
	// must be called when the request is over; the shard then stays only if it has a file.
	Visit func(cache io.Closer, path string) (shard io.Closer, name string, leave func(), err error)
	// ShardOf returns the parts of a *tiercache.Shard.
	ShardOf func(shard io.Closer) ShardParts
	// HandleOf returns that of a *tiercache.File.
	HandleOf func(file io.Closer) *fetch.File
	// Option returns a tiercache.Option, a type that cannot be named from below it.
	Option func(change func(*Settings)) any
)

// WithMaxAge is [fetch.WithMaxAge].
func WithMaxAge(ctx context.Context, age time.Duration) context.Context {
	return fetch.WithMaxAge(ctx, age)
}

// Reserved is [commit.Reserved].
func Reserved(key string) bool { return commit.Reserved(key) }
