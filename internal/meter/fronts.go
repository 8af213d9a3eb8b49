package meter

import (
	"sync/atomic"

	"github.com/tiercache/tiercache/stats"
)

// Fronts are the live counts of each way into a served cache.
type Fronts struct{ HTTP, S3, Xroot, Mount Front }

// A Front is described at [stats.Front].
type Front struct{ Requests, Refusals, Errors, SentBytes, ReceivedBytes atomic.Int64 }

// Snapshot returns those that have had a request, or nil.
func (all *Fronts) Snapshot() (used map[string]stats.Front) {
	for name, f := range map[string]*Front{"http": &all.HTTP, "s3": &all.S3, "xroot": &all.Xroot, "mount": &all.Mount} {
		if f.Requests.Load() == 0 {
			continue
		} else if used == nil {
			used = map[string]stats.Front{}
		}
		used[name] = stats.Front{
			Requests: f.Requests.Load(), Refusals: f.Refusals.Load(), Errors: f.Errors.Load(),
			SentBytes: f.SentBytes.Load(), ReceivedBytes: f.ReceivedBytes.Load(),
		}
	}
	return used
}
