// Package versions owns the question "which version does this key have, and on whose word?".
//
// Everything that the node learns about a key is a [Fact], and all facts go through one
// ordering rule: an answer counts only if no request that began later, and no write that ended
// later, has been heard from. The version itself is kept in the entry table, so an open that may
// trust it takes no lock here.
//
//	fact.go       facts, and how one changes the table
//	freshness.go  how long a version may be used without asking the origin
//	open.go       finds the version for an open
//	byid.go       keeps the versions that readers name by id
//	lookup.go     asks the origin, once for all who wait together
//	listing.go    what listings confirm and contradict
//	write.go      writes through this node, and the same object under other origins' names
//	hold.go       the files that commits name, and that fronts must leave alone
//	advice.go     where confirmations cost time and never find a change
package versions

import (
	"context"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/tiercache/tiercache/admission"
	"github.com/tiercache/tiercache/internal/engine/fetch"
	"github.com/tiercache/tiercache/internal/engine/origin"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
	"github.com/tiercache/tiercache/workingset"
)

const (
	// maxMissing bounds the keys that are remembered as not found, and those whose last write had no clear outcome.
	maxMissing = 1 << 16
	// maxReceipts bounds the uploads that are remembered until a commit names them.
	// Beyond it, and after a restart, the table's version stands in.
	maxReceipts = 1 << 16
)

// Listings is the catalog. Its methods are called under the registry's lock, and must not wait.
type Listings interface {
	// Listed returns what the last listing of its directory says of name, if that may be relied on.
	Listed(name tiers.Name) (Fact, bool)
	// Observe takes in a fact that the registry has accepted. existed says that the table had a version of name.
	Observe(name tiers.Name, fact Fact, existed bool)
	// Scan calls each with the files below dir, from that key on, in the listings that began before the stamp.
	// When each returns false, it goes on to the next directory. each must not call the catalog.
	Scan(dir tiers.Name, from string, before Stamp, each func(key string) bool)
}

// Options configures a [Registry].
type Options struct {
	Table     *tiers.Table
	Fetcher   *fetch.Fetcher
	Admission *admission.Controller
	Listings  Listings
	Logger    *slog.Logger
}

// A Registry knows the versions at all of a node's origins.
type Registry struct {
	opts    Options
	pool    *origin.Pool
	clock   atomic.Uint64
	closed  atomic.Bool     // set under mu
	lookups sync.WaitGroup  // added to under mu, until closed is set
	life    context.Context // ends at Stop
	end     context.CancelFunc
	usage   usage

	// displaced has what the node had read, where a peer has had that replaced in the table. hasDisplaced spares other nodes' opens its lock.
	displaced    *lru.Cache[tiers.Name, Reading]
	hasDisplaced atomic.Bool

	// mu orders the facts. The catalog's lock and the table's may be taken under it. It is released with unlock.
	mu struct {
		sync.Mutex
		origins []*Origin
		// active has the keys with a look-up or a write under way.
		active  map[tiers.Name]*activity
		missing *simplelru.LRU[tiers.Name, absence]
		// unsettled has when each key was last written with no clear outcome.
		unsettled *simplelru.LRU[tiers.Name, time.Time]
		named     *simplelru.LRU[tiers.Name, []namedVersion]
		receipts  *simplelru.LRU[tiers.Name, Receipt]
		// holds has the files of each shard's commit, sorted by their names within it.
		holds map[tiers.Name][]workingset.File
		// reserved counts the commits under way that name each key, and guarded the fronts that are changing it.
		reserved, guarded map[tiers.Name]int
		// evicted has the versions that the origin still has, and that may have been open when they left the table.
		evicted map[tiers.Name][]*tiers.Entry
		// borrowed has handles for unlock to give up. The last on an old version frees its blocks, which may be slow.
		borrowed []*tiers.Entry
	}
}

// New returns a registry with no origins.
func New(opts Options) *Registry {
	r := &Registry{opts: opts, pool: origin.NewPool(opts.Table.Space(tiers.Tier2).BlockSize, opts.Admission.Pace, opts.Logger)}
	r.mu.active, r.mu.holds = map[tiers.Name]*activity{}, map[tiers.Name][]workingset.File{}
	r.mu.reserved, r.mu.guarded = map[tiers.Name]int{}, map[tiers.Name]int{}
	r.mu.evicted = map[tiers.Name][]*tiers.Entry{}
	r.mu.missing, _ = simplelru.NewLRU[tiers.Name, absence](maxMissing, nil)
	r.mu.named, _ = simplelru.NewLRU[tiers.Name, []namedVersion](maxNamedKeys+1, nil)
	r.mu.unsettled, _ = simplelru.NewLRU[tiers.Name, time.Time](maxMissing, nil)
	r.mu.receipts, _ = simplelru.NewLRU[tiers.Name, Receipt](maxReceipts, nil)
	r.displaced, _ = lru.New[tiers.Name, Reading](maxReceipts)
	r.life, r.end = context.WithCancel(context.Background())
	r.usage.init()
	return r
}

// Sweep frees the replies that nobody has come for, and forgets the evicted versions that have been closed. Call it once a second.
func (r *Registry) Sweep() {
	r.pool.Sweep()
	r.mu.Lock()
	defer r.unlock()
	maps.DeleteFunc(r.mu.evicted, func(_ tiers.Name, all []*tiers.Entry) bool { return !slices.ContainsFunc(all, (*tiers.Entry).IsOpen) })
}

// IsOpen reports whether a handle on this node reads key, even if that has been evicted since.
func (o *Origin) IsOpen(key string) bool {
	if e := o.r.opts.Table.Lookup(o.nameOf(key)); e != nil {
		defer e.Close()
		if e.Shared() {
			return true
		}
	}
	o.r.mu.Lock()
	defer o.r.unlock()
	return slices.ContainsFunc(o.r.mu.evicted[o.nameOf(key)], (*tiers.Entry).IsOpen)
}

// Stop breaks off every request to the origins.
func (r *Registry) Stop() {
	r.mu.Lock()
	r.closed.Store(true)
	r.unlock()
	r.end()
	r.pool.Close()
}

// Close stops the requests, and waits for the look-ups.
func (r *Registry) Close() {
	r.Stop()
	r.lookups.Wait()
	r.mu.Lock()
	defer r.unlock()
	for _, name := range r.mu.named.Keys() {
		r.dropNamedLocked(name, everyVersion)
	}
}

// lock takes r.mu, once name's version is back in the table. After a start, that may take a read of the index.
func (r *Registry) lock(name tiers.Name) {
	e := r.opts.Table.Lookup(name)
	r.mu.Lock()
	r.borrowLocked(e)
}

func (r *Registry) unlock() {
	borrowed := r.mu.borrowed
	r.mu.borrowed = nil
	r.mu.Unlock()
	for _, e := range borrowed {
		e.Close()
	}
}

// borrowLocked has the caller's handle on e, which may be nil, given up by unlock.
func (r *Registry) borrowLocked(e *tiers.Entry) *tiers.Entry {
	if e != nil {
		r.mu.borrowed = append(r.mu.borrowed, e)
	}
	return e
}

// currentLocked returns the table's version of name, or nil. It is valid until unlock.
func (r *Registry) currentLocked(name tiers.Name) *tiers.Entry {
	return r.borrowLocked(r.opts.Table.Lookup(name))
}

// An Origin is one store as the registry sees it. The calls that it embeds go straight to the store.
type Origin struct {
	*origin.Origin
	r      *Registry
	source *fetch.Source
	// location says where the store's keys lie: two origins share an object if location+key is the same for both.
	location string

	// Guarded by Registry.mu.
	overlapping []*Origin // the others that may share objects with it
	written     writeLog
}

// NewOrigin adds the origin called name. location ends in a slash; see [Origin].
func (r *Registry) NewOrigin(name, location string, store remote.Store, cfg policies.Origin) *Origin {
	o := &Origin{Origin: r.pool.New(name, store, cfg), r: r, location: location}
	o.source = r.opts.Fetcher.NewSource(o.Origin, downloads{o})
	r.mu.Lock()
	defer r.unlock()
	for _, other := range r.mu.origins {
		if o.overlaps(other) {
			o.overlapping, other.overlapping = append(o.overlapping, other), append(other.overlapping, o)
		}
	}
	r.mu.origins = append(r.mu.origins, o)
	return o
}

func (o *Origin) nameOf(key string) tiers.Name { return tiers.Name{Origin: o.Name(), Key: key} }
