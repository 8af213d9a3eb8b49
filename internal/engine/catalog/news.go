package catalog

import (
	"time"

	"github.com/tiercache/tiercache/internal/engine/fetch"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
)

// Listed implements [fetch.Names].
func (c *Catalog) Listed(name tiers.Name) (fetch.Listed, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	dir, base := split(name)
	r := c.useLocked(dir)
	if r == nil {
		return fetch.Listed{}, false
	}
	e := r.find(base)
	return fetch.Listed{Version: e.Version, Began: r.began, Ended: r.ended, Outdated: r.outdated}, e.File && !e.doubted
}

// Contradicts implements [fetch.Names].
func (c *Catalog) Contradicts(name tiers.Name, version *remote.Object, after time.Time) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	dir, base := split(name)
	r := c.recordLocked(dir)
	if r == nil || !r.began.After(after) {
		return false
	}
	e := r.find(base)
	return e.File != (version != nil) || (e.File && !e.Version.SameVersion(*version))
}

// Outdate implements [fetch.Names].
func (c *Catalog) Outdate(dir tiers.Name) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, r := range c.treeLocked(dir) {
		r.outdated = true
	}
	for listed, flights := range c.mu.flights {
		for _, fl := range flights {
			fl.outdated = fl.outdated || listed == dir || listed.Within(dir)
		}
	}
}

// Found implements [fetch.Names].
func (c *Catalog) Found(origin string, obj remote.Object) {
	name := tiers.Name{Origin: origin, Key: obj.Key}
	if c.Reserved(name.Key) {
		return
	}
	version := remote.Object{Key: obj.Key, Size: obj.Size, ModTime: obj.ModTime, ETag: obj.ETag, Volatile: obj.Volatile}
	c.mu.Lock()
	defer c.mu.Unlock()
	was, now := c.editLocked(name, func(e *Entry) {
		if !e.File || !fetch.SameUpload(e.Version, version) {
			e.File, e.Version = true, version
		}
		e.doubted = false
	})
	if was.File && was.Version != now.Version {
		c.tellLocked(name)
	}
	dir, _ := split(name)
	c.existsLocked(dir)
}

// Gone implements [fetch.Names].
func (c *Catalog) Gone(name tiers.Name, existed bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	was, _ := c.editLocked(name, func(e *Entry) { *e = Entry{Name: e.Name, Dir: e.Dir, doubted: e.doubted && e.Dir} })
	if was.File || existed {
		c.tellLocked(name)
		dir, _ := split(name)
		c.shrunkLocked(dir)
	}
}

// Doubt implements [fetch.Names].
func (c *Catalog) Doubt(name tiers.Name) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.editLocked(name, func(e *Entry) { e.doubted = e.doubted || e.File })
	c.tellLocked(name)
}

// Changed takes in that name may have been made, replaced or removed, and with it the directories above it.
func (c *Catalog) Changed(name tiers.Name) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.tellLocked(name)
	for name.Key != "" {
		c.mu.probes.Remove(name)
		c.editLocked(name, func(e *Entry) { e.doubted = e.doubted || e.exists() })
		name, _ = split(name)
		for _, fl := range c.mu.flights[name] {
			fl.shared, fl.overtaken = false, true
		}
		c.doubtLocked(name)
	}
}

// doubtLocked has dir listed again before its listing is used.
func (c *Catalog) doubtLocked(dir tiers.Name) {
	if r := c.recordLocked(dir); r != nil && !r.doubtful {
		r.doubtful = true
		c.changedLocked(r, false)
	}
}

func (c *Catalog) tellLocked(name tiers.Name) {
	for changed := range c.mu.watchers {
		(*changed)(name)
	}
}

// editLocked edits name in its directory's record, and in what listings under way will bring.
func (c *Catalog) editLocked(name tiers.Name, edit func(*Entry)) (was, now Entry) {
	dir, base := split(name)
	for _, fl := range c.mu.flights[dir] {
		fl.news = append(fl.news, news{base, edit})
	}
	r := c.recordLocked(dir)
	if r == nil {
		return was, now
	}
	if was, now = r.apply(base, edit); was != now {
		folds := len(r.changes) > maxChanges
		if folds {
			r.fold()
		}
		c.changedLocked(r, folds)
	}
	return was, now
}

// existsLocked takes in that dir has something in it.
func (c *Catalog) existsLocked(dir tiers.Name) {
	for ; dir.Key != "" && !c.Reserved(dir.Key); dir, _ = split(dir) {
		c.editLocked(dir, func(e *Entry) { e.Dir, e.doubted = true, e.doubted && e.File })
		if p, ok := c.mu.probes.Peek(dir); ok && !p.unlistable() {
			c.mu.probes.Add(dir, probe{at: time.Now()})
		}
	}
}

// absentLocked takes in that there is no directory dir.
func (c *Catalog) absentLocked(dir tiers.Name) {
	c.dropTreeLocked(dir)
	if dir.Key == "" {
		return
	}
	if was, _ := c.editLocked(dir, func(e *Entry) { e.Dir, e.doubted = false, e.doubted && e.File }); was.Dir {
		parent, _ := split(dir)
		c.shrunkLocked(parent)
	}
}

// shrunkLocked takes in that dir has lost an entry, or may have. If it may
// now be empty, only the store knows whether it has gone too.
func (c *Catalog) shrunkLocked(dir tiers.Name) {
	r := c.recordLocked(dir)
	if dir.Key == "" || (r != nil && r.occupied()) {
		return
	}
	c.doubtLocked(dir)
	c.mu.probes.Remove(dir)
	c.editLocked(dir, func(e *Entry) { e.doubted = e.doubted || e.Dir })
	parent, _ := split(dir)
	c.shrunkLocked(parent)
}
