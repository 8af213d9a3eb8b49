package catalog

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/tiercache/tiercache/internal/engine/origin"
	"github.com/tiercache/tiercache/internal/engine/versions"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
)

// A flight is one listing at the origin. A shared one belongs to the catalog, so
// no caller's cancellation touches another.
type flight struct {
	origin.Question
	dir   tiers.Name
	began versions.Stamp

	// Guarded by Catalog.mu. Unless it is wanted whole, it ends after its first page.
	shared, wanted, distrusted bool
	overtaken                  bool // by a change that it may not show
	edits                      []pendingEdit
	// callers counts those who have joined it and have not given up.
	callers int
	abandon context.CancelFunc
	// pages counts those that have come.
	pages atomic.Int64

	// probed is closed once probe is set, and done once listing or err is.
	probed, done chan struct{}
	probe        probe
	listing      *Listing
	err          error
}

// A pendingEdit is one that the origin's answer may be too old to show.
type pendingEdit struct {
	name string
	edit func(*Entry)
}

// A probe is whether a directory exists: it does if err is nil.
type probe struct {
	at  time.Time
	err error
	// empty is set if it exists, and has nothing in it.
	empty bool
}

func (p probe) unlistable() bool {
	return errors.Is(p.err, errors.ErrUnsupported) || errors.Is(p.err, fs.ErrPermission)
}

func (t Tree) newFlightLocked(dir tiers.Name, shared bool) *flight {
	fl := &flight{
		Question: origin.NewQuestion(), dir: dir, began: t.origin.Now(), shared: shared, wanted: !shared,
		probed: make(chan struct{}), done: make(chan struct{}),
	}
	t.mu.flights[dir] = append(t.mu.flights[dir], fl)
	return fl
}

// joinLocked returns a shared flight for dir. A caller with a fallback gets [origin.ErrNoAnswer] if one would be in vain.
func (t Tree) joinLocked(dir tiers.Name, hasFallback bool) (*flight, error) {
	// Where no listing is trusted, one under way is already too old.
	if i := slices.IndexFunc(t.mu.flights[dir], func(fl *flight) bool { return fl.shared }); i >= 0 && t.origin.Config().ListTTL != policies.Immediately {
		t.mu.flights[dir][i].callers++
		return t.mu.flights[dir][i], nil
	}
	if t.ctx.Err() != nil {
		return nil, fs.ErrClosed
	}
	if hasFallback && t.origin.Down() && len(t.mu.flights) >= origin.MaxWhileDown {
		return nil, origin.ErrNoAnswer
	}
	fl := t.newFlightLocked(dir, true)
	ctx, abandon := context.WithCancel(t.ctx)
	fl.callers, fl.abandon = 1, abandon
	t.goLocked(func() {
		defer abandon()
		t.fly(ctx, fl)
	})
	return fl, nil
}

// giveUp takes in that a caller of fl has gone, and returns why. After the last, fl goes on
// only if pages are coming: a caller who tries again would otherwise never see the end of a large directory.
func (t Tree) giveUp(ctx context.Context, fl *flight) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	fl.callers--
	if fl.callers == 0 && fl.pages.Load() == 0 {
		fl.shared = false
		fl.abandon()
	}
	return context.Cause(ctx)
}

// fly lists fl's directory, and has the catalog and the table take that in before anyone sees it.
func (t Tree) fly(ctx context.Context, fl *flight) {
	defer close(fl.done)
	listing, whole := &Listing{dir: fl.dir.Key}, true
	var bad error
	err := t.origin.ListFor(ctx, fl.Question, fl.dir.Key, t.counters, func(page remote.Page) bool {
		fl.pages.Add(1)
		bad = t.addPage(listing, fl.dir, page)
		if bad == nil && page.Next != "" {
			whole = t.goOn(fl)
		}
		return bad == nil && whole
	})
	if !whole {
		return
	}
	fl.err = cmp.Or(err, bad)
	if fl.err == nil {
		listing = listing.sorted()
		t.reconcile(listing, fl.began) // before another caller can see it
	}
	t.mu.Lock()
	t.landLocked(fl)
	result := probe{at: time.Now(), err: fl.err}
	if fl.err == nil || errors.Is(fl.err, fs.ErrNotExist) {
		result = t.installLocked(fl, listing)
	} else if result.unlistable() {
		t.mu.probes.Add(fl.dir, result)
		t.relistLocked(fl.dir) // a denial stands until the origin allows again
	}
	t.mu.Unlock()
	if fl.listing != nil {
		t.reconcile(fl.listing, fl.began) // for what opens took from the old listing meanwhile
	}
	fl.answerProbe(result)
}

// reconcile shows l to the registry of versions.
func (t Tree) reconcile(l *Listing, began versions.Stamp) {
	prefix := strings.TrimPrefix(l.dir+"/", "/")
	t.origin.ObserveListing(versions.Listing{
		Stamp: began, Prefix: prefix, Delimiter: "/",
		File: func(key string) (remote.Object, bool) {
			e := l.Find(key[len(prefix):])
			return e.Version, e.File
		},
		HasGroup: func(group string) bool { return l.Find(group[len(prefix) : len(group)-1]).Dir },
	})
}

func (fl *flight) answerProbe(p probe) {
	if fl.probe.at.IsZero() {
		fl.probe = p
		close(fl.probed)
	}
}

func (c *Catalog) addPage(l *Listing, dir tiers.Name, page remote.Page) error {
	for _, obj := range page.Objects {
		if !origin.PossibleSize(obj.Size) {
			return fmt.Errorf("origin gave an impossible size for %q", obj.Key)
		}
		if !c.Reserved(obj.Key) {
			l.add(Entry{Name: path.Base(obj.Key), File: true, Version: obj})
		}
	}
	for _, sub := range page.Dirs {
		if !c.Reserved(sub) {
			l.add(Entry{Name: path.Base(sub), Dir: true})
		}
	}
	for _, key := range page.Omitted {
		c.Report(tiers.Name{Origin: dir.Origin, Key: key}, "no path can name it, or it is no regular file within the origin")
	}
	if len(l.data) >= maxListing {
		return errors.New("the directory's listing is over 2 GiB")
	}
	return nil
}

// goOn takes in a page that is not the last, and reports whether the next is wanted.
func (c *Catalog) goOn(fl *flight) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if fl.probe.at.IsZero() {
		c.existsLocked(fl.dir)
		fl.answerProbe(probe{at: time.Now()})
		c.mu.probes.Add(fl.dir, fl.probe)
	}
	if !fl.wanted {
		c.landLocked(fl)
	}
	return fl.wanted
}

func (c *Catalog) landLocked(fl *flight) {
	c.mu.flights[fl.dir] = slices.DeleteFunc(c.mu.flights[fl.dir], func(other *flight) bool { return other == fl })
	if len(c.mu.flights[fl.dir]) == 0 {
		delete(c.mu.flights, fl.dir)
	}
}

// installLocked completes fl, whose directory has these entries or was not found.
func (c *Catalog) installLocked(fl *flight, listed *Listing) probe {
	if fl.err != nil {
		listed = &Listing{dir: fl.dir.Key}
	}
	r := &record{
		dir: fl.dir, source: c.mu.sources[fl.dir.Origin], began: fl.began, ended: time.Now(), distrusted: fl.distrusted, base: listed,
	}
	listed.ended = r.ended
	for _, n := range fl.edits {
		r.apply(n.name, n.edit)
	}
	r.fold()
	fl.listing, r.count = r.base, r.base.Len()
	if r.count > 0 {
		fl.err = nil // this node has written there meanwhile
	}
	result := probe{r.ended, fl.err, fl.err == nil && r.count == 0}
	if old := c.recordLocked(fl.dir); fl.overtaken || (old != nil && old.began.After(fl.began)) {
		return result
	}
	c.mu.probes.Add(fl.dir, result)
	if fl.err != nil {
		c.absentLocked(fl.dir)
		return result
	}
	c.replaceLocked(r)
	if r.occupied() {
		c.existsLocked(fl.dir)
	} else if listed.Len() > 0 { // this node has emptied it meanwhile
		c.shrunkLocked(fl.dir)
	}
	return result
}

func (c *Catalog) replaceLocked(r *record) {
	c.dropVanishedLocked(r)
	renamed := true
	if old := c.recordLocked(r.dir); old != nil {
		renamed = old.age == nil || !bytes.Equal(old.base.data, r.base.data)
		r.sum, r.sequence = old.sum, old.sequence
		c.releaseLocked(old)
	}
	c.addLocked(r)
	c.changedLocked(r, renamed)
}

// dropVanishedLocked drops the records below r's directory that it has no way to.
func (c *Catalog) dropVanishedLocked(r *record) {
	top := prefixOf(r.dir)
	for from := top + "\x00"; ; {
		var next string
		c.mu.records.Ascend(from, func(prefix string, _ *record) bool {
			next = prefix
			return false
		})
		rest, below := strings.CutPrefix(next, top)
		if !below {
			return
		}
		name, _, _ := strings.Cut(rest, "/")
		if !r.find(name).Dir {
			c.dropTreeLocked(join(r.dir, name))
		}
		from = top + name + string('/'+1)
	}
}
