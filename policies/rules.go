package policies

import (
	"fmt"
	"strings"

	"github.com/bmatcuk/doublestar/v4"
)

// A Rule sets how the files that it matches are cached.
type Rule struct {
	// Match is a glob over origin/key: * stays within a path element, ** spans them.
	Match string `yaml:"match"`
	// Cache set to false passes the files through.
	Cache *bool `yaml:"cache,omitempty"`
	// Pin keeps whatever is cached of the files from being evicted.
	Pin bool `yaml:"pin,omitempty"`
	// Mirror overrides [Tier2.Mirror].
	Mirror *bool `yaml:"mirror,omitempty"`
	// Prefetch is fetched in the background when a file is opened.
	Prefetch Prefetch `yaml:"prefetch,omitempty"`
	// MaxAge, if set, evicts a whole file that long after it was first cached.
	MaxAge Duration `yaml:"max_age,omitempty"`
	// Revalidate and StaleIfError, if set, override those of the [Origin].
	Revalidate   Duration `yaml:"revalidate,omitempty"`
	StaleIfError Duration `yaml:"stale_if_error,omitempty"`
}

// Prefetch is an amount from either end of a file, and the format to read ahead by.
type Prefetch struct {
	Head Size `yaml:"head,omitempty"`
	Tail Size `yaml:"tail,omitempty"`
	// Format, if it is "parquet", has the footer and the column chunks fetched as they come to be read.
	Format string `yaml:"format,omitempty" kind:"choice"`
}

// A Quota gives the files that it matches a share of tier2. They may borrow
// free space beyond it, and give that back first.
type Quota struct {
	Match string  `yaml:"match"`
	Share Percent `yaml:"share"`
}

func (ps *problems) glob(key, pattern string) {
	switch {
	case pattern == "":
		ps.add(key, `is missing: give a glob over origin/key, such as "lake/**"`)
	case !doublestar.ValidatePattern(pattern):
		ps.add(key, "%q is not a valid glob", pattern)
	case strings.HasPrefix(pattern, "/"):
		ps.add(key, "%q can match no origin/key: leave out the first slash", pattern)
	case strings.HasSuffix(pattern, "/") ||
		(!strings.Contains(pattern, "/") && pattern != "**"):
		name := strings.Trim(pattern, "/")
		ps.add(key, "%q can match no origin/key: write, say, %q or %q", pattern, "**/"+name, name+"/**")
	}
}

func (ps *problems) rules(c Config) {
	for i, r := range c.Rules {
		key := fmt.Sprintf("rules[%d]", i)
		ps.glob(key+".match", r.Match)
		mirror := r.Mirror != nil && *r.Mirror
		if r.Cache != nil && !*r.Cache && (r.Pin || mirror || r.Prefetch != Prefetch{} || r.MaxAge != 0) {
			ps.add(key+".cache", "false contradicts pin, mirror, prefetch and max_age")
		}
		if f := r.Prefetch.Format; f != "" && f != "parquet" {
			ps.add(key+".prefetch.format", "%q is not known: the only one is parquet", f)
		}
		if r.Pin && r.MaxAge != 0 && r.MaxAge != Never {
			ps.add(key+".max_age", "contradicts pin")
		}
		if r.MaxAge < 0 || r.Revalidate < 0 || r.StaleIfError < 0 || r.Prefetch.Head < 0 || r.Prefetch.Tail < 0 {
			ps.add(key, "has a negative value")
		}
	}
	var total Percent
	for i, q := range c.Quotas {
		key := fmt.Sprintf("quotas[%d]", i)
		ps.glob(key+".match", q.Match)
		if q.Share <= 0 {
			ps.add(key+".share", "must be over 0%%")
		}
		total += q.Share
		if total > 100.001 {
			ps.add(key+".share", "brings the shares to %v, over 100%%", total)
		}
	}
}
