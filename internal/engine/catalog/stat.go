package catalog

import (
	"context"
	"errors"
	"io/fs"
	"strings"
	"time"

	"github.com/tiercache/tiercache/internal/engine/origin"
	"github.com/tiercache/tiercache/internal/engine/versions"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
)

// A listing is made again once it has been too old for this many look-ups, and one more for each entriesPerMiss.
const minMisses, entriesPerMiss = 8, 500

// A listedName is what its directory's listing has of a name, and since when.
type listedName struct {
	Entry
	listed       bool
	began, ended time.Time // of the listing
}

func (t Tree) listedLocked(name tiers.Name) listedName {
	dir, base := split(name)
	r := t.useLocked(dir)
	if r == nil {
		return listedName{Entry: Entry{Name: base}}
	}
	e := r.find(base)
	e.unsure = e.unsure || (r.needsListing && !e.exists())
	return listedName{e, true, r.began.Time, r.ended}
}

// answers reports whether s is recent enough to say what key is. With current set, only what would do for an open is.
func (t Tree) answers(s listedName, key string, current bool) bool {
	switch {
	case !s.listed || s.unsure:
		return false
	case !s.exists():
		return versions.Trusted(t.absenceTrust(key), s.ended)
	case !s.IsDir() && versions.Trusted(t.origin.Revalidate(key), s.began):
		return true
	}
	return (s.IsDir() || !current) && versions.Trusted(t.origin.Config().ListTTL, s.ended)
}

// absenceTrust returns how long a listing that lacks key says that it is missing. One that
// is trusted for a second at most says nothing, so a file opens as soon as it has been made.
func (t Tree) absenceTrust(key string) policies.Duration {
	if ttl := t.origin.Config().ListTTL; ttl > policies.Duration(time.Second) {
		return min(ttl, t.origin.MissingFor(key))
	}
	return policies.Immediately
}

// listed returns what the listing of key's directory has. It first lists that again,
// if this is cheaper than going on with a look-up for each of its files.
func (t Tree) listed(ctx context.Context, key string, current bool) (s listedName, relisted bool) {
	dir, _ := split(t.Name(key))
	t.mu.Lock()
	defer t.mu.Unlock()
	s = t.listedLocked(t.Name(key))
	if r := t.recordLocked(dir); s.exists() && !t.answers(s, key, current) && (!current || t.origin.Revalidate(key) > policies.Immediately) {
		r.misses++
		if r.misses > minMisses+r.count/entriesPerMiss {
			r.misses = 0
			t.mu.Unlock()
			_, _ = t.list(ctx, dir) // the look-up will fail too
			t.mu.Lock()
			return t.listedLocked(t.Name(key)), true
		}
	}
	return s, false
}

// StatOptions says how [Tree.Stat] looks.
type StatOptions struct {
	// WasDir has it look for a directory first.
	WasDir bool
	// Current asks for the version that an open would give now. Otherwise one within list_ttl will do.
	Current bool
}

// Stat returns what a file system shows at key, a file or a directory, and when that was learnt. Where
// the origin cannot list, any name that is no file may be a directory; see [Tree.Presumed].
func (t Tree) Stat(ctx context.Context, key string, opts StatOptions) (Entry, time.Time, error) {
	s, relisted := t.listed(ctx, key, opts.Current)
	answered := t.answers(s, key, opts.Current)
	switch {
	case relisted: // which has been counted
	case answered:
		t.counters.CatalogHits.Add(1)
	default:
		t.counters.CatalogMisses.Add(1)
	}
	if answered && !s.exists() {
		return Entry{}, s.ended, fs.ErrNotExist
	} else if answered {
		return s.Entry, s.ended, nil
	}
	return t.statAtOrigin(ctx, key, s, opts)
}

func (t Tree) statAtOrigin(ctx context.Context, key string, s listedName, opts StatOptions) (_ Entry, asOf time.Time, _ error) {
	directory, asOf := Entry{Name: s.Name, Dir: true}, time.Now()
	known, limit := t.knows(key), t.origin.StaleIfError(key)
	staleDir, staleFile := known && limit > policies.Immediately, s.File && !s.unsure && versions.Trusted(limit, s.began)
	if s.IsDir() || (opts.WasDir && !s.File) {
		if p := t.probe(ctx, key, staleDir); p.err == nil || (known && p.unlistable()) {
			return directory, asOf, nil
		} else if !p.unlistable() && !errors.Is(p.err, fs.ErrNotExist) {
			return Entry{}, asOf, p.err
		}
	}
	req := versions.Request{Key: key, Counters: t.counters, HasFallback: staleFile || (staleDir && !s.File)}
	if !opts.Current {
		req.Tolerate = min(t.origin.Config().ListTTL, policies.Duration(time.Second))
	}
	version, confirmed, err := t.origin.Version(ctx, req)
	switch {
	case errors.Is(err, origin.ErrNoAnswer) && staleFile:
		return s.Entry, s.began, nil
	case errors.Is(err, origin.ErrNoAnswer):
		return directory, asOf, nil
	case err == nil:
		isDir := version.Size == 0 && t.IsDir(ctx, key, true) == nil
		return Entry{Name: s.Name, File: true, Dir: isDir, Version: version}, confirmed, nil
	case !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, fs.ErrPermission):
		return Entry{}, asOf, err
	}
	switch p := t.ask(ctx, key, limit > policies.Immediately); {
	case p.err == nil || p.unlistable() || (staleDir && errors.Is(p.err, origin.ErrNoAnswer)):
		return directory, asOf, nil
	case errors.Is(p.err, fs.ErrNotExist) || errors.Is(p.err, origin.ErrNoAnswer):
		return Entry{}, asOf, err
	default:
		return Entry{}, asOf, p.err
	}
}

// IsDir returns nil if key is a directory, and else why not. The caller has looked for a file of
// that name. With isFile set it has found one, and so does not wait long for the origin.
func (t Tree) IsDir(ctx context.Context, key string, isFile bool) error {
	mayBeStale := t.origin.StaleIfError(key) > policies.Immediately
	p := t.ask(ctx, key, mayBeStale || isFile)
	switch {
	case !mayBeStale || !errors.Is(p.err, origin.ErrNoAnswer):
		return p.err
	case t.knows(key):
		return nil
	}
	return fs.ErrNotExist
}

// probe is IsDir for a name that is no file. With stale set, it is taken for a directory if the origin does not answer.
func (t Tree) probe(ctx context.Context, key string, stale bool) probe {
	p := t.ask(ctx, key, stale)
	if errors.Is(p.err, origin.ErrNoAnswer) {
		p.err = nil
	}
	return p
}

// ask returns a probe of key that is recent enough. One page of its listing gives that.
func (t Tree) ask(ctx context.Context, key string, hasFallback bool) probe {
	dir, cfg := t.Name(key), t.origin.Config()
	t.mu.Lock()
	s := t.listedLocked(dir)
	p, probed := t.mu.probes.Get(dir)
	period := cfg.ListTTL
	if p.err != nil {
		period = t.origin.MissingFor(key)
	}
	// A probe edits the listing above it, so where the two differ, the listing is newer.
	probed = probed && versions.Trusted(period, p.at) && (!s.listed || s.Dir == (p.err == nil))
	switch listed := s.listed && !s.unsure && versions.Trusted(cfg.ListTTL, s.ended); {
	case t.freshLocked(t.useLocked(dir)) || (listed && s.Dir):
		p, probed = probe{}, true
	case listed && versions.Trusted(t.absenceTrust(key), s.ended) && !t.Reserved(dir.Key):
		p, probed = probe{err: fs.ErrNotExist}, true
	}
	if probed {
		t.mu.Unlock()
		return p
	}
	fl, err := t.joinLocked(dir, hasFallback)
	t.mu.Unlock()
	if err == nil {
		err = t.awaitProbe(ctx, fl, hasFallback)
	}
	if err != nil {
		return probe{err: err}
	}
	p = fl.probe
	if hasFallback && p.err != nil && !p.unlistable() && !versions.Definite(p.err) {
		p.err = origin.ErrNoAnswer
	}
	return p
}

// awaitProbe returns nil once fl.probe is set. A caller with a fallback waits only briefly.
func (t Tree) awaitProbe(ctx context.Context, fl *flight, hasFallback bool) error {
	if hasFallback {
		if err := t.origin.Await(ctx, fl.Question, fl.probed); errors.Is(err, origin.ErrNoAnswer) {
			return err
		}
	}
	select {
	case <-fl.probed:
		return nil
	case <-ctx.Done():
		return t.giveUp(ctx, fl)
	}
}

// knows reports whether key was a directory when the cache last heard of it.
func (t Tree) knows(key string) bool {
	dir := t.Name(key)
	t.mu.Lock()
	p, probed := t.mu.probes.Peek(dir)
	known := t.recordLocked(dir) != nil || (key != "" && t.listedLocked(dir).Dir) || (probed && p.err == nil)
	t.mu.Unlock()
	if !known {
		for e := range t.Table.From(t.Name(strings.TrimPrefix(key+"/", "/"))) {
			return e.Name().Within(dir)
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
	t.mu.Unlock()
	if err == nil {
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
	t.mu.Lock()
	defer t.mu.Unlock()
	name := t.Name(opened.Key)
	if s := t.listedLocked(name); s.File && !s.Version.SameVersion(opened) {
		t.unsureLocked(name)
	}
}
