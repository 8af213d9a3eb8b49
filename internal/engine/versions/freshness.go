package versions

import (
	"cmp"
	"slices"
	"time"

	"github.com/tiercache/tiercache/admission"
	"github.com/tiercache/tiercache/internal/httpx"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
)

const (
	second = policies.Duration(time.Second)
	// namedFor is how long a version is trusted for a reader that names it. A denial or a deletion is learnt within that.
	namedFor = policies.Duration(time.Minute)
	// A version in use is confirmed again in the last 1/refreshShare of its time.
	refreshShare = 5
)

// Freshness is a caller's own demand on the age of a version. The zero value leaves that to the configuration.
type Freshness struct {
	// MaxAge, unless it is 0, is the most that the caller will take, even in an outage. A commit's files are exempt.
	MaxAge policies.Duration
	// Tolerate, unless it is 0, is an age that the caller will take of a file that exists, whatever is configured.
	Tolerate policies.Duration
	// Names, unless it is nil, reports whether the caller has asked for that very version.
	Names func(remote.Object) bool
}

// Current is the freshness of a caller that must have the origin asked.
var Current = Freshness{MaxAge: policies.Immediately}

// Trusted reports whether what was learnt at that time is still trusted, if it is for period.
func Trusted(period policies.Duration, learnt time.Time) bool {
	if period == policies.Never || period <= policies.Immediately {
		return period == policies.Never
	}
	age := time.Since(learnt)
	return age >= 0 && age < time.Duration(period)
}

// limits is what the configuration says of a key. A field that is not set is 0.
type limits struct{ revalidate, staleIfError policies.Duration }

func (l limits) neverChanges() bool { return l.revalidate == policies.Never }

func (o *Origin) limitsOf(key string) limits {
	own, cfg := o.Config(), o.r.opts.Admission.Config()
	var rule admission.Treatment
	if slices.ContainsFunc(cfg.Rules, func(r policies.Rule) bool { return r.Revalidate != 0 || r.StaleIfError != 0 }) {
		rule = admission.Treat(cfg, o.Name()+"/"+key)
	}
	return limits{cmp.Or(rule.Revalidate, own.Revalidate), cmp.Or(rule.StaleIfError, own.StaleIfError)}
}

// Revalidate returns how long the configuration trusts a version of key.
func (o *Origin) Revalidate(key string) policies.Duration { return o.limitsOf(key).revalidate }

// StaleIfError returns how old an answer about key may be while the origin cannot give a new one.
func (o *Origin) StaleIfError(key string) policies.Duration { return o.limitsOf(key).staleIfError }

// MissingFor returns how long an ordinary open trusts that key was not found.
func (o *Origin) MissingFor(key string) policies.Duration { return o.missingFor(o.limitsOf(key)) }

func (o *Origin) missingFor(l limits) policies.Duration {
	ttl := o.Config().MissingTTL
	// Whoever trusts a version for under a second does not want to wait longer for a new file.
	if ttl == 0 || (l.revalidate != 0 && l.revalidate < second) {
		return min(cmp.Or(ttl, second), l.revalidate)
	}
	return ttl
}

// lifetimeOf returns what the headers of obj allow, if they are to be obeyed.
func (o *Origin) lifetimeOf(obj remote.Object, l limits) httpx.Lifetime {
	mode := o.Config().CacheControl
	if mode == "honor" || (mode == "" && o.IsWeb() && !l.neverChanges()) {
		return httpx.LifetimeOf(obj.Header)
	}
	return httpx.Lifetime{}
}

// trust is how old the answers may be that one open takes.
type trust struct {
	// version and missing are for a file that exists and one that does not, and stale for either in an outage.
	version, missing, stale policies.Duration
	// insisted is set if the caller has cut these short. Caches on the way to the origin are then told.
	insisted bool
}

// trustFor returns the trust of an open of key. known is the table's version, or nil.
func (o *Origin) trustFor(key string, known *tiers.Entry, f Freshness) trust {
	l := o.limitsOf(key)
	t := trust{version: l.revalidate, missing: o.missingFor(l), stale: l.staleIfError}
	if known != nil && (f.Names != nil || o.IsWeb() || o.Config().CacheControl == "honor") {
		obj := known.Object()
		life := o.lifetimeOf(obj, l)
		if life.Limited {
			t.version = min(cmp.Or(t.version, policies.Never), policies.Duration(life.Fresh))
		}
		if life.MustRevalidate {
			t.stale = 0
		} else if f.Names != nil && f.Names(obj) {
			t.version = max(t.version, namedFor)
		}
	}
	t.version = max(t.version, f.Tolerate)
	if f.MaxAge != 0 {
		t = trust{min(t.version, f.MaxAge), min(t.missing, f.MaxAge), min(t.stale, f.MaxAge), true}
	}
	return t
}

// covers reports whether an entry with that status may be opened without asking the origin.
func (t trust) covers(s tiers.Status) bool {
	// An entry is in the table for a moment before it has its marks.
	return !s.Outdated && (s.Committed || (s.Validated.UnixNano() != 0 && Trusted(t.version, s.Validated)))
}

// runsOut reports whether an entry that t covers should be confirmed now, so that no later open has to wait.
func (t trust) runsOut(s tiers.Status) bool {
	return !s.Committed && !t.insisted && t.version != policies.Never && !Trusted(t.version-t.version/refreshShare, s.Validated)
}
