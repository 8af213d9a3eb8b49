package catalog

import (
	"context"
	"errors"
	"path"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tiercache/tiercache/internal/engine/versions"
	"github.com/tiercache/tiercache/internal/meter"
	"github.com/tiercache/tiercache/tiers"
)

// parallel is how many directories are listed at once for one caller.
const parallel = 32

// A Tree is the catalog of one origin, as one shard uses it. It takes whole keys, with "" for the top.
type Tree struct {
	*Catalog
	origin   *versions.Origin
	counters *meter.Counters
}

// Tree returns that of origin. Its requests are charged to counters.
func (c *Catalog) Tree(origin *versions.Origin, counters *meter.Counters) Tree {
	return Tree{c, origin, counters}
}

// Name returns the table's name for key.
func (t Tree) Name(key string) tiers.Name { return tiers.Name{Origin: t.origin.Name(), Key: key} }

// ListTTL returns how long a listing is trusted.
func (t Tree) ListTTL() time.Duration { return time.Duration(t.origin.Config().ListTTL) }

// OriginIsDown reports whether the origin is known not to answer.
func (t Tree) OriginIsDown() bool { return t.origin.Down() }

// TrustedFor returns how long after it was learnt [Tree.Stat] may give e for key.
func (t Tree) TrustedFor(key string, e Entry) time.Duration {
	if e.IsDir() {
		return t.ListTTL()
	}
	return max(t.ListTTL(), time.Duration(t.origin.Revalidate(key)))
}

// List returns the listing of dir, from the origin unless one is within list_ttl.
// If the origin does not answer, it returns the last that it has, within stale_if_error.
func (t Tree) List(ctx context.Context, dir string) (*Listing, error) {
	defer t.foresee(t.Name(dir))()
	return t.list(ctx, t.Name(dir))
}

// ListAsOf is [Tree.List] for a caller who began at that time to page through a tree.
// Any listing that would have done then is good enough, however long the caller takes.
func (t Tree) ListAsOf(ctx context.Context, dir string, began time.Time) (*Listing, error) {
	t.mu.Lock()
	if r := t.useLocked(t.Name(dir)); r != nil && !r.needsListing && began.Sub(r.ended) < t.ListTTL() {
		defer t.mu.Unlock()
		t.counters.CatalogHits.Add(1)
		return t.listingLocked(r), nil
	}
	t.mu.Unlock()
	return t.List(ctx, dir)
}

func (t Tree) freshLocked(r *record) bool {
	return r != nil && !r.needsListing && versions.Trusted(t.origin.Config().ListTTL, r.ended)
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
	hasFallback := t.staleLocked(dir) != nil
	fl, err := t.joinLocked(dir, hasFallback)
	if err == nil {
		fl.wanted = true
	}
	t.mu.Unlock()
	if err == nil && hasFallback {
		err = t.awaitPages(ctx, fl)
	}
	if hasFallback && err != nil && ctx.Err() == nil && !versions.Definite(err) {
		if stale := t.stale(dir); stale != nil {
			return stale, nil
		}
	}
	if fl == nil {
		return nil, err
	}
	select {
	case <-fl.done:
		if fl.err != nil {
			return nil, fl.err
		}
		return fl.listing, nil
	case <-ctx.Done():
		return nil, t.giveUp(ctx, fl)
	}
}

// staleLocked returns the record of dir, if that may be used while the origin cannot answer.
func (t Tree) staleLocked(dir tiers.Name) *record {
	r := t.recordLocked(dir)
	if r == nil || r.needsListing || !versions.Trusted(t.origin.StaleIfError(dir.Key+"/"), r.began.Time) {
		return nil
	}
	return r
}

func (t Tree) stale(dir tiers.Name) *Listing {
	t.mu.Lock()
	defer t.mu.Unlock()
	r := t.staleLocked(dir)
	if r == nil {
		return nil
	}
	t.counters.StaleAnswers.Add(1)
	return t.listingLocked(r)
}

// awaitPages waits for all of fl, for a caller that has a fallback, and so only while pages keep coming.
func (t Tree) awaitPages(ctx context.Context, fl *flight) error {
	for {
		pages := fl.pages.Load()
		err := t.origin.Await(ctx, fl.Question, fl.done)
		if err == nil {
			return fl.err
		} else if pages == fl.pages.Load() || ctx.Err() != nil {
			return err
		}
	}
}

// Refresh lists dir at the origin, whatever the catalog has.
func (t Tree) Refresh(ctx context.Context, dir string) (*Listing, error) {
	t.mu.Lock()
	fl := t.newFlightLocked(t.Name(dir), false)
	t.mu.Unlock()
	t.fly(ctx, fl)
	if fl.err != nil {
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
				each(dir, l, err)
				if err != nil {
					return nil
				}
				for _, at := range l.subdirs {
					next = append(next, path.Join(dir, string(l.name(at))))
				}
				room -= recordCost + l.size()
				if room < 0 {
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
