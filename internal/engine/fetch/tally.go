package fetch

import (
	"context"
	"math/bits"
	"sync/atomic"

	"github.com/tiercache/tiercache/tiers"
)

// A Tally finds the slowest tier that the reads under one context have needed. Hits in tier1 do not touch it.
type Tally struct{ tiers atomic.Uint32 }

type tallyKey struct{}

// WithTally returns a context whose reads count in t.
func WithTally(ctx context.Context, t *Tally) context.Context {
	return context.WithValue(ctx, tallyKey{}, t)
}

// NoteMiss takes in that a read under ctx has needed the origin.
func NoteMiss(ctx context.Context) { note(ctx, tiers.Tier3) }

func note(ctx context.Context, tier tiers.Tier) {
	if t, ok := ctx.Value(tallyKey{}).(*Tally); ok {
		t.tiers.Or(1 << tier)
	}
}

// Slowest returns the tier's number, from 1 to 3.
func (t *Tally) Slowest() int { return max(bits.Len32(t.tiers.Load()), 1) }
