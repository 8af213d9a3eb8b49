package fetch

import (
	"path"
	"time"

	"github.com/tiercache/tiercache/internal/httpx"
	"github.com/tiercache/tiercache/internal/meter"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
)

// Names is the catalog of listings. It hears of all that the miss path learns of
// a name, and so is never behind the table. Its methods must not wait.
type Names interface {
	// Listed returns the version that a listing has of a file, unless that is in doubt.
	Listed(tiers.Name) (Listed, bool)
	// Contradicts reports whether a listing that began after that time has another version, or with nil any.
	Contradicts(name tiers.Name, version *remote.Object, after time.Time) bool
	// Outdate keeps the listings so far, of dir and below it, from vouching for any file.
	Outdate(dir tiers.Name)
	// Found says that the origin has this version.
	Found(origin string, version remote.Object)
	// Gone says that it has none. existed is set if it is known to have had one.
	Gone(name tiers.Name, existed bool)
	// Doubt says that it may have another, or none.
	Doubt(tiers.Name)
}

// Listed is a version, with the times at which its listing began and ended.
type Listed struct {
	Version      remote.Object
	Began, Ended time.Time
	// Outdated is set after [Names.Outdate].
	Outdated bool
}

// SetNames must be called before there is any origin.
func (f *Fetcher) SetNames(names Names) { f.names = names }

func (o *Origin) nameOf(key string) tiers.Name { return tiers.Name{Origin: o.name, Key: key} }

// fromListing returns the version of key that a listing vouches for, with a handle on it, or nil.
func (o *Origin) fromListing(key string, trust trust, counters *meter.Counters) *tiers.Entry {
	if _, ok := o.f.names.Listed(o.nameOf(key)); !ok || trust.strict {
		return nil
	}
	o.changing.Lock()
	known := o.f.table.Lookup(o.nameOf(key))
	if known != nil {
		defer known.Close() // last, since freeing a large file must hold up no look-up
	}
	defer o.changing.Unlock()
	l, ok := o.f.names.Listed(o.nameOf(key))
	if !ok || l.Outdated || !Within(trust.period, l.Ended) || !l.Version.Versioned() {
		return nil
	}
	switch same := known != nil && known.Object().SameVersion(l.Version); {
	case same && (!known.Object().Versioned() || !SameUpload(known.Object(), l.Version)):
		return nil // its headers may have changed
	case !same && (!o.readsUnseen(l.Version) || (known != nil && known.Status().Committed)):
		return nil
	}
	e := o.f.table.Install(o.name, l.Version, counters.Account())
	e.Mark(func(m *tiers.Marks) {
		if m.Doubted, m.Bare = false, m.Bare || e != known; l.Began.After(m.Validated) {
			m.Validated = l.Began
		}
	})
	return e
}

// readsUnseen reports whether a version can be read before its headers are known. A web
// server's may forbid caching, and it need not give one ETag in a listing and in a reply.
func (o *Origin) readsUnseen(version remote.Object) bool {
	s := o.settings.Load()
	return httpx.StrongETag(version.ETag) && !s.web && s.CacheControl != "honor" && s.Verify != "md5"
}

// Reconcile puts in doubt each version in or below dir that a new listing
// contradicts. listed returns what that has under a name: a file or nil, and whether a directory.
func (o *Origin) Reconcile(dir string, listed func(name string) (file *remote.Object, isDir bool)) {
	o.changing.Lock() // an open that goes by the listing before has then reached the table
	in := o.f.table.In(o.nameOf(dir))
	o.changing.Unlock()
	for name, e := range in {
		switch file, isDir := listed(name); {
		case e != nil && (file == nil || !SameUpload(e.Object(), *file)):
			doubt(e)
		case e == nil && !isDir:
			for _, e := range o.f.table.Within(o.nameOf(path.Join(dir, name))) {
				doubt(e)
			}
		}
	}
}

func doubt(e *tiers.Entry) {
	if s := e.Status(); !s.Doubted && !s.Committed && e.Reopen() {
		e.Mark(func(m *tiers.Marks) { m.Doubted = true })
		e.Close()
	}
}

// Learn makes obj the current version of its file, on better authority than a
// look-up under way, and returns its entry with a handle on it.
func (o *Origin) Learn(obj remote.Object, counters *meter.Counters) *tiers.Entry {
	return o.install(obj, counters, func(m *tiers.Marks) { m.Validated, m.Doubted = time.Now(), false }, o.f.names.Found)
}

// Hear is [Origin.Learn] for a version that nothing vouches for, so the first open asks.
func (o *Origin) Hear(obj remote.Object, counters *meter.Counters) *tiers.Entry {
	return o.install(obj, counters, func(m *tiers.Marks) { m.Validated, m.Bare = time.Unix(0, 0), true }, func(string, remote.Object) {})
}

func (o *Origin) install(obj remote.Object, counters *meter.Counters, mark func(*tiers.Marks), tell func(string, remote.Object)) *tiers.Entry {
	if old := o.f.table.Lookup(o.nameOf(obj.Key)); old != nil {
		defer old.Close() // last, since freeing a large file must hold up no look-up
	}
	defer o.change(obj.Key)()
	e := o.f.table.Install(o.name, obj, counters.Account())
	e.Mark(mark)
	tell(o.name, obj)
	return e
}

// Doubt keeps any listing from vouching for key.
func (o *Origin) Doubt(key string) { o.f.names.Doubt(o.nameOf(key)) }

// Outdate is [Names.Outdate].
func (o *Origin) Outdate(dir string) { o.f.names.Outdate(o.nameOf(dir)) }

// Forget drops what is known of key, and what look-ups under way may bring.
func (o *Origin) Forget(key string) { o.forget(key, o.f.names.Doubt) }

// Deleted is [Origin.Forget] for a file that the origin is known to have no more.
func (o *Origin) Deleted(key string) {
	o.forget(key, func(name tiers.Name) { o.f.names.Gone(name, true) })
}

func (o *Origin) forget(key string, tell func(tiers.Name)) {
	done := o.change(key)
	tell(o.nameOf(key))
	if e := o.f.table.Lookup(o.nameOf(key)); e != nil {
		e.Retire()
		defer e.Close() // after done, since freeing a large file must hold up no look-up
	}
	done()
}

func (o *Origin) change(key string) (done func()) {
	o.changing.Lock()
	o.f.mu.Lock()
	defer o.f.mu.Unlock()
	o.missing.Remove(key)
	for _, l := range o.lookups[key] {
		l.outdated.Store(true)
	}
	return o.changing.Unlock
}
