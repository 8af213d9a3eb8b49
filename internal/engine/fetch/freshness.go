package fetch

import (
	"context"
	"slices"
	"time"

	"github.com/tiercache/tiercache/admission"
	"github.com/tiercache/tiercache/internal/httpx"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/tiers"
)

type maxAgeKey struct{}

// WithMaxAge returns a context under which an open takes no version that the origin
// last confirmed longer than age ago, unless a commit names it.
func WithMaxAge(ctx context.Context, age time.Duration) context.Context {
	return context.WithValue(ctx, maxAgeKey{}, max(policies.Duration(age), policies.Immediately))
}

// trust is how far the version that the cache knows is good for an open.
type trust struct {
	// period is how long after the origin confirmed it.
	period policies.Duration
	// strict forbids using it beyond that, should the origin not answer.
	strict bool
	// insisted is set if the caller has cut the period short. Caches on the way to the origin are then told.
	insisted bool
}

// trustIn returns that in key, whose entry is known or nil.
func (o *Origin) trustIn(ctx context.Context, key string, known *tiers.Entry) trust {
	t := trust{period: o.Revalidate(key)}
	if o.isUnsettled(key) {
		t.period = policies.Immediately
	}
	if known != nil && (o.directs(known, "no-cache") || o.directs(known, "no-store")) {
		t = trust{period: policies.Immediately, strict: true}
	}
	if age, ok := ctx.Value(maxAgeKey{}).(policies.Duration); ok && age <= t.period {
		t = trust{age, true, true}
	}
	return t
}

func (t trust) covers(e *tiers.Entry) bool {
	s := e.Status()
	if s.Committed || s.Doubted || s.Validated.Unix() == 0 { // the last was only heard of
		return s.Committed
	}
	return Within(t.period, s.Validated)
}

// Within reports whether what was learnt at that time is still trusted, if it is for period.
func Within(period policies.Duration, learnt time.Time) bool {
	if period == policies.Never || period == policies.Immediately {
		return period == policies.Never
	}
	age := time.Since(learnt)
	return age >= 0 && age < time.Duration(period)
}

// missingFor returns how long "not found" is trusted. Whoever trusts a version
// for under a second does not want to wait longer for a new file.
func (t trust) missingFor(cfg *policies.Origin) policies.Duration {
	if t.insisted || t.period < justNow {
		return min(cfg.MissingTTL, t.period)
	}
	return cfg.MissingTTL
}

// MissingFor returns how long an ordinary open trusts that key was not found.
func (o *Origin) MissingFor(key string) policies.Duration {
	return trust{period: o.Revalidate(key)}.missingFor(o.Config())
}

// Revalidate returns the period that the configuration gives key.
func (o *Origin) Revalidate(key string) policies.Duration {
	if cfg := o.f.admission.Config(); slices.ContainsFunc(cfg.Rules, func(r policies.Rule) bool { return r.Revalidate != 0 }) {
		if period := admission.Treat(cfg, o.name+"/"+key).Revalidate; period != 0 {
			return period
		}
	}
	return o.Config().Revalidate
}

// directs reports whether e's Cache-Control has directive for all of the file, and is to be obeyed.
func (o *Origin) directs(e *tiers.Entry, directive string) bool {
	s := o.settings.Load()
	if s.CacheControl == "ignore" || (s.CacheControl == "" && !s.web) {
		return false
	}
	obj := e.Object()
	fields, found := httpx.Directive(obj.Header.Get("Cache-Control"), directive)
	return found && fields == "" && (s.CacheControl == "honor" || o.Revalidate(obj.Key) != policies.Never)
}
