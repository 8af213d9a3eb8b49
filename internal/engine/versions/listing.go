package versions

import (
	"iter"
	"path"
	"strings"

	"github.com/tiercache/tiercache/internal/engine/origin"
	"github.com/tiercache/tiercache/internal/httpx"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
)

// A Listing is all or one page of what an origin has under a prefix.
type Listing struct {
	// Stamp is from before it was asked for.
	Stamp Stamp
	// Keys that have Delimiter after Prefix are shown only as groups, as in S3. Both may be empty.
	Prefix, Delimiter string
	// It speaks of the keys that are after After, and from From through Through. Each may be empty, for no bound.
	After, From, Through string
	// File returns the version that it shows for a key, and HasGroup whether it shows a group.
	File     func(key string) (remote.Object, bool)
	HasGroup func(group string) bool
	// Keys yields the files that it shows. It is nil for the catalog's listings,
	// which may be very large, and which an open looks at when it needs to.
	Keys iter.Seq[string]
}

// first returns the least key that l may speak of.
func (l *Listing) first() string { return max(l.Prefix, l.After, l.From) }

// groupOf returns the group that key, which begins with the prefix, falls under, or "".
func (l *Listing) groupOf(key string) string {
	if i := strings.Index(key[len(l.Prefix):], l.Delimiter); l.Delimiter != "" && i >= 0 {
		return key[:len(l.Prefix)+i+len(l.Delimiter)]
	}
	return ""
}

// says returns what l says of key, if it says anything.
func (l *Listing) says(key string) (Fact, bool) {
	f := Fact{State: Absent, Source: FromListing, Stamp: l.Stamp}
	if !strings.HasPrefix(key, l.Prefix) || key <= l.After || key < l.From || (l.Through != "" && key > l.Through) {
		return f, false
	}
	if group := l.groupOf(key); group != "" {
		return f, group > l.After && !l.HasGroup(group)
	}
	if version, ok := l.File(key); ok {
		f.State, f.Version = Present, version
	}
	return f, true
}

// ObserveListing outdates the versions that l contradicts, and confirms those that it shows.
// It comes before any client is shown l, so that none is then given an older version.
func (o *Origin) ObserveListing(l Listing) {
	if !o.r.opts.Table.Ready() {
		o.observeDuringStart(l)
	}
	o.tellActivities(&l)
	for from := l.first(); from != "\xff"; {
		from = o.compareEntries(&l, from)
	}
}

// observeDuringStart is for the files that are still in the index alone. Those that l shows are loaded now.
func (o *Origin) observeDuringStart(l Listing) {
	r := o.r
	if l.Keys != nil {
		for key := range l.Keys {
			if e := r.opts.Table.Lookup(o.nameOf(key)); e != nil {
				e.Close()
			}
		}
	}
	r.mu.Lock()
	defer r.unlock()
	if !r.closed.Load() {
		r.lookups.Go(func() {
			if r.opts.Table.AwaitReady(r.life) == nil {
				o.ObserveListing(l)
			}
		})
	}
}

func (o *Origin) tellActivities(l *Listing) {
	r := o.r
	r.mu.Lock()
	defer r.unlock()
	for name, a := range r.mu.active {
		if name.Origin != o.Name() || a.listed.Stamp.After(l.Stamp) {
			continue
		}
		if f, ok := l.says(name.Key); ok {
			a.listed = f
		}
	}
	if l.Keys != nil {
		o.tellCatalogLocked(l)
	}
}

// tellCatalogLocked has the catalog's older listings doubt each name on which l differs from them.
func (o *Origin) tellCatalogLocked(l *Listing) {
	catalog := o.r.opts.Listings
	var differing []string
	for key := range l.Keys {
		o.r.mu.missing.Remove(o.nameOf(key))
		f, _ := l.says(key)
		if older, ok := catalog.Listed(o.nameOf(key)); ok && l.Stamp.After(older.Stamp) && !older.agrees(f) {
			differing = append(differing, key)
		}
	}
	dir, _ := path.Split(l.Prefix)
	catalog.Scan(o.nameOf(strings.TrimSuffix(dir, "/")), l.first(), l.Stamp, func(key string) bool {
		f, ok := l.says(key)
		if ok && f.State == Absent {
			differing = append(differing, key)
		}
		return ok || key == l.After
	})
	for _, key := range differing {
		catalog.Observe(o.nameOf(key), Fact{State: Unknown, Source: FromListing, Stamp: l.Stamp}, false)
	}
}

// compareEntries goes through the table from that key on. It stops at a group that
// l does not rule out, and returns the key to go on from, which is "\xff" at the end.
func (o *Origin) compareEntries(l *Listing, from string) (next string) {
	for e := range o.r.opts.Table.From(o.nameOf(from)) {
		key := e.Name().Key
		if !strings.HasPrefix(key, l.Prefix) || (l.Through != "" && key > l.Through) {
			break
		}
		if f, ok := l.says(key); ok {
			o.compare(e, f, l.Keys != nil)
		} else if group := l.groupOf(key); group != "" {
			return group + "\xff" // no key has that byte
		}
	}
	return "\xff"
}

// compare takes in what a listing says of e's key. A listing never replaces a
// version or ends a denial, so the worst that an old one can cost is a look-up.
func (o *Origin) compare(e *tiers.Entry, f Fact, confirmNow bool) {
	status := e.Status()
	agrees := f.State == Present && origin.SameUpload(e.Object(), f.Version) && isVersion(e, f.Version)
	if status.Committed || status.Outdated || status.Validated.After(f.Stamp.Time) || (agrees && !confirmNow) {
		return
	}
	r, name := o.r, e.Name()
	r.mu.Lock()
	defer r.unlock()
	receipt, written := r.mu.receipts.Peek(name)
	switch {
	case r.currentLocked(name) != e || (written && receipt.Stamp.After(f.Stamp)):
	case !agrees:
		f.State = Unconfirmed
		o.applyLocked(name.Key, f, nil)
		if confirmNow { // it is not the catalog's own listing
			r.opts.Listings.Observe(name, f, true)
		}
	case confirms(f.Version, e):
		o.applyLocked(name.Key, f, nil)
	}
}

// confirms reports whether a listing that shows version is as good as a look-up that finds e.
func confirms(version remote.Object, e *tiers.Entry) bool {
	known := e.Object()
	// Under another time, the same bytes may have other headers.
	return known.Versioned() && version.Versioned() && origin.SameUpload(known, version) && isVersion(e, version) &&
		(known.ChangeTime.IsZero() || !version.ChangeTime.IsZero())
}

// vouchesLocked reports whether an open may take a version from a recent listing. current is the table's, or nil.
func (o *Origin) vouchesLocked(version remote.Object, current *tiers.Entry) bool {
	if o.r.unsettledLocked(o.nameOf(version.Key)) {
		return false
	}
	if current != nil && current.Object().SameVersion(version) {
		return !current.Status().Outdated && confirms(version, current)
	}
	// A web server's headers may forbid caching, and it need not give one ETag in a listing and in a reply.
	cfg := o.Config()
	needsHeaders := o.IsWeb() || cfg.CacheControl == "honor" || cfg.Verify == "md5"
	return version.Versioned() && httpx.StrongETag(version.ETag) && !needsHeaders && (current == nil || !current.Status().Committed)
}
