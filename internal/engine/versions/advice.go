package versions

import (
	"cmp"
	"path"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/tiercache/tiercache/tiers"
)

const (
	maxWatchedPrefixes = 1024
	// A prefix is worth advice once so many opens have waited so long for confirmations.
	minConfirmations = 100
	minWaited        = 500 * time.Millisecond
)

// A Prefix is a shard's directory, and what confirming the versions under it has cost.
type Prefix struct {
	tiers.Name
	Confirmations, Changes int64
	Waited                 time.Duration
	// last is the key that was confirmed last.
	last string
}

// usage has the prefixes that were opened last, of those for which revalidate is not set.
type usage struct {
	mu       sync.Mutex
	prefixes *simplelru.LRU[tiers.Name, *Prefix]
}

func (u *usage) init() {
	u.prefixes, _ = simplelru.NewLRU[tiers.Name, *Prefix](maxWatchedPrefixes, nil)
}

// noteConfirmation counts that req has waited for the origin to say whether a known version is current.
func (o *Origin) noteConfirmation(req *Request, waited time.Duration, changed bool) {
	var changes int64
	if changed {
		changes = 1
	}
	counters := &req.Counters.Confirmations
	counters.Count.Add(1)
	counters.Changes.Add(changes)
	counters.Nanos.Add(int64(waited))
	if req.MaxAge != 0 || o.Revalidate(req.Key) != 0 { // somebody has asked for this
		return
	}
	name := o.nameOf(topDirectory(req.Counters.Shard, req.Key))
	u := &o.r.usage
	u.mu.Lock()
	defer u.mu.Unlock()
	p, ok := u.prefixes.Get(name)
	if !ok {
		name.Key = strings.Clone(name.Key)
		p = &Prefix{Name: name}
		u.prefixes.Add(name, p)
	}
	p.Confirmations, p.Changes, p.Waited = p.Confirmations+1, p.Changes+changes, p.Waited+waited
	p.last = strings.Clone(req.Key)
}

// topDirectory returns the first directory below the shard's prefix that has key, or that prefix.
func topDirectory(shard, key string) string {
	dir, _, deeper := strings.Cut(strings.TrimPrefix(key, shard+"/"), "/")
	if !deeper {
		return shard
	}
	return path.Join(shard, dir)
}

// Unchanging returns the prefixes whose confirmations have cost time and never found a change, the dearest first.
func (r *Registry) Unchanging() (found []Prefix) {
	r.usage.mu.Lock()
	var all []Prefix
	for _, p := range r.usage.prefixes.Values() {
		all = append(all, *p)
	}
	r.usage.mu.Unlock()
	r.mu.Lock()
	origins := r.mu.origins
	r.unlock()
	for _, p := range all {
		if p.Confirmations < minConfirmations || p.Waited < minWaited {
			continue
		}
		changes := slices.ContainsFunc(all, func(q Prefix) bool { return q.Changes > 0 && (q.Name == p.Name || q.Within(p.Name)) })
		// The advice may have been taken since.
		taken := slices.ContainsFunc(origins, func(o *Origin) bool { return o.Name() == p.Origin && o.Revalidate(p.last) != 0 })
		if !changes && !taken {
			found = append(found, p)
		}
	}
	slices.SortFunc(found, func(a, b Prefix) int { return cmp.Compare(b.Waited, a.Waited) })
	return found
}
