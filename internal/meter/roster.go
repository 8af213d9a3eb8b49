package meter

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/tiercache/tiercache/stats"
)

// maxSeries is how many shards have metrics of their own.
const maxSeries = 100

// A Roster is the counters of a node's shards. What a shard has counted stays in
// the node's totals after it has left. The zero value is ready for use.
type Roster struct {
	// Node counts what is done for no shard.
	Node Counters

	mu sync.Mutex
	// A shard stays in the group that it joined, so that no series ever falls.
	named, other group
	// left has, by origin, the traffic of the shards that have left.
	left map[string]Traffic
}

// Traffic is the requests to one origin.
type Traffic struct {
	Requests, Errors int64
	Last             Failure
}

func (t Traffic) plus(c *Counters) Traffic {
	t.Requests, t.Errors = t.Requests+c.Requests.Load(), t.Errors+c.Errors.Load()
	if f := c.lastFailure.Load(); f != nil && !f.Time.Before(t.Last.Time) {
		t.Last = *f
	}
	return t
}

// ByOrigin returns the traffic of each origin that has had a shard.
func (r *Roster) ByOrigin() map[string]Traffic {
	all := map[string]Traffic{}
	r.mu.Lock()
	maps.Copy(all, r.left)
	named, other := r.named, r.other
	r.mu.Unlock()
	for _, c := range slices.Concat(named.live, other.live) {
		all[c.Origin] = all[c.Origin].plus(c)
	}
	return all
}

// A group's fields are replaced, never changed, so that they can be summed without a lock.
type group struct {
	live []*Counters
	left *Counters
}

func (g group) all() []*Counters {
	if g.left == nil {
		return slices.Clip(g.live)
	}
	return append(slices.Clip(g.live), g.left)
}

// Join adds a shard.
func (r *Roster) Join(c *Counters) {
	r.mu.Lock()
	defer r.mu.Unlock()
	g := &r.named
	if len(g.live) >= maxSeries {
		g = &r.other
	}
	g.live = append(g.live, c)
}

// Leave removes a shard, or reports false if the table has files of it, or may get one.
func (r *Roster) Leave(c *Counters) bool {
	if _, active := c.Active.Load(); active != 0 || c.Copied.Load() != 0 || c.Lookups.Load() != 0 || c.Files.Load() != 0 || c.Tier1.Blocks.Load() != 0 || c.Tier2.Blocks.Load() != 0 {
		return false
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, g := range []*group{&r.named, &r.other} {
		if i := slices.Index(g.live, c); i >= 0 {
			left := new(Counters)
			for _, from := range (group{[]*Counters{c}, g.left}).all() {
				left.addTotals(from)
			}
			*g = group{slices.Concat(g.live[:i], g.live[i+1:]), left}
			if r.left == nil {
				r.left = map[string]Traffic{}
			}
			r.left[c.Origin] = r.left[c.Origin].plus(c)
		}
	}
	return true
}

func (r *Roster) groups() (named, other group) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.named, r.other
}

// Sum returns the node's totals.
func (r *Roster) Sum() stats.Stats {
	named, other := r.groups()
	return Sum(slices.Concat(named.all(), other.all(), []*Counters{&r.Node})...)
}

// PinnedBytes returns the part of tier2 that is pinned.
func (r *Roster) PinnedBytes() (n int64) {
	named, other := r.groups()
	for _, c := range slices.Concat(named.live, other.live) {
		n += c.Tier2.PinnedBytes.Load()
	}
	return n
}

// Series returns the shards that have metrics of their own, and one for the rest.
func (r *Roster) Series() (shards []stats.Shard) {
	named, other := r.groups()
	for _, c := range named.live {
		shards = append(shards, stats.Shard{Origin: c.Origin, Prefix: c.Shard, Stats: Sum(c)})
	}
	if rest := other.all(); len(rest) > 0 {
		shards = append(shards, stats.Shard{Origin: "(other)", Prefix: "(other)", Stats: Sum(rest...)})
	}
	return shards
}

func (c *Counters) addTotals(from *Counters) {
	theirs := from.totals()
	for i, total := range c.totals() {
		total.Add(theirs[i].Load())
	}
}

// totals returns the counts that only ever rise.
func (c *Counters) totals() []*atomic.Int64 {
	all := []*atomic.Int64{
		&c.Misses.count, &c.Misses.bytes, &c.Requests, &c.Retries, &c.Hedges, &c.Errors,
		&c.DownloadedBytes, &c.UploadedBytes, &c.BypassedBytes, &c.BypassedReads, &c.FromPeersBytes, &c.ToPeersBytes, &c.RefetchedBytes, &c.Latency.nanos, &c.Healed, &c.Redirects,
		&c.PrefetchedBytes, &c.PrefetchUsedBytes, &c.PrefetchWastedBytes, &c.ChecksumFailures, &c.OriginMismatches, &c.Unverified, &c.DiskErrors,
		&c.CatalogHits, &c.CatalogMisses, &c.Confirmations.Count, &c.Confirmations.Changes, &c.Confirmations.Nanos, &c.StaleAnswers,
		&c.Commits.Conflicts, &c.Commits.Latency.nanos,
	}
	for i := range c.Latency.counts {
		all = append(all, &c.Latency.counts[i], &c.Commits.Latency.counts[i])
	}
	add := func(t *Tally) { all = append(all, &t.count, &t.bytes) }
	for _, tier := range []*TierCounters{&c.Tier1, &c.Tier2} {
		add(&tier.Entered)
		for i := range tier.Hits.stripes {
			add(&tier.Hits.stripes[i].Tally)
		}
		for i := range tier.Evicted {
			add(&tier.Evicted[i])
		}
	}
	return all
}
