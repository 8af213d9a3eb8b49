package tiers

import (
	"cmp"
	"strings"
)

// Name identifies a file across its versions, or a shard by its prefix.
type Name struct{ Origin, Key string }

func (n Name) String() string { return n.Origin + "/" + n.Key }

// Compare orders names as the table and the index do.
func (n Name) Compare(other Name) int {
	return cmp.Or(strings.Compare(n.Origin, other.Origin), strings.Compare(n.Key, other.Key))
}

// Within reports whether n is below dir, whose empty key is the whole origin.
func (n Name) Within(dir Name) bool {
	return n.Origin == dir.Origin && strings.HasPrefix(n.Key, dir.keyPrefix())
}

func (n Name) keyPrefix() string {
	if n.Key == "" {
		return ""
	}
	return n.Key + "/"
}
