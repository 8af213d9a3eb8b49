package catalog

import (
	"strings"
	"time"

	"github.com/tiercache/tiercache/internal/engine/origin"
	"github.com/tiercache/tiercache/internal/engine/versions"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
)

// Listed implements [versions.Listings].
func (c *Catalog) Listed(name tiers.Name) (versions.Fact, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	dir, base := split(name)
	r := c.useLocked(dir)
	if r == nil || r.distrusted || c.Reserved(name.Key) {
		return versions.Fact{}, false
	}
	e := r.find(base)
	if !e.File {
		return versions.Fact{State: versions.Absent, Source: versions.FromListing, Stamp: r.began}, !r.needsListing
	}
	return versions.Fact{State: versions.Present, Version: e.Version, Source: versions.FromListing, Stamp: r.began}, !e.unsure
}

// Scan implements [versions.Listings].
func (c *Catalog) Scan(dir tiers.Name, from string, before versions.Stamp, each func(key string) bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, r := range c.treeLocked(dir) {
		prefix := strings.TrimPrefix(r.dir.Key+"/", "/")
		first, within := strings.CutPrefix(max(from, prefix), prefix)
		if !within || r.began.After(before) {
			continue
		}
		for name, e := range r.changes {
			if e.File && name >= first {
				each(prefix + name)
			}
		}
		for i, _ := r.base.search(r.base.offsets, first); i < r.base.Len(); i++ {
			if e := r.base.At(i); e.File && !each(prefix+e.Name) {
				break
			}
		}
	}
}

// Observe implements [versions.Listings].
func (c *Catalog) Observe(name tiers.Name, f versions.Fact, existed bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case f.State == versions.Present:
		c.foundLocked(name, f)
	case f.State == versions.Absent:
		c.goneLocked(name, f.Stamp, existed || f.Source == versions.FromWrite)
	case f.Source == versions.FromWrite || (f.Source == versions.FromListing && f.State == versions.Unknown):
		c.writtenLocked(name)
	default:
		c.unsureLocked(name)
	}
}

// Distrust keeps the listings so far, of dir and below it, from vouching for any file.
func (c *Catalog) Distrust(dir tiers.Name) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, r := range c.treeLocked(dir) {
		r.distrusted = true
	}
	for listed, flights := range c.mu.flights {
		for _, fl := range flights {
			fl.distrusted = fl.distrusted || listed == dir || listed.Within(dir)
		}
	}
}

func (c *Catalog) foundLocked(name tiers.Name, f versions.Fact) {
	if c.Reserved(name.Key) {
		return
	}
	obj := f.Version
	version := remote.Object{Key: obj.Key, Size: obj.Size, ModTime: obj.ModTime, ChangeTime: obj.ChangeTime, ETag: obj.ETag, Volatile: obj.Volatile}
	was, now := c.editAsOfLocked(name, f.Stamp, func(e *Entry) {
		if !e.File || !origin.SameUpload(e.Version, version) {
			e.File, e.Version = true, version
		}
		e.unsure = f.InDoubt
	})
	if f.InDoubt || (was.File && was.Version != now.Version) {
		c.tellLocked(name)
	}
	dir, _ := split(name)
	c.existsLocked(dir)
}

// goneLocked takes in that name is no file. existed is set if it is known to have been one.
func (c *Catalog) goneLocked(name tiers.Name, asOf versions.Stamp, existed bool) {
	was, _ := c.editAsOfLocked(name, asOf, func(e *Entry) { *e = Entry{Name: e.Name, Dir: e.Dir, unsure: e.unsure && e.Dir} })
	if was.File || existed {
		c.tellLocked(name)
		dir, _ := split(name)
		c.shrunkLocked(dir)
	}
}

// unsureLocked takes in that the file name may have another version, or none.
func (c *Catalog) unsureLocked(name tiers.Name) {
	c.editLocked(name, func(e *Entry) { e.unsure = e.unsure || e.File })
	c.tellLocked(name)
}

// writtenLocked takes in that name may have been made, replaced or removed, and with it the directories above it.
func (c *Catalog) writtenLocked(name tiers.Name) {
	c.tellLocked(name)
	for name.Key != "" {
		c.mu.probes.Remove(name)
		c.editLocked(name, func(e *Entry) { e.unsure = e.unsure || e.exists() })
		name, _ = split(name)
		for _, fl := range c.mu.flights[name] {
			fl.shared, fl.overtaken = false, true
		}
		c.relistLocked(name)
	}
}

// relistLocked has dir listed again before its listing is used.
func (c *Catalog) relistLocked(dir tiers.Name) {
	if r := c.recordLocked(dir); r != nil && !r.needsListing {
		r.needsListing = true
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
	return c.editAsOfLocked(name, versions.Latest, edit)
}

// editAsOfLocked is editLocked, but spares the listings that began after asOf. They know better.
func (c *Catalog) editAsOfLocked(name tiers.Name, asOf versions.Stamp, edit func(*Entry)) (was, now Entry) {
	dir, base := split(name)
	for _, fl := range c.mu.flights[dir] {
		if asOf.After(fl.began) {
			fl.edits = append(fl.edits, pendingEdit{base, doubting(edit, asOf, fl.began)})
		}
	}
	r := c.recordLocked(dir)
	if r == nil || r.began.After(asOf) {
		return was, now
	}
	was, now = r.apply(base, doubting(edit, asOf, r.began))
	if was != now {
		folds := len(r.changes) > maxChanges
		if folds {
			r.fold()
		}
		c.changedLocked(r, folds)
	}
	return was, now
}

// doubting returns edit, for a listing that began at listed. If that was while the write behind
// the edit was under way, either may be the newer, so an entry on which they differ is left unsure.
func doubting(edit func(*Entry), asOf, listed versions.Stamp) func(*Entry) {
	if asOf == versions.Latest || !listed.Time.After(asOf.Time) {
		return edit
	}
	return func(e *Entry) {
		was := *e
		edit(e)
		e.unsure = e.unsure || *e != was
	}
}

// existsLocked takes in that dir has something in it.
func (c *Catalog) existsLocked(dir tiers.Name) {
	for ; dir.Key != "" && !c.Reserved(dir.Key); dir, _ = split(dir) {
		c.editLocked(dir, func(e *Entry) { e.Dir, e.unsure = true, e.unsure && e.File })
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
	if was, _ := c.editLocked(dir, func(e *Entry) { e.Dir, e.unsure = false, e.unsure && e.File }); was.Dir {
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
	c.relistLocked(dir)
	c.mu.probes.Remove(dir)
	c.editLocked(dir, func(e *Entry) { e.unsure = e.unsure || e.Dir })
	parent, _ := split(dir)
	c.shrunkLocked(parent)
}
