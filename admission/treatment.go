package admission

import (
	"cmp"

	"github.com/bmatcuk/doublestar/v4"

	"github.com/tiercache/tiercache/internal/stored"
	"github.com/tiercache/tiercache/policies"
)

// Treatment is what the rules and quotas come to for one file.
type Treatment struct {
	Cache, Pin, Mirror, NoTier1 bool
	Prefetch                    policies.Prefetch
	// MaxAge is [policies.Never] if there is none.
	MaxAge policies.Duration
	// TTL, Revalidate and StaleIfError are 0 if the tier's or the origin's own apply.
	TTL, Revalidate, StaleIfError policies.Duration
	// Quota is the index of the file's quota, or len(Quotas) if it has none.
	Quota int
}

// Treat applies the rules and the first quota that match path, which is origin/key.
// A primary's file is matched by the name under which it was created.
func Treat(c *policies.Config, path string) Treatment {
	path = stored.Plain(path)
	r, yes := c.RuleFor(path), true
	t := Treatment{
		Cache: *cmp.Or(r.Cache, &yes), NoTier1: !*cmp.Or(r.Tier1, &yes), MaxAge: cmp.Or(r.MaxAge, policies.Never), TTL: r.TTL,
		Revalidate: r.Revalidate, StaleIfError: r.StaleIfError,
	}
	if t.Cache {
		t.Pin, t.Mirror, t.Prefetch = r.Pin, *cmp.Or(r.Mirror, &c.Tier2.Mirror), r.Prefetch
	}
	for t.Quota < len(c.Quotas) && !doublestar.MatchUnvalidated(c.Quotas[t.Quota].Match, path) {
		t.Quota++
	}
	return t
}
