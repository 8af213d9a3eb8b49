// Package catalog knows the names at the origins, as the table knows their bytes.
//
//	listing.go  a directory's entries, packed
//	record.go   what is kept of a directory, and its form in the index
//	edits.go    takes in what the registry of versions learns of a name
//	tree.go     answers for a name or a directory
//	flight.go   lists one at the origin
//	walk.go     lists ahead of a walk
//	sequence.go      fetches small files ahead of a reader that goes by the listing
package catalog

import (
	"container/list"
	"context"
	"io/fs"
	"log/slog"
	"path"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"github.com/tidwall/btree"

	"github.com/tiercache/tiercache/tiers"
	"github.com/tiercache/tiercache/workingset"
)

const (
	// maxProbes bounds the memory for answers to whether a name is a directory.
	maxProbes = 16384
	// maxReported bounds the log of names that cannot be shown.
	maxReported = 1000
)

// Options configures a [Catalog].
type Options struct {
	Table *tiers.Table
	// Edit adds a change to the next save of the index.
	Edit func(func(*workingset.Batch))
	// Reserved reports whether a key is the cache's own, and so left out.
	Reserved func(key string) bool
	Logger   *slog.Logger
}

// A Catalog has the listings of one cache. All are in memory, and the index has a copy.
type Catalog struct {
	Options
	ctx     context.Context // ends with the cause fs.ErrClosed
	cancel  context.CancelCauseFunc
	workers sync.WaitGroup // added to under mu, until ctx ends
	// followUntil is, in Unix nanoseconds, until when files that were fetched ahead are expected to be opened; or 0.
	followUntil atomic.Int64

	// mu is held across no call into the table or an origin's requests.
	mu struct {
		sync.Mutex
		records btree.Map[string, *record] // by prefixOf
		ages    list.List                  // of those that count in used, the least recently used first
		// outsized is the last record that was larger than the capacity; it is not saved.
		outsized       *record
		used, capacity int64
		sources        map[string]uint32
		// unsaved has the directories to be written or deleted, with true if their names are.
		unsaved  map[tiers.Name]bool
		probes   *simplelru.LRU[tiers.Name, probe]
		flights  map[tiers.Name][]*flight
		walks    []*walk
		reported map[tiers.Name]bool
		watchers map[*func(tiers.Name)]bool
	}
}

// New returns a catalog of the listings that were saved. [Catalog.Configure] must come next.
func New(opts Options, saved []workingset.Listing) *Catalog {
	c := &Catalog{Options: opts}
	c.ctx, c.cancel = context.WithCancelCause(context.Background())
	c.mu.unsaved, c.mu.flights = map[tiers.Name]bool{}, map[tiers.Name][]*flight{}
	c.mu.reported, c.mu.watchers = map[tiers.Name]bool{}, map[*func(tiers.Name)]bool{}
	c.mu.probes, _ = simplelru.NewLRU[tiers.Name, probe](maxProbes, nil)
	c.restore(saved)
	return c
}

// Configure sets the bytes that listings may take, and what each origin's name stands for.
func (c *Catalog) Configure(capacity int64, sources map[string]uint32) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.mu.capacity, c.mu.sources = capacity, sources
	for _, r := range c.mu.records.Values() {
		if source, known := sources[r.dir.Origin]; known && source != r.source {
			c.dropLocked(r)
		}
	}
	c.trimLocked()
}

// Stop breaks off the listings under way.
func (c *Catalog) Stop() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.cancel(fs.ErrClosed)
}

// Close stops the listings, and waits for them.
func (c *Catalog) Close() {
	c.Stop()
	c.workers.Wait()
}

// goLocked runs work in the background, or reports false if the catalog is closed.
func (c *Catalog) goLocked(work func()) bool {
	if c.ctx.Err() != nil {
		return false
	}
	c.workers.Go(work)
	return true
}

// Drop forgets the listings of dir and of all below it.
func (c *Catalog) Drop(dir tiers.Name) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.dropTreeLocked(dir)
}

// Watch calls changed, which must not wait, for each file below dir that is found to
// have changed or gone other than by a listing, until its result is called.
func (t Tree) Watch(dir string, changed func(key string)) (stop func()) {
	watcher := func(name tiers.Name) {
		if name.Within(t.Name(dir)) {
			changed(name.Key)
		}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.mu.watchers[&watcher] = true
	return func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		delete(t.mu.watchers, &watcher)
	}
}

// Report logs, once, why a name is left out of a listing.
func (c *Catalog) Report(name tiers.Name, why string) {
	c.mu.Lock()
	n := len(c.mu.reported)
	isNew := n < maxReported && !c.mu.reported[name]
	if isNew {
		c.mu.reported[name] = true
	}
	c.mu.Unlock()
	if isNew {
		c.Logger.Warn("a name at the origin cannot be shown", "name", name.String(), "cause", why)
	}
	if isNew && n+1 == maxReported {
		c.Logger.Warn("no more such names will be logged")
	}
}

// prefixOf returns what begins the prefixOf dir and of each directory below it.
func prefixOf(dir tiers.Name) string { return strings.TrimSuffix(dir.String(), "/") + "/" }

// split returns the directory of name, which is not an origin's top, and its name in that.
func split(name tiers.Name) (dir tiers.Name, base string) {
	parent, base := path.Split(name.Key)
	return tiers.Name{Origin: name.Origin, Key: strings.TrimSuffix(parent, "/")}, base
}

func join(dir tiers.Name, base string) tiers.Name {
	return tiers.Name{Origin: dir.Origin, Key: path.Join(dir.Key, base)}
}
