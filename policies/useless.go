package policies

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/bmatcuk/doublestar/v4"
)

// A Warning names a rule or a quota that can never apply.
type Warning struct{ Key, Match, Cause string }

func (w Warning) String() string {
	return fmt.Sprintf("%s (%s) can never apply: %s", w.Key, w.Match, w.Cause)
}

// Warnings names the rules and quotas of c, which is valid, that can never apply.
// They are no errors, since one file may serve nodes with different origins.
func (c Config) Warnings() (warnings []Warning) {
	warn := func(list string, i int, glob, why string) {
		if why != "" {
			warnings = append(warnings, Warning{fmt.Sprintf("%s[%d]", list, i), glob, why})
		}
	}
	for i, r := range c.Rules {
		warn("rules", i, r.Match, cmp.Or(c.noOrigin(r.Match), shadowOver(r, c.Rules[:i])))
	}
	for i, q := range c.Quotas {
		why := c.noOrigin(q.Match)
		if first := slices.IndexFunc(c.Quotas[:i], func(earlier Quota) bool { return covers(earlier.Match, q.Match) }); first >= 0 {
			why = fmt.Sprintf("quotas[%d] takes all of its files", first)
		}
		warn("quotas", i, q.Match, why)
	}
	return warnings
}

func (c Config) noOrigin(glob string) string {
	first, _, _ := strings.Cut(glob, "/")
	if !doublestar.ValidatePattern(first) { // it ends within braces
		return ""
	}
	for name := range c.Origins {
		if doublestar.MatchUnvalidated(first, name) {
			return ""
		}
	}
	if len(c.Origins) == 0 && strings.ContainsAny(first, "*?[{") { // they are given elsewhere
		return ""
	}
	return "it can match no file, since it does not begin with an origin's name"
}

// shadowOver returns why r has no effect after the earlier rules, or "".
func shadowOver(r Rule, earlier []Rule) string {
	left := r.keys()
	if left&keyRetention != 0 && !wholeShards.MatchString(r.Match) {
		return "stale_commit_retention is for whole shards, so end the glob in /**"
	}
	var by []string
	for i, e := range earlier {
		switch {
		case !covers(e.Match, r.Match):
		case e.isFinal():
			return fmt.Sprintf("rules[%d] matches all of its files, and is final", i)
		case e.keys()&left != 0:
			left, by = left&^e.keys(), append(by, fmt.Sprintf("rules[%d]", i))
		}
	}
	if left == 0 && !r.isFinal() {
		return "each of its keys is set for all of its files by " + strings.Join(by, " and ")
	}
	return ""
}

// wholeShards matches a glob that may end in any number of path elements.
var wholeShards = regexp.MustCompile(`\*\*(/\*)?($|[,}])`)

// wildcards matches what stands for some of one path element.
var wildcards = regexp.MustCompile(`\{[^{}/]*\}|\[[^\]]*\]|\\.|[*?]`)

// covers reports whether outer is sure to match all that inner does. It tries paths in which
// inner's wildcards stand for text that only another wildcard can match.
func covers(outer, inner string) bool {
	const odd = "\x01\x02\x03\x04\x05\x06\x07\x08"
	if outer == inner {
		return true
	}
	for _, depth := range []int{0, 8} {
		var elements []string
		parts := strings.Split(inner, "/")
		for i, part := range parts {
			switch {
			case part != "**":
				elements = append(elements, wildcards.ReplaceAllString(part, odd))
			case i == len(parts)-1: // a key is not empty
				elements = append(elements, slices.Repeat([]string{odd}, depth+1)...)
			default:
				elements = append(elements, slices.Repeat([]string{odd}, depth)...)
			}
		}
		sample := strings.Join(elements, "/")
		if strings.ContainsAny(sample, "{}") || strings.ContainsAny(outer, "?[") || !doublestar.MatchUnvalidated(outer, sample) {
			return false
		}
	}
	return true
}
