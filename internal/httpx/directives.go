package httpx

import (
	"context"
	"strings"
)

// Directive finds name in the value of a Cache-Control field, and returns its argument, without quotes.
func Directive(cacheControl, name string) (argument string, ok bool) {
	for cacheControl != "" {
		end := 0
		for quoted := false; end < len(cacheControl) && (quoted || cacheControl[end] != ','); end++ {
			quoted = quoted != (cacheControl[end] == '"')
		}
		found, argument, _ := strings.Cut(cacheControl[:end], "=")
		if strings.EqualFold(strings.TrimSpace(found), name) {
			return strings.Trim(argument, ` "`), true
		}
		cacheControl = cacheControl[min(end+1, len(cacheControl)):]
	}
	return "", false
}

type noCacheKey struct{}

// WithNoCache returns a context under which a look at an object asks the caches on its way to revalidate.
func WithNoCache(ctx context.Context) context.Context {
	return context.WithValue(ctx, noCacheKey{}, true)
}

// NoCache reports whether ctx comes from [WithNoCache].
func NoCache(ctx context.Context) bool { return ctx.Value(noCacheKey{}) != nil }
