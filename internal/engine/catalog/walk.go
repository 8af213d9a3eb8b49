package catalog

import (
	"slices"
	"time"

	"github.com/tiercache/tiercache/internal/engine/versions"
	"github.com/tiercache/tiercache/tiers"
)

const (
	// maxWalks bounds those that are followed at once, since each listing is compared with all of them.
	maxWalks = 8
	// walkFor is how long a walk may pause.
	walkFor = 10 * time.Second
	// A walk's window is how many directories are listed ahead of it.
	firstWindow, maxWindow = 4, 64
)

// A walk is a caller that lists directories depth first, in the order of their listings.
type walk struct {
	root, last tiers.Name
	next       []tiers.Name // where it is expected
	window     int
	// pause is how long it takes between two listings, and left when it got the last.
	pause time.Duration
	left  time.Time
}

// foresee takes in that dir is about to be listed for a caller. It lists ahead
// now, and again when its result is called, since dir's own subdirectories are then known.
func (t Tree) foresee(dir tiers.Name) (listed func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	w := t.walkLocked(dir)
	t.leadLocked(w)
	return func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		w.left = time.Now()
		t.leadLocked(w)
	}
}

// turnsTo reports whether dir is a step that w could take, if not the one expected.
func (w *walk) turnsTo(dir tiers.Name) bool {
	parent, _ := split(dir)
	return dir.Within(w.root) && dir != w.root && (parent == w.last || w.last.Within(parent))
}

// walkLocked returns the walk that dir continues or begins.
func (c *Catalog) walkLocked(dir tiers.Name) *walk {
	walks := slices.DeleteFunc(c.mu.walks, func(w *walk) bool { return w.root == dir || time.Since(w.left) > walkFor })
	w := &walk{root: dir, left: time.Now()}
	if i := slices.IndexFunc(walks, func(w *walk) bool { return slices.Contains(w.next, dir) }); i >= 0 {
		w = walks[i]
		w.window = min(max(2*w.window, firstWindow), maxWindow)
	} else if i := slices.IndexFunc(walks, func(w *walk) bool { return w.turnsTo(dir) }); i >= 0 {
		w = walks[i]
		w.window /= 4
	}
	w.last, w.pause = dir, (w.pause+time.Since(w.left))/2
	walks = slices.DeleteFunc(walks, func(other *walk) bool { return other == w })
	c.mu.walks = slices.Insert(walks[:min(len(walks), maxWalks-1)], 0, w)
	return w
}

// leadLocked lists as far ahead of w as it will get while those listings are trusted.
func (t Tree) leadLocked(w *walk) {
	ttl := t.origin.Config().ListTTL
	n := int(min(int64(w.window), int64(ttl)/(2*int64(max(w.pause, time.Millisecond)))))
	w.next = t.afterLocked(w, max(n, 1))
	for _, dir := range w.next[:min(n, len(w.next))] {
		// A directory of many pages has a probe and no record, and is left to the walk.
		if p, probed := t.mu.probes.Peek(dir); (probed && versions.Trusted(ttl, p.at)) || t.freshLocked(t.recordLocked(dir)) {
			continue
		}
		if len(t.mu.flights) >= parallel || t.origin.Down() {
			return
		}
		_, _ = t.joinLocked(dir, true)
	}
}

// afterLocked returns the next n directories of w, as far as the listings show.
func (c *Catalog) afterLocked(w *walk, n int) (next []tiers.Name) {
	var descend func(dir tiers.Name, after string)
	descend = func(dir tiers.Name, after string) {
		r := c.recordLocked(dir)
		if r == nil {
			return
		}
		i, found := r.base.search(r.base.subdirs, after)
		if found {
			i++
		}
		for ; i < len(r.base.subdirs) && len(next) < n; i++ {
			next = append(next, join(dir, string(r.base.name(r.base.subdirs[i]))))
			descend(next[len(next)-1], "")
		}
	}
	descend(w.last, "")
	for dir := w.last; dir != w.root; {
		var base string
		dir, base = split(dir)
		descend(dir, base)
	}
	return next
}
