// Package meter holds the live counters, and sums them into snapshots and Prometheus metrics.
package meter

import (
	"sync/atomic"
	"time"
)

// Cause is why a block left a tier.
type Cause uint8

// The causes of an eviction.
const (
	CauseRoom    Cause = iota // another block needed the room
	CauseStale                // the file was replaced or removed
	CauseDamaged              // the local copy was wrong or unreadable
	CauseTTL                  // it went unread for the tier's ttl
	CauseHigh                 // the tier was over its high mark
	CauseMaxAge               // its file reached max_age
	CauseQuota                // its group had borrowed the room
	CauseDisk                 // the file system was over its high watermark
	CauseManual               // someone asked
	numCauses
)

var causeNames = [numCauses]string{"room", "stale", "damaged", "ttl", "high", "max_age", "quota", "disk", "manual"}

func (c Cause) String() string { return causeNames[c] }

// ForRoom reports whether more capacity would have spared the block.
func (c Cause) ForRoom() bool {
	return c == CauseRoom || c == CauseHigh || c == CauseQuota || c == CauseDisk
}

// Counters are one shard's live counts. The zero value is ready for use.
type Counters struct {
	Tier1, Tier2 TierCounters
	// Origin and Shard are the shard's origin and prefix.
	Origin, Shard string
	// Active has the size of a block added when its first view begins, and taken off when its last ends.
	Active Striped
	// Copied is the size of the copies that stand in for views that tier1 has no room for.
	Copied atomic.Int64
	// Lookups counts those under way, each of which may yet add a file.
	Lookups atomic.Int64
	// Misses counts the reads that waited for the origin.
	Misses Tally

	Files, Requests, Retries, Hedges, Errors      atomic.Int64
	DownloadedBytes, UploadedBytes, BypassedBytes atomic.Int64

	BypassedReads atomic.Int64
	lastFailure   atomic.Pointer[Failure]

	FromPeersBytes, ToPeersBytes atomic.Int64

	RefetchedBytes    atomic.Int64
	Latency           Histogram
	Healed, Redirects atomic.Int64

	PrefetchedBytes, PrefetchUsedBytes, PrefetchWastedBytes atomic.Int64

	CatalogHits, CatalogMisses atomic.Int64

	Confirmations struct{ Count, Changes, Nanos atomic.Int64 }
	StaleAnswers  atomic.Int64

	Recovery struct{ Running, TotalBytes, DoneBytes, FailedBytes atomic.Int64 }

	Commits CommitCounters

	ChecksumFailures, OriginMismatches, Unverified, DiskErrors atomic.Int64
}

// A Failure is that of a request to an origin.
type Failure struct {
	Err  error
	Time time.Time
}

// Failed counts a request that failed.
func (c *Counters) Failed(err error) {
	c.lastFailure.Store(&Failure{err, time.Now()})
	c.Errors.Add(1)
}

// TierCounters are the counts of tier1 or tier2.
type TierCounters struct {
	Hits              Striped
	UsedBytes, Blocks atomic.Int64
	PinnedBytes       atomic.Int64
	Entered           Tally
	Evicted           [numCauses]Tally
}

// A Tally counts events and their bytes.
type Tally struct{ count, bytes atomic.Int64 }

// Add counts one event of n bytes.
func (t *Tally) Add(n int) {
	t.count.Add(1)
	t.bytes.Add(int64(n))
}

const stripeBits = 4

// Striped is a [Tally] that goroutines can add to without sharing a cache line.
type Striped struct {
	stripes [1 << stripeBits]struct {
		_ [48]byte
		Tally
	}
}

// Add counts one event of n bytes.
func (s *Striped) Add(n int) {
	s.stripes[Stripe(stripeBits)].Add(n)
}

// Load returns the number of events and the sum of their bytes.
func (s *Striped) Load() (count, bytes int64) {
	for i := range s.stripes {
		count += s.stripes[i].count.Load()
		bytes += s.stripes[i].bytes.Load()
	}
	return count, bytes
}

// An Account is a shard's counters as public signatures show them: something to
// pass on and to compare. The zero value is nobody's.
type Account struct{ counters *Counters }

// Account returns c as an Account. c may be nil.
func (c *Counters) Account() Account { return Account{c} }

// Of undoes [Counters.Account].
func Of(a Account) *Counters { return a.counters }
