package httpx

import "context"

// A Creation says how a store over HTTP is to create an object. It travels in
// the context, so that it passes through a store that wraps another.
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

type creationKey struct{}

// WithCreation returns a context under which objects are created as how says.
func WithCreation(ctx context.Context, how Creation) context.Context {
	return context.WithValue(ctx, creationKey{}, how)
}

// CreationOf returns what [WithCreation] set, or [BestEffort].
func CreationOf(ctx context.Context) Creation {
	how, _ := ctx.Value(creationKey{}).(Creation)
	return how
}
