package engine

import (
	"log/slog"

	"github.com/tiercache/tiercache/admission"
	"github.com/tiercache/tiercache/internal/engine/commit"
	"github.com/tiercache/tiercache/internal/engine/fetch"
	"github.com/tiercache/tiercache/internal/knobs"
	"github.com/tiercache/tiercache/lifecycle"
	"github.com/tiercache/tiercache/remote"
)

// Options is what an [Engine] takes beside its configuration. Every field may be left out.
type Options struct {
	// Stores has the origins that the caller has made, and will close.
	Stores map[string]remote.Store
	Logger *slog.Logger
	// Orders replaces the eviction order of each tier.
	Orders [2]func() lifecycle.Order
	// Wanted chooses which files are cached, after the rules.
	Wanted  func(origin string, file remote.Object) bool
	Predict fetch.Predict
	// Probe replaces the file system's figures for the watermarks.
	Probe func(dir string) (admission.Usage, error)
	knobs.Knobs

	// existing refuses a directory that no cache has used.
	existing, readOnly bool
}

// Parts are those of an [Engine], for the tests of one of them.
type Parts struct {
	*commit.Node
	Fetcher *fetch.Fetcher
}

// Parts returns en's.
func (en *Engine) Parts() Parts { return Parts{en.commits, en.fetcher} }
