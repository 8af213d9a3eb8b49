package catalog

import (
	"context"
	"errors"
	"io/fs"
	"path"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tiercache/tiercache/internal/engine/fetch"
	"github.com/tiercache/tiercache/internal/meter"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
)

const (
	// parallel is how many directories are listed at once for one caller.
	parallel = 32
	// A listing is made again once it has been too old for this many look-ups, and one more for each entriesPerMiss.
	minMisses, entriesPerMiss = 8, 500
)

// A Tree is the catalog of one origin, as one shard uses it. It takes whole keys, with "" for the top.
type Tree struct {
	*Catalog
	origin   *fetch.Origin
	counters *meter.Counters
}

// Tree returns that of origin. Its requests are charged to counters.
func (c *Catalog) Tree(origin *fetch.Origin, counters *meter.Counters) Tree {
	return Tree{c, origin, counters}
}

// Name returns the table's name for key.
func (t Tree) Name(key string) tiers.Name { return tiers.Name{Origin: t.origin.Name(), Key: key} }

// ListTTL returns how long a listing is trusted.
func (t Tree) ListTTL() time.Duration { return time.Duration(t.origin.Config().ListTTL) }

// List returns the listing of dir, from the origin unless one is within list_ttl.
// If the origin does not answer, it returns the last that it has.
func (t Tree) List(ctx context.Context, dir string) (*Listing, error) {
	defer t.foresee(t.Name(dir))()
	return t.list(ctx, t.Name(dir))
}

func (t Tree) freshLocked(r *record) bool {
	return r != nil && !r.doubtful && fetch.Within(t.origin.Config().ListTTL, r.ended)
}

func (t Tree) list(ctx context.Context, dir tiers.Name) (*Listing, error) {
	t.mu.Lock()
	r := t.useLocked(dir)
	if t.freshLocked(r) {
		defer t.mu.Unlock()
		t.counters.CatalogHits.Add(1)
		return t.listingLocked(r), nil
	}
	t.counters.CatalogMisses.Add(1)
	fl, err := t.joinLocked(dir, r != nil)
	if err == nil {
		fl.wanted = true
	}
	t.mu.Unlock()
	if err == nil {
		if err = t.awaitListing(ctx, fl, r != nil); err == nil {
			return fl.listing, nil
		}
	}
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	} else if r == nil || fetch.Definite(err) {
		return nil, err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if now := t.recordLocked(dir); now != nil {
		return t.listingLocked(now), nil
	}
	return r.base.with(r.changes), nil
}

// awaitListing waits for all of fl. A caller with a fallback does so only while pages keep coming.
func (t Tree) awaitListing(ctx context.Context, fl *flight, hasFallback bool) error {
	var shaky <-chan struct{}
	var tick <-chan time.Time
	if hasFallback {
		if err := t.origin.Await(ctx, fl.Question, fl.probed); err != nil {
			return err
		}
		shaky, tick = fl.Shaky(), time.Tick(fetch.StaleAfter)
	}
	for pages := int64(-1); pages != fl.pages.Load(); {
		pages = fl.pages.Load()
		select {
		case <-fl.done:
			return fl.err
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-shaky:
			return fetch.ErrNoAnswer
		case <-tick:
		}
	}
	return fetch.ErrNoAnswer
}

// Refresh lists dir at the origin, whatever the catalog has.
func (t Tree) Refresh(ctx context.Context, dir string) (*Listing, error) {
	t.mu.Lock()
	fl := t.newFlightLocked(t.Name(dir), false)
	t.mu.Unlock()
	if t.fly(ctx, fl); fl.err != nil {
		return nil, fl.err
	}
	return fl.listing, nil
}

// ErrTooLarge means that a tree's listings do not all fit in the catalog.
var ErrTooLarge = errors.New("its listings are larger than tier3.listings")

// Fill refreshes dir and all below it, and calls each with one outcome at a time.
func (t Tree) Fill(ctx context.Context, dir string, each func(dir string, l *Listing, err error)) error {
	t.mu.Lock()
	room := t.mu.capacity
	t.mu.Unlock()
	for level := []string{dir}; len(level) > 0; {
		var mu sync.Mutex
		var next []string
		g, ctx := errgroup.WithContext(ctx)
		g.SetLimit(parallel)
		for _, dir := range level {
			if ctx.Err() != nil {
				break
			}
			g.Go(func() error {
				l, err := t.Refresh(ctx, dir)
				if ctx.Err() != nil {
					return context.Cause(ctx)
				}
				mu.Lock()
				defer mu.Unlock()
				if each(dir, l, err); err != nil {
					return nil
				}
				for _, at := range l.subdirs {
					next = append(next, path.Join(dir, string(l.name(at))))
				}
				if room -= recordCost + l.size(); room < 0 {
					return ErrTooLarge
				}
				return nil
			})
		}
		if err := g.Wait(); err != nil {
			return err
		}
		level = next
	}
	return context.Cause(ctx)
}

// A sighting is what its directory's listing has of a name, and since when.
type sighting struct {
	Entry
	listed bool
	at     time.Time
}

func (t Tree) sightLocked(name tiers.Name) sighting {
	dir, base := split(name)
	r := t.useLocked(dir)
	if r == nil {
		return sighting{Entry: Entry{Name: base}}
	}
	e := r.find(base)
	e.doubted = e.doubted || (r.doubtful && !e.exists())
	return sighting{e, true, r.ended}
}

// settles reports whether s is recent enough to say what key is. A listing revalidates its files.
func (t Tree) settles(s sighting, key string) bool {
	period := t.origin.Config().ListTTL
	if !s.exists() {
		period = t.absenceTrust(key)
	} else if !s.IsDir() {
		period = max(period, t.origin.Revalidate(key))
	}
	return s.listed && !s.doubted && fetch.Within(period, s.at)
}

// absenceTrust returns how long a listing that lacks key says that it is missing. One that
// is trusted for a second at most says nothing, so a file opens as soon as it has been made.
func (t Tree) absenceTrust(key string) policies.Duration {
	if ttl := t.origin.Config().ListTTL; ttl > policies.Duration(time.Second) {
		return min(ttl, t.origin.MissingFor(key))
	}
	return policies.Immediately
}

// sight returns what the listing of key's directory has. It first lists that again,
// if this is cheaper than going on with a look-up for each of its files.
func (t Tree) sight(ctx context.Context, key string) (s sighting, listed bool) {
	dir, _ := split(t.Name(key))
	t.mu.Lock()
	defer t.mu.Unlock()
	s = t.sightLocked(t.Name(key))
	if r := t.recordLocked(dir); s.exists() && !t.settles(s, key) {
		if r.misses++; r.misses > minMisses+r.count/entriesPerMiss {
			r.misses = 0
			t.mu.Unlock()
			_, _ = t.list(ctx, dir) // the look-up will fail too
			t.mu.Lock()
			return t.sightLocked(t.Name(key)), true
		}
	}
	return s, false
}

// Stat returns what a file system shows at key: the version that an open would
// give, or a directory. wasDir says which to look for first. Where the origin cannot
// list, any name that is no file may be a directory; see [Tree.Presumed].
func (t Tree) Stat(ctx context.Context, key string, wasDir bool) (Entry, error) {
	s, listed := t.sight(ctx, key)
	settled := t.settles(s, key)
	switch {
	case listed: // which has been counted
	case settled:
		t.counters.CatalogHits.Add(1)
	default:
		t.counters.CatalogMisses.Add(1)
	}
	if settled && !s.exists() {
		return Entry{}, fs.ErrNotExist
	} else if settled {
		return s.Entry, nil
	}
	directory := Entry{Name: s.Name, Dir: true}
	known := t.knows(key)
	if s.IsDir() || (wasDir && !s.File) {
		if p := t.probe(ctx, key, known); p.err == nil || (known && p.unlistable()) {
			return directory, nil
		} else if !p.unlistable() && !errors.Is(p.err, fs.ErrNotExist) {
			return Entry{}, p.err
		}
	}
	version, err := t.origin.Version(ctx, key, t.counters, s.File || known)
	file := Entry{Name: s.Name, File: true, Version: version}
	switch {
	case errors.Is(err, fetch.ErrNoAnswer) && s.File:
		return s.Entry, nil
	case errors.Is(err, fetch.ErrNoAnswer):
		return directory, nil
	case err == nil:
		file.Dir = version.Size == 0 && t.IsDir(ctx, key, true) == nil
		return file, nil
	case !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, fs.ErrPermission):
		return Entry{}, err
	}
	switch p := t.probe(ctx, key, known); {
	case p.err == nil || p.unlistable():
		return directory, nil
	case errors.Is(p.err, fs.ErrNotExist):
		return Entry{}, err
	default:
		return Entry{}, p.err
	}
}

// IsDir returns nil if key is a directory, and else why not. With isFile set the caller
// has another answer, and so does not wait long for the origin.
func (t Tree) IsDir(ctx context.Context, key string, isFile bool) error {
	known := t.knows(key)
	p := t.ask(ctx, key, known || isFile)
	if known && errors.Is(p.err, fetch.ErrNoAnswer) {
		return nil
	}
	return p.err
}

// probe is IsDir for a name that is no file. known is what [Tree.knows] said.
func (t Tree) probe(ctx context.Context, key string, known bool) probe {
	p := t.ask(ctx, key, known)
	if errors.Is(p.err, fetch.ErrNoAnswer) {
		p.err = nil
	}
	return p
}

// ask returns a probe of key that is recent enough. One page of its listing gives that.
func (t Tree) ask(ctx context.Context, key string, hasFallback bool) probe {
	dir, cfg := t.Name(key), t.origin.Config()
	t.mu.Lock()
	s := t.sightLocked(dir)
	p, probed := t.mu.probes.Get(dir)
	period := cfg.ListTTL
	if p.err != nil {
		period = t.origin.MissingFor(key)
	}
	// A probe edits the listing above it, so where the two differ, the listing is newer.
	probed = probed && fetch.Within(period, p.at) && (!s.listed || s.Dir == (p.err == nil))
	switch listed := s.listed && !s.doubted && fetch.Within(cfg.ListTTL, s.at); {
	case t.freshLocked(t.useLocked(dir)) || (listed && s.Dir):
		p, probed = probe{}, true
	case listed && fetch.Within(t.absenceTrust(key), s.at) && !t.Reserved(dir.Key):
		p, probed = probe{err: fs.ErrNotExist}, true
	}
	if probed {
		t.mu.Unlock()
		return p
	}
	fl, err := t.joinLocked(dir, hasFallback)
	if t.mu.Unlock(); err == nil {
		err = t.awaitProbe(ctx, fl, hasFallback)
	}
	if err != nil {
		return probe{err: err}
	}
	if p = fl.probe; hasFallback && p.err != nil && !p.unlistable() && !fetch.Definite(p.err) {
		p.err = fetch.ErrNoAnswer
	}
	return p
}

// awaitProbe returns nil once fl.probe is set. A caller with a fallback waits only briefly.
func (t Tree) awaitProbe(ctx context.Context, fl *flight, hasFallback bool) error {
	if hasFallback {
		if err := t.origin.Await(ctx, fl.Question, fl.probed); err != nil {
			return err
		}
	}
	select {
	case <-fl.probed:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// knows reports whether key was a directory when the cache last heard of it.
func (t Tree) knows(key string) bool {
	dir := t.Name(key)
	t.mu.Lock()
	p, probed := t.mu.probes.Peek(dir)
	known := t.recordLocked(dir) != nil || (key != "" && t.sightLocked(dir).Dir) || (probed && p.err == nil)
	t.mu.Unlock()
	if !known {
		for range t.Table.In(dir) {
			return true
		}
	}
	return known
}

// Presumed returns nil unless [Tree.Stat] gave a directory for key only because the origin
// cannot list. It then returns the error that a file of that name would have had.
func (t Tree) Presumed(key string) error {
	t.mu.Lock()
	p, _ := t.mu.probes.Peek(t.Name(key))
	t.mu.Unlock()
	switch {
	case !p.unlistable() || t.knows(key):
		return nil
	case errors.Is(p.err, fs.ErrPermission):
		return p.err
	}
	return fs.ErrNotExist
}

// Check asks the origin, now, for the first page of dir. It fails with [fs.ErrNotExist] if there is nothing
// in that. known reports whether the cache has anything of dir to serve without the origin.
func (t Tree) Check(ctx context.Context, dir string) (known bool, err error) {
	known = t.knows(dir)
	t.mu.Lock()
	fl, err := t.joinLocked(t.Name(dir), false)
	if t.mu.Unlock(); err == nil {
		err = t.awaitProbe(ctx, fl, known)
	}
	if err != nil {
		return known, err
	}
	if fl.probe.empty {
		return known, fs.ErrNotExist
	}
	return known, fl.probe.err
}

// Disagree takes in that an open gave another version than [Tree.Stat] had. If the listing
// still differs, as it may for a file that a commit names, Stat no longer goes by it.
func (t Tree) Disagree(opened remote.Object) {
	if l, ok := t.Listed(t.Name(opened.Key)); ok && !l.Version.SameVersion(opened) {
		t.Doubt(t.Name(opened.Key))
	}
}
