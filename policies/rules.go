package policies

import (
	"cmp"
	"fmt"
	"path"
	"strings"

	"github.com/bmatcuk/doublestar/v4"
	"go.yaml.in/yaml/v3"
)

// A Rule sets how the files that it matches are cached. Every rule that matches a
// file applies, and for each key the first that sets it wins.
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
	// Tier1 set to false keeps the files out of memory.
	Tier1 *bool `yaml:"tier1,omitempty"`
	// TTL, if set, overrides [Tier2.TTL].
	TTL Duration `yaml:"ttl,omitempty"`
	// StaleCommitRetention, if set, overrides [Tier3.StaleCommitRetention] for the shards that lie wholly within Match.
	StaleCommitRetention Duration `yaml:"stale_commit_retention,omitempty" kind:"deletes"`
	// Final keeps later rules from the files that this one matches. So does a rule that sets nothing.
	Final bool `yaml:"final,omitempty"`

	// written has the keys that a file has given, which shows those that it has turned off.
	written ruleKeys `yaml:"-"`
}

// ruleKeys is a set of a rule's keys.
type ruleKeys uint16

const (
	keyCache ruleKeys = 1 << iota
	keyPin
	keyMirror
	keyPrefetch
	keyMaxAge
	keyRevalidate
	keyStaleIfError
	keyTier1
	keyTTL
	keyRetention
)

// noteKey takes in that a file has given r that key.
func (r *Rule) noteKey(name string) {
	switch {
	case name == "pin" && !r.Pin:
		r.written |= keyPin
	case name == "prefetch" && r.Prefetch == Prefetch{}:
		r.written |= keyPrefetch
	}
}

// keys returns those that r sets.
func (r *Rule) keys() ruleKeys {
	keys := r.written
	for i, set := range [...]bool{
		r.Cache != nil, r.Pin, r.Mirror != nil, r.Prefetch != Prefetch{}, r.MaxAge != 0,
		r.Revalidate != 0, r.StaleIfError != 0, r.Tier1 != nil, r.TTL != 0, r.StaleCommitRetention != 0,
	} {
		if set {
			keys |= 1 << i
		}
	}
	return keys
}

func (r *Rule) isFinal() bool { return r.Final || r.keys() == 0 }

// MarshalYAML shows the keys that r turns off.
func (r Rule) MarshalYAML() (any, error) {
	type fields Rule
	var n yaml.Node
	err := n.Encode(fields(r))
	if r.written&keyPin != 0 && !r.Pin {
		n.Content = append(n.Content, &yaml.Node{Kind: yaml.ScalarNode, Value: "pin"}, &yaml.Node{Kind: yaml.ScalarNode, Value: "false"})
	}
	if r.written&keyPrefetch != 0 && r.Prefetch == (Prefetch{}) {
		n.Content = append(n.Content, &yaml.Node{Kind: yaml.ScalarNode, Value: "prefetch"}, &yaml.Node{Kind: yaml.MappingNode})
	}
	return &n, err
}

// RuleFor combines the rules that match path, which is origin/key. The result has no Match.
func (c *Config) RuleFor(path string) (all Rule) {
	for i := range c.Rules {
		r := &c.Rules[i]
		if !doublestar.MatchUnvalidated(r.Match, path) {
			continue
		}
		if all.written&keyPin == 0 {
			all.Pin = r.Pin
		}
		if all.written&keyPrefetch == 0 {
			all.Prefetch = r.Prefetch
		}
		all.written |= r.keys()
		all.Cache, all.Mirror, all.Tier1 = cmp.Or(all.Cache, r.Cache), cmp.Or(all.Mirror, r.Mirror), cmp.Or(all.Tier1, r.Tier1)
		all.MaxAge, all.TTL = cmp.Or(all.MaxAge, r.MaxAge), cmp.Or(all.TTL, r.TTL)
		all.Revalidate, all.StaleIfError = cmp.Or(all.Revalidate, r.Revalidate), cmp.Or(all.StaleIfError, r.StaleIfError)
		all.StaleCommitRetention = cmp.Or(all.StaleCommitRetention, r.StaleCommitRetention)
		if r.isFinal() {
			break
		}
	}
	return all
}

// anyFile stands for all files of a shard where rules are matched. Only ** matches it.
const anyFile = "\x01/\x01/\x01/\x01/\x01/\x01/\x01/\x01"

// RetentionFor returns how long the stale commits of a shard, which is origin/prefix, are kept.
func (c *Config) RetentionFor(shard string) Duration {
	return cmp.Or(c.RuleFor(path.Join(shard, anyFile)).StaleCommitRetention, c.Tier3.StaleCommitRetention)
}

// Prefetch is an amount from either end of a file, and the format to read ahead by.
type Prefetch struct {
	Head Size `yaml:"head,omitempty"`
	Tail Size `yaml:"tail,omitempty"`
	// Format, if it is "parquet", has the footer and the column chunks fetched as they come to be read.
	Format string `yaml:"format,omitempty" kind:"choice"`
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
		if r.Pin && r.TTL != 0 && r.TTL != Never {
			ps.add(key+".ttl", "contradicts pin")
		}
		if r.MaxAge < 0 || r.Revalidate < 0 || r.StaleIfError < 0 || r.TTL < 0 || r.StaleCommitRetention < 0 || r.Prefetch.Head < 0 || r.Prefetch.Tail < 0 {
			ps.add(key, "has a negative value")
		}
	}
}
