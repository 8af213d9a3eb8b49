package versions

import (
	"cmp"
	"errors"
	"io/fs"
	"math"
	"time"

	"github.com/tiercache/tiercache/internal/engine/origin"
	"github.com/tiercache/tiercache/internal/meter"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
	"github.com/tiercache/tiercache/workingset"
)

// A Stamp is a moment on one node. Unlike times, no two are equal. One
// that has only a Time is from before the node started.
type Stamp struct {
	Time time.Time
	seq  uint64
}

// Latest is after every other stamp.
var Latest = Stamp{seq: math.MaxUint64}

// Now returns a stamp that is after all earlier ones.
func (o *Origin) Now() Stamp { return Stamp{time.Now(), o.r.clock.Add(1)} }

// After reports whether s was taken after other.
func (s Stamp) After(other Stamp) bool { return s.seq > other.seq }

// A State is what a [Fact] says of its key.
type State uint8

// The states.
const (
	// Present says that the key has the fact's version.
	Present State = iota
	// Absent says that it has none.
	Absent
	// Unconfirmed says that the known version must not be used until the origin confirms it. Its bytes stay.
	Unconfirmed
	// Unknown says that all that was known of the key is to be forgotten.
	Unknown
)

// A Source is on whose word a [Fact] is.
type Source uint8

// The sources.
const (
	FromLookup Source = iota
	FromListing
	FromWrite
	FromCommit
	// FromCaller is an eviction, or whatever else this node decides by itself.
	FromCaller
)

// A Fact is one thing that has been learnt about a key.
type Fact struct {
	State   State
	Version remote.Object // if it is Present
	Source  Source
	// Stamp is when the request for it began, or when a write ended. The fact
	// takes in every change that was complete by then.
	Stamp Stamp
	// InDoubt is set if another write may have replaced Version already, so that no open may trust it.
	InDoubt bool
	// Cause is the origin's answer, if a look-up has found the key Absent.
	Cause error
}

// An absence is when a key was last found missing, and the error that an open then gets.
type absence struct {
	when time.Time
	err  error
}

// agrees reports whether f and other may both be true at once.
func (f Fact) agrees(other Fact) bool {
	return f.State == other.State && (f.State != Present || origin.SameUpload(f.Version, other.Version))
}

// An activity is the requests under way for one key, and what has been learnt of it meanwhile.
type activity struct {
	lookups []*lookup // in the order in which they were made
	writes  int
	// latest is the stamp of the newest fact that was applied, and listed the newest that a listing gave.
	latest Stamp
	listed Fact
}

// overtakes reports whether something newer than f is known, so that f must not be applied.
// A listing does not overtake a denial: it says nothing of who may read a file.
func (a *activity) overtakes(f Fact) bool {
	return a.latest.After(f.Stamp) || (f.State != Unconfirmed && a.listed.Stamp.After(f.Stamp) && !a.listed.agrees(f))
}

func (r *Registry) activityLocked(name tiers.Name) *activity {
	a := r.mu.active[name]
	if a == nil {
		a = new(activity)
		r.mu.active[name] = a
	}
	return a
}

func (r *Registry) dropIfIdleLocked(name tiers.Name) {
	if a := r.mu.active[name]; len(a.lookups) == 0 && a.writes == 0 {
		delete(r.mu.active, name)
	}
}

// applyLocked is the only way in for a fact, which must not have been overtaken. If that is Present,
// it returns the version's entry, which is valid until unlock; a new one is charged to counters.
func (o *Origin) applyLocked(key string, f Fact, counters *meter.Counters) (e *tiers.Entry) {
	r, name := o.r, o.nameOf(key)
	current := r.currentLocked(name)
	if f.Source != FromListing { // a listing is known to the catalog, and to the requests under way
		if a := r.mu.active[name]; a != nil {
			a.latest = f.Stamp
		}
		r.opts.Listings.Observe(name, f, current != nil)
	}
	r.mu.missing.Remove(name)
	if f.State == Unknown && f.Source == FromCaller {
		r.dropNamedLocked(name, everyVersion)
	} else if f.State == Unconfirmed || f.Source == FromWrite {
		r.distrustNamedLocked(name)
	}
	switch {
	case f.State == Present:
		return o.installLocked(current, f, counters)
	case f.State == Absent && !r.unsettledLocked(name):
		r.mu.missing.Add(name, absence{f.Stamp.Time, cmp.Or(f.Cause, fs.ErrNotExist)})
	}
	if current != nil && f.State == Unconfirmed {
		current.Mark(func(m *tiers.Marks) { m.Outdated = true })
	} else if current != nil {
		current.Retire()
		if f.Source == FromCaller {
			r.mu.evicted[name] = append(r.mu.evicted[name], current)
		}
	}
	return nil
}

func (o *Origin) installLocked(current *tiers.Entry, f Fact, counters *meter.Counters) *tiers.Entry {
	r, version := o.r, f.Version
	name := o.nameOf(version.Key)
	committed := o.committedLocked(version)
	if committed { // a commit's files stay the same through a chown
		version = workingset.Portable(version)
	}
	if current != nil && !isVersion(current, version) {
		current.Retire()
	}
	e := r.borrowLocked(r.opts.Table.Install(name.Origin, version, counters.Account()))
	// The origin itself has just described the file. A commit's description may be old, and a listing has no headers.
	firstHand := f.Source == FromLookup || f.Source == FromWrite
	if firstHand || (f.Source == FromCommit && e.Status().NoHeaders) {
		e.Amend(version)
	} else if committed {
		e.Amend(workingset.Portable(e.Object()))
	}
	unsettled := r.unsettledLocked(name)
	e.Mark(func(m *tiers.Marks) {
		m.Committed = committed
		m.Outdated = unsettled || f.InDoubt || (m.Outdated && !firstHand)
		m.NoHeaders = f.Source == FromListing && (m.NoHeaders || e != current)
		if firstHand || f.Stamp.Time.After(m.Validated) {
			m.Validated = f.Stamp.Time
		}
	})
	return e
}

// isVersion reports whether e has the bytes of version.
func isVersion(e *tiers.Entry, version remote.Object) bool {
	known := e.Object()
	// An entry from a commit or an older index has no change time to compare.
	changedSince := known.ChangeTime.IsZero() && version.ChangeTime.After(e.Status().Validated)
	return known.SameVersion(version) && !changedSince
}

// Forget drops what is known of key, and what the look-ups under way may bring. A commit keeps its hold.
func (o *Origin) Forget(key string) { o.declare(key, Unknown) }

// Outdate has the next open of key ask the origin.
func (o *Origin) Outdate(key string) { o.declare(key, Unconfirmed) }

func (o *Origin) declare(key string, state State) {
	o.r.lock(o.nameOf(key))
	defer o.r.unlock()
	o.applyLocked(key, Fact{State: state, Source: FromCaller, Stamp: o.Now()}, nil)
}

// Suggest enters a version that nothing vouches for, unless the table has one
// of that key. Its blocks can then be warmed, and the first open asks the origin.
func (o *Origin) Suggest(version remote.Object, counters *meter.Counters) {
	r, name := o.r, o.nameOf(version.Key)
	r.lock(name)
	defer r.unlock()
	if r.currentLocked(name) == nil {
		e := r.borrowLocked(r.opts.Table.Install(name.Origin, version, counters.Account()))
		e.Mark(func(m *tiers.Marks) { m.Outdated = true })
	}
}

// Entry returns that of one version, with a handle, whichever version its key has now. It makes no request.
func (o *Origin) Entry(version remote.Object, counters *meter.Counters) *tiers.Entry {
	o.Suggest(version, counters)
	e := o.r.opts.Table.Lookup(o.nameOf(version.Key))
	if e != nil && e.Object().SameVersion(version) {
		return e
	} else if e != nil {
		e.Close()
	}
	return o.r.opts.Table.InstallRetired(o.Name(), version, counters.Account())
}

// downloads implements [fetch.Versions].
type downloads struct{ *Origin }

func (downloads) Described(e *tiers.Entry, reply remote.Object) {
	if e.Status().NoHeaders && e.Ref() {
		defer e.Close()
		e.Amend(reply)
		e.Mark(func(m *tiers.Marks) { m.NoHeaders = false })
	}
}

func (d downloads) Failed(e *tiers.Entry, err error) {
	name := e.Name()
	if errors.Is(err, fs.ErrPermission) {
		d.Outdate(name.Key) // a denial stands until the origin allows again
	} else if errors.Is(err, remote.ErrChanged) {
		// This says nothing against the look-ups under way, which may well bring the new version.
		d.r.lock(name)
		defer d.r.unlock()
		d.r.dropNamedLocked(name, func(v namedVersion) bool { return v.entry == e })
		if e.Status().Current {
			d.r.opts.Listings.Observe(name, Fact{State: Unknown, Source: FromCaller, Stamp: d.Now()}, true)
			e.Retire()
		}
	}
}

func (d downloads) NeverChanges(key string) bool { return d.limitsOf(key).neverChanges() }

func (d downloads) MayStore(e *tiers.Entry) bool {
	obj := e.Object()
	return !d.lifetimeOf(obj, d.limitsOf(obj.Key)).NoStore
}
