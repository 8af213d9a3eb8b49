package admission

import "sync/atomic"

// A Budget bounds the memory for data in flight. Its size is admission.buffer.
type Budget struct{ limit, used atomic.Int64 }

// Limit returns the size of the budget.
func (b *Budget) Limit() int64 { return b.limit.Load() }

// Used returns how much is taken.
func (b *Budget) Used() int64 { return b.used.Load() }

// Take claims n bytes if they are there; it never waits. Background work leaves
// the last fifth to readers, though it may always have a first claim.
func (b *Budget) Take(n int64, background bool) bool {
	limit := b.limit.Load()
	if background {
		limit = max(limit/5*4, min(n, limit))
	}
	for {
		used := b.used.Load()
		if used+n > limit {
			return false
		}
		if b.used.CompareAndSwap(used, used+n) {
			return true
		}
	}
}

// Return gives back n bytes.
func (b *Budget) Return(n int64) { b.used.Add(-n) }
