package admission

import (
	"github.com/bmatcuk/doublestar/v4"

	"github.com/tiercache/tiercache/policies"
)

// Treatment is what the rules and quotas come to for one file.
type Treatment struct {
	Cache, Pin, Mirror bool
	Prefetch           policies.Prefetch
	// MaxAge is [policies.Never] if there is none.
	MaxAge policies.Duration
	// Revalidate and StaleIfError are 0 if the origin's own apply.
	Revalidate, StaleIfError policies.Duration
	// Quota is the index of the file's quota, or len(Quotas) if it has none.
	Quota int
}

// Treat applies the first rule and the first quota that match path, which is origin/key.
func Treat(c *policies.Config, path string) Treatment {
	t := Treatment{Cache: true, Mirror: c.Tier2.Mirror, MaxAge: policies.Never}
	for _, r := range c.Rules {
		if !doublestar.MatchUnvalidated(r.Match, path) {
			continue
		}
		t.Cache, t.Pin, t.Prefetch = r.Cache == nil || *r.Cache, r.Pin, r.Prefetch
		t.Revalidate, t.StaleIfError = r.Revalidate, r.StaleIfError
		if r.Mirror != nil {
			t.Mirror = *r.Mirror
		}
		t.Mirror = t.Mirror && t.Cache
		if r.MaxAge != 0 {
			t.MaxAge = r.MaxAge
		}
		break
	}
	for t.Quota < len(c.Quotas) && !doublestar.MatchUnvalidated(c.Quotas[t.Quota].Match, path) {
		t.Quota++
	}
	return t
}
