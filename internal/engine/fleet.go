package engine

import (
	"context"
	"fmt"
	"io/fs"
	"iter"
	"log/slog"
	"maps"
	"net/url"
	"path"
	"slices"
	"strings"

	"github.com/tiercache/tiercache/admission"
	"github.com/tiercache/tiercache/internal/engine/commit"
	"github.com/tiercache/tiercache/internal/engine/fetch"
	"github.com/tiercache/tiercache/internal/engine/origin"
	"github.com/tiercache/tiercache/internal/engine/versions"
	"github.com/tiercache/tiercache/internal/input"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/stats"
	"github.com/tiercache/tiercache/tiers"
	"github.com/tiercache/tiercache/workingset"
)

// A Fleet is the other nodes, as an engine needs them. It is implemented above the engine, so that a program without one links none of it.
type Fleet interface {
	origin.Peers
	// Announce returns once the live members know that the objects at paths have changed. A path is an origin's location and a key.
	Announce(paths []string, settled bool)
	// Prepare does all that can fail of a reload, and returns the rest.
	Prepare(policies.Cluster) (apply func(), err error)
	Describe(*stats.Cluster)
	// Stop leaves at once, since the engine is closing.
	Stop()
}

// joinWithin is how many seconds a program has to join its fleet before it is reminded.
const joinWithin = 30

// Join makes fleet the engine's. If it fails, the caller stops fleet.
func (en *Engine) Join(fleet Fleet) error {
	if !en.fleet.CompareAndSwap(nil, &fleet) {
		return fmt.Errorf("%w: the cache is in a fleet already", fs.ErrExist)
	} else if en.closed.Load() { // only now, since Close may have looked for a fleet just before
		return fs.ErrClosed
	}
	en.hasJoined.Store(true)
	en.versions.SetPeers(fleet)
	return nil
}

// Leave undoes Join, for a fleet that has stopped.
func (en *Engine) Leave(fleet Fleet) {
	if en.joined() == fleet {
		en.versions.SetPeers(nil)
		en.fleet.Store(nil)
	}
}

func (en *Engine) joined() Fleet {
	if fleet := en.fleet.Load(); fleet != nil {
		return *fleet
	}
	return nil
}

// Logger returns the engine's.
func (en *Engine) Logger() *slog.Logger { return en.opts.Logger }

func (en *Engine) announce(o *versions.Origin, keys []string, settled bool) {
	fleet := en.joined()
	if fleet == nil {
		return
	}
	var paths []string
	for _, key := range keys {
		if !commit.Reserved(key) {
			paths = append(paths, o.Location()+key)
		}
	}
	if paths != nil {
		fleet.Announce(paths, settled)
	}
}

// ChangedElsewhere is the other end of [Fleet.Announce]. When it returns, not even a crash has an old version trusted.
func (en *Engine) ChangedElsewhere(paths []string, settled bool) {
	known := false
	for _, path := range paths {
		known = en.versions.ChangedElsewhere(path, settled) || known
	}
	if known {
		_ = en.keeper.Sync()
	}
}

// An Offer is what a node has to give to a fleet, and needs from it.
type Offer struct {
	// Stores identifies each origin's store, by the origin's name.
	Stores map[string]StoreID
	// Shards has those with commits of which something is cached.
	Shards []HeldShard
	// CanStore is unset while the node cannot keep new blocks.
	CanStore bool
	// Trusts is set if it must be told of writes.
	Trusts bool
}

// A StoreID is the same on two nodes only if a key means the same object to both.
type StoreID struct {
	ID string
	// Local is set if that holds only on one machine, as for a directory or a loopback address.
	Local bool
}

// A HeldShard is one that the node works on.
type HeldShard struct {
	Origin, Prefix string
	Writes         bool
}

// Offer returns the engine's, as it is now.
func (en *Engine) Offer() Offer {
	cfg := en.admission.Config()
	offer := Offer{Stores: map[string]StoreID{}, Trusts: versions.Trusts(cfg)}
	offer.CanStore = !cfg.Admission.Frozen && en.admission.Check() != admission.Flood && en.table.Space(tiers.Tier2).Capacity >= int64(cfg.BlockSize)
	for name := range cfg.Origins {
		if o := en.origin(name); o != nil {
			offer.Stores[name] = storeID(o)
		}
	}
	for _, s := range en.Shards() {
		if c := &s.counters; c.Commits.Generation.Load() > 0 && c.Tier2.UsedBytes.Load() > 0 {
			offer.Shards = append(offer.Shards, HeldShard{s.name.origin, s.name.prefix, c.Commits.Own.Load()})
		}
	}
	return offer
}

// storeID adds to an origin's location whatever else may choose a web server's answer. Credentials are left out.
func storeID(o *versions.Origin) StoreID {
	cfg, id := o.Config(), o.Location()
	host, _, _ := strings.Cut(id, "/")
	local := host == "file:" || input.IsLoopback(host) || input.IsLoopback(host+":0")
	if u, err := url.Parse(cfg.URL); err == nil && u.Scheme != "s3" {
		id += " " + u.Scheme + " " + u.RawQuery
	}
	for _, name := range slices.Sorted(maps.Keys(cfg.Headers)) {
		if value, _ := cfg.Headers[name].Load(); !strings.EqualFold(name, "Authorization") {
			id += "\n" + strings.ToLower(name) + ": " + value
		}
	}
	return StoreID{id, local}
}

// A Loan is one version, open for a peer.
type Loan struct {
	*fetch.File
	at Location
	// MayDownload is unset if the node would rather give only what it has.
	MayDownload bool
}

// Close ends the loan.
func (l *Loan) Close() {
	_ = l.File.Close()
	l.at.Done()
}

// OpenForPeer opens a version in the origin of that name, or returns nil. With download unset, it makes no request.
func (en *Engine) OpenForPeer(ctx context.Context, origin string, version remote.Object, download bool) *Loan {
	at, err := en.Locate(origin + "/" + version.Key)
	if err != nil {
		return nil
	}
	o := at.Shard.origin
	download = download && !o.Down() && en.admission.Cacheable(origin, version)
	learn := download && (commit.Reserved(version.Key) || !en.commitsOver(origin, version.Key))
	if h := o.OpenForPeer(ctx, version, learn, &at.Shard.counters); h != nil {
		return &Loan{h, at, download}
	}
	at.Done()
	return nil
}

// commitsOver reports whether key lies in a shard whose commits this node makes. Those go by
// the versions that the node has read, so a peer's request must bring in no other.
func (en *Engine) commitsOver(origin, key string) bool {
	en.mu.RLock()
	defer en.mu.RUnlock()
	for key != "" {
		key, _ = path.Split(key)
		key = strings.TrimSuffix(key, "/")
		if s := en.mu.shards[shardName{origin, key}]; s != nil && s.counters.Commits.Own.Load() {
			return true
		}
	}
	return false
}

// A HotFile is a version, and those of its blocks that are in use.
type HotFile struct {
	Origin  string
	Version remote.Object
	Blocks  []workingset.Block
}

// HotFiles yields those that have any such block, in no order of heat, until ctx ends.
func (en *Engine) HotFiles(ctx context.Context) iter.Seq[HotFile] {
	return func(yield func(HotFile) bool) {
		for name := range en.Origins() {
			for e := range en.table.From(tiers.Name{Origin: name}) {
				if ctx.Err() != nil {
					return
				} else if !e.Ref() {
					continue
				}
				f := HotFile{name, e.Object(), en.lifecycle.WorkingSet(e)}
				e.Close()
				if len(f.Blocks) > 0 && f.Version.Versioned() && !yield(f) {
					return
				}
			}
		}
	}
}
