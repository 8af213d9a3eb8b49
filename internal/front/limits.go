package front

import (
	"context"
	"time"
)

// queueFor is how long a request for data waits for its turn.
const queueFor = time.Second

// TryEnter takes one of the max_requests slots. After a success the caller must
// call [Settings.Leave], on the same Settings.
func (set *Settings) TryEnter() bool {
	select {
	case set.slots <- struct{}{}:
		return true
	default:
		return false
	}
}

// Enter is [Settings.TryEnter] with a short wait.
func (set *Settings) Enter(ctx context.Context) bool {
	if set.TryEnter() {
		return true
	}
	select {
	case set.slots <- struct{}{}:
		return true
	case <-time.After(queueFor):
	case <-ctx.Done():
	}
	return false
}

// Leave frees a slot.
func (set *Settings) Leave() { <-set.slots }

// Busy reports whether every slot is taken.
func (set *Settings) Busy() bool { return len(set.slots) == cap(set.slots) }

// Patience returns how long a client may take over one piece of a body. It is
// stall_timeout, with "never" kept from overflowing a deadline.
func (set *Settings) Patience() time.Duration {
	return min(time.Duration(set.StallTimeout), 10_000*time.Hour)
}
