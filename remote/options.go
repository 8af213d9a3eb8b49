package remote

import "context"

// The options of a call travel in its context, so that they pass through a store that wraps another.
type (
	creationKey struct{}
	noCacheKey  struct{}
)

// A Creation says how a [Store] is to create an object. A store that always creates
// atomically, as a directory does, can ignore it.
type Creation uint8

// The ways to create an object.
const (
	// BestEffort sends the condition that the object be new, and goes without
	// it to a server that rejects it.
	BestEffort Creation = iota
	// Strict is one conditional request, with no look before or after. The
	// object that it returns may lack all but its key and size.
	Strict
	// Unconditional sends no condition.
	Unconditional
)

// WithCreation returns a context under which objects are created as how says.
func WithCreation(ctx context.Context, how Creation) context.Context {
	return context.WithValue(ctx, creationKey{}, how)
}

// CreationOf returns what [WithCreation] set, or [BestEffort].
func CreationOf(ctx context.Context) Creation {
	how, _ := ctx.Value(creationKey{}).(Creation)
	return how
}

// WithNoCache returns a context under which a look-up asks any caches between the store and its origin to revalidate.
func WithNoCache(ctx context.Context) context.Context {
	return context.WithValue(ctx, noCacheKey{}, true)
}

// NoCache reports whether ctx comes from [WithNoCache].
func NoCache(ctx context.Context) bool { return ctx.Value(noCacheKey{}) != nil }
