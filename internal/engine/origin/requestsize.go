package origin

import (
	"math/bits"
	"net/http"
	"time"

	"github.com/tiercache/tiercache/remote"
)

const (
	// minRequest is the size below which a refusal is not put down to the size.
	minRequest = 4 << 10
	// shrunkFor is how long a size that was learnt holds. The refusals may have had another cause.
	shrunkFor = 10 * time.Minute
)

// shrunk is the size of request that an origin took after it had refused a larger one.
type shrunk struct {
	bytes int64
	at    time.Time
}

// MaxRequest returns the most that one request may ask for.
func (o *Origin) MaxRequest() int64 {
	s := o.settings.Load()
	if learnt := s.shrunk.Load(); learnt != nil && time.Since(learnt.at) < shrunkFor {
		return min(learnt.bytes, int64(s.MaxRequest))
	}
	return int64(s.MaxRequest)
}

// A sizer chooses the sizes of one transfer's requests. After a refusal it tries
// half, but the origin's other transfers follow only once that has worked.
type sizer struct {
	origin *Origin
	trial  int64
}

// cut returns as much of s as the next request may ask for.
func (z *sizer) cut(s span) span {
	limit := z.origin.MaxRequest()
	if z.trial > 0 {
		limit = min(limit, z.trial)
	}
	return span{s.from, s.from + min(s.to-s.from, limit)}
}

// note takes the outcome of a request for s, of a file of size bytes. It reports whether a smaller one may work.
func (z *sizer) note(s span, size int64, err error) (smaller bool) {
	if err == nil && s.to > s.from && z.trial > 0 && z.trial < z.origin.MaxRequest() {
		z.origin.settings.Load().shrunk.Store(&shrunk{z.trial, time.Now()})
		z.origin.pool.log.Warn("the origin refuses large ranges; asking for less at a time", "origin", z.origin.name, "bytes", z.trial, "remedy", "set max_request")
	}
	switch r := remote.RefusalIn(err); r.Status {
	case http.StatusBadRequest, http.StatusRequestEntityTooLarge, http.StatusRequestedRangeNotSatisfiable, http.StatusUnprocessableEntity:
		if n := s.to - s.from; n > minRequest && r.Kind != nil && (r.Size == 0 || r.Size == size) {
			z.trial = 1 << (bits.Len64(uint64(n-1)) - 1)
			return true
		}
	}
	return false
}
