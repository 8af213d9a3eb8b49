package httpx

import (
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tiercache/tiercache/remote"
)

// A Lifetime is what a reply's headers allow a shared cache, by RFC 9111. The zero value is no limit.
type Lifetime struct {
	// Fresh is how long after its request the reply may be used without asking again, if Limited is set.
	Fresh   time.Duration
	Limited bool
	// MustRevalidate forbids using it beyond that, even if the origin cannot answer.
	MustRevalidate bool
	// NoStore forbids keeping it at all.
	NoStore bool
}

// LifetimeOf returns the lifetime that h gives. A value that cannot be read counts as already over.
func LifetimeOf(h remote.Header) Lifetime {
	if h == (remote.Header{}) {
		return Lifetime{}
	}
	control := h.Get("Cache-Control")
	// With an argument, no-cache and private are about the fields that it names alone.
	has := func(name string) bool {
		fields, found := Directive(control, name)
		return found && fields == ""
	}
	noStore := has("no-store") || has("private")
	variesByAll := slices.ContainsFunc(strings.Split(h.Get("Vary"), ","), func(name string) bool { return strings.TrimSpace(name) == "*" })
	if noStore || variesByAll || has("no-cache") {
		return Lifetime{Limited: true, MustRevalidate: true, NoStore: noStore}
	}
	l := Lifetime{Limited: true, MustRevalidate: has("must-revalidate") || has("proxy-revalidate")}
	if value, found := Directive(control, "s-maxage"); found {
		l.Fresh, l.MustRevalidate = seconds(value), true
	} else if value, found := Directive(control, "max-age"); found {
		l.Fresh = seconds(value)
	} else if value := h.Get("Expires"); value != "" {
		expires, err := http.ParseTime(value)
		date, dateErr := http.ParseTime(h.Get("Date"))
		if err == nil && dateErr == nil {
			l.Fresh = expires.Sub(date)
		}
	} else {
		l.Limited = false
	}
	l.Fresh = max(max(l.Fresh, 0)-Age(h), 0)
	return l
}

// Age returns how long caches on the way had kept the reply that h is of.
func Age(h remote.Header) time.Duration {
	first, _, _ := strings.Cut(h.Get("Age"), ",")
	return seconds(first)
}

// seconds reads a number of them. It gives 0 for what is none, and 68 years at most.
func seconds(value string) time.Duration {
	n, _ := strconv.ParseUint(strings.TrimSpace(value), 10, 31)
	return time.Duration(n) * time.Second
}

// Settable reports whether a writer may send a field of a [remote.Header]. The others are about a reply, or the store's own.
func Settable(name string) bool {
	return !slices.Contains([]string{
		"Age", "Date", "Vary", "X-Amz-Archive-Status", "X-Amz-Expiration", "X-Amz-Missing-Meta", "X-Amz-Replication-Status", "X-Amz-Restore",
		"X-Amz-Tagging-Count", "X-Amz-Version-Id",
	}, name)
}
