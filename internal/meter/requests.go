package meter

import (
	"context"
	"net/http/httptrace"
	"sync/atomic"
)

// A store may send several HTTP requests for one call, such as a HEAD after a PUT. Each call is
// counted when it is made, and pays for one request. Any further ones are counted as they are written.
type paidKey struct{}

// WatchRequests returns a context under which the HTTP requests after the first are counted.
// The caller has counted that one.
func (c *Counters) WatchRequests(ctx context.Context) context.Context {
	paid := new(atomic.Int32)
	paid.Store(1)
	return httptrace.WithClientTrace(context.WithValue(ctx, paidKey{}, paid), &httptrace.ClientTrace{WroteHeaders: func() {
		if paid.Add(-1) < 0 {
			paid.Add(1)
			c.Requests.Add(1)
		}
	}})
}

// CountCall counts a call of a store, and returns the context to make it under.
func (c *Counters) CountCall(ctx context.Context) context.Context {
	c.Requests.Add(1)
	if paid, watched := ctx.Value(paidKey{}).(*atomic.Int32); watched {
		paid.Add(1)
		return ctx
	}
	return c.WatchRequests(ctx)
}
