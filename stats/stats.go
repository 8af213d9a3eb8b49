package stats

import "time"

// Stats is a snapshot of a shard or a node. Counts start at zero when the
// cache opens. Capacities, Lifecycle and all of Admission but BypassedBytes and Redirects are
// always the node's.
type Stats struct {
	Tier1     Tier      `json:"tier1"`
	Tier2     Tier      `json:"tier2"`
	Tier3     Origin    `json:"tier3"`
	Prefetch  Prefetch  `json:"prefetch"`
	Admission Admission `json:"admission"`
	Lifecycle Lifecycle `json:"lifecycle"`
	Recovery  Recovery  `json:"recovery"`
	Integrity Integrity `json:"integrity"`
	// HitRatioCurve is the node's alone, and is empty until something has been read.
	HitRatioCurve []CurvePoint `json:"hit_ratio_curve,omitempty"`
}

// A CurvePoint estimates the share of recent reads that would have needed no
// download, had tier2 been Scale times its size.
type CurvePoint struct {
	Scale         float64 `json:"scale"`
	CapacityBytes int64   `json:"capacity_bytes"`
	HitRatio      float64 `json:"hit_ratio"`
}

// A Sample is the main counters at one time.
type Sample struct {
	Time            time.Time `json:"time"`
	Tier1Hits       int64     `json:"tier1_hits"`
	Tier2Hits       int64     `json:"tier2_hits"`
	Misses          int64     `json:"misses"`
	Requests        int64     `json:"requests"`
	Errors          int64     `json:"errors"`
	DownloadedBytes int64     `json:"downloaded_bytes"`
	UploadedBytes   int64     `json:"uploaded_bytes"`
	RefetchedBytes  int64     `json:"refetched_bytes"`
	// Damage is the sum of checksum failures, disk errors and origin mismatches.
	Damage int64 `json:"damage"`
}

// Sample returns the main counters of s, which was taken at the given time.
func (s Stats) Sample(at time.Time) Sample {
	o, i := s.Tier3, s.Integrity
	return Sample{
		at, s.Tier1.Hits, s.Tier2.Hits, s.Tier2.Misses, o.Requests, o.Errors,
		o.DownloadedBytes, o.UploadedBytes, o.RefetchedBytes, i.ChecksumFailures + i.DiskErrors + i.OriginMismatches,
	}
}

// Tier describes tier1 or tier2. A read counts once for each block that it
// touches. Tier2 is asked only what tier1 misses, so its misses are the reads
// that waited for the origin.
type Tier struct {
	CapacityBytes int64 `json:"capacity_bytes"`
	UsedBytes     int64 `json:"used_bytes"`
	// ActiveBytes is the size of the blocks that views hold.
	ActiveBytes int64 `json:"active_bytes"`
	PinnedBytes int64 `json:"pinned_bytes"`
	Blocks      int64 `json:"blocks"`

	Hits        int64   `json:"hits"`
	Misses      int64   `json:"misses"`
	HitRate     float64 `json:"hit_rate"`
	HitBytes    int64   `json:"hit_bytes"`
	MissBytes   int64   `json:"miss_bytes"`
	ByteHitRate float64 `json:"byte_hit_rate"`

	// Promotions counts the blocks that came into the tier.
	Promotions    int64 `json:"promotions"`
	PromotedBytes int64 `json:"promoted_bytes"`
	// Evictions counts the blocks that left it; from tier1, that is a demotion.
	Evictions    int64 `json:"evictions"`
	EvictedBytes int64 `json:"evicted_bytes"`
	// EvictionsByCause is keyed by [Cause.String].
	EvictionsByCause map[string]int64 `json:"evictions_by_cause"`
}

// Origin describes tier3 and the traffic to it.
type Origin struct {
	// Files counts the files whose version the cache knows.
	Files           int64 `json:"files"`
	Requests        int64 `json:"requests"`
	DownloadedBytes int64 `json:"downloaded_bytes"`
	UploadedBytes   int64 `json:"uploaded_bytes"`
	Retries         int64 `json:"retries"`
	Hedges          int64 `json:"hedges"`
	// Errors counts failed requests, those that a retry made good included.
	Errors int64 `json:"errors"`
	// RefetchedBytes were downloaded within about ten minutes of their eviction: the sign of thrashing.
	RefetchedBytes int64   `json:"refetched_bytes"`
	Latency        Latency `json:"latency"`
}

// Prefetch describes the blocks that were fetched before anyone asked for them.
type Prefetch struct {
	Bytes       int64 `json:"bytes"`
	UsedBytes   int64 `json:"used_bytes"`
	WastedBytes int64 `json:"wasted_bytes"`
}

// Admission describes what is let into the cache.
type Admission struct {
	// State is "normal", the watermark that the emptiest disk is over ("low", "high" or
	// "flood"), or "frozen".
	State string `json:"state"`
	// ThrottledSeconds is the time that downloads, summed, waited for a rate limit.
	ThrottledSeconds float64 `json:"throttled_seconds"`
	Disks            []Disk  `json:"disks"`
	// Redirects counts the requests that were sent to the origin instead.
	Redirects int64 `json:"redirects"`
	// BypassedBytes were downloaded for readers but not stored.
	BypassedBytes int64 `json:"bypassed_bytes"`
	// BufferBytes is the memory taken by blocks in flight.
	BufferBytes int64 `json:"buffer_bytes"`
	// WriteQueueBytes is the part of that which waits for the disk.
	WriteQueueBytes int64 `json:"write_queue_bytes"`
}

// Disk describes one of the directories and its file system, with the watermarks as bytes used.
type Disk struct {
	Dir string `json:"dir"`
	// State is "normal", "low", "high", "flood", "slow" or "failed".
	State       string `json:"state"`
	CachedBytes int64  `json:"cached_bytes"`
	TotalBytes  int64  `json:"total_bytes"`
	UsedBytes   int64  `json:"used_bytes"`
	LowBytes    int64  `json:"low_bytes"`
	HighBytes   int64  `json:"high_bytes"`
	FloodBytes  int64  `json:"flood_bytes"`
}

// Lifecycle describes the node's lifecycle manager.
type Lifecycle struct {
	Runs           int64   `json:"runs"`
	LastRunSeconds float64 `json:"last_run_seconds"`
	// UnmirroredBytes should be mirrored, but do not fit.
	UnmirroredBytes int64 `json:"unmirrored_bytes"`
}

// Recovery describes the latest warming of a shard's working set, or for the
// node the sum of those.
type Recovery struct {
	// Running counts the recoveries under way.
	Running int64 `json:"running"`
	// TotalBytes is as much of the working set as fits. DoneBytes are back, and
	// FailedBytes could not be fetched.
	TotalBytes  int64 `json:"total_bytes"`
	DoneBytes   int64 `json:"done_bytes"`
	FailedBytes int64 `json:"failed_bytes"`
}

// Integrity counts the damage that the cache caught.
type Integrity struct {
	// ChecksumFailures counts local blocks that were wrong, cut short or gone.
	ChecksumFailures int64 `json:"checksum_failures"`
	// OriginMismatches counts downloads that contradicted a known checksum.
	OriginMismatches int64 `json:"origin_mismatches"`
	// Unverified counts files under verify: md5 that have no MD5 to check.
	Unverified int64 `json:"unverified_files"`
	// HealedBlocks counts the blocks that were found to need an origin's fallback.
	HealedBlocks int64 `json:"healed_blocks"`
	// DiskErrors counts failed operations on local files.
	DiskErrors int64 `json:"disk_errors"`
}

// Sum returns a snapshot of the sum of the given counters.
func Sum(shards ...*Counters) Stats {
	var s Stats
	s.Tier1.EvictionsByCause = map[string]int64{}
	s.Tier2.EvictionsByCause = map[string]int64{}
	for _, c := range shards {
		s.add(c)
	}
	s.Tier1.Misses = s.Tier2.Hits + s.Tier2.Misses
	s.Tier1.MissBytes = s.Tier2.HitBytes + s.Tier2.MissBytes
	s.Tier2.ActiveBytes = s.Tier1.ActiveBytes // only a block in tier1 can be viewed
	for _, t := range []*Tier{&s.Tier1, &s.Tier2} {
		t.HitRate = rate(t.Hits, t.Misses)
		t.ByteHitRate = rate(t.HitBytes, t.MissBytes)
	}
	l := &s.Tier3.Latency
	l.P50Seconds, l.P99Seconds = l.quantile(0.5), l.quantile(0.99)
	return s
}

func (s *Stats) add(c *Counters) {
	s.Tier1.add(&c.Tier1)
	s.Tier2.add(&c.Tier2)
	_, active := c.Active.Load()
	s.Tier1.ActiveBytes += max(active, 0) // the stripes are not read in one instant
	s.Tier2.Misses += c.Misses.count.Load()
	s.Tier2.MissBytes += c.Misses.bytes.Load()

	s.Tier3.Files += c.Files.Load()
	s.Tier3.Requests += c.Requests.Load()
	s.Tier3.DownloadedBytes += c.DownloadedBytes.Load()
	s.Tier3.UploadedBytes += c.UploadedBytes.Load()
	s.Tier3.RefetchedBytes += c.RefetchedBytes.Load()
	s.Tier3.Latency.add(&c.Latency)
	s.Tier3.Retries += c.Retries.Load()
	s.Tier3.Hedges += c.Hedges.Load()
	s.Tier3.Errors += c.Errors.Load()

	s.Prefetch.Bytes += c.PrefetchedBytes.Load()
	s.Prefetch.UsedBytes += c.PrefetchUsedBytes.Load()
	s.Prefetch.WastedBytes += c.PrefetchWastedBytes.Load()

	s.Recovery.Running += c.Recovery.Running.Load()
	s.Recovery.TotalBytes += c.Recovery.TotalBytes.Load()
	s.Recovery.DoneBytes += c.Recovery.DoneBytes.Load()
	s.Recovery.FailedBytes += c.Recovery.FailedBytes.Load()

	s.Admission.BypassedBytes += c.BypassedBytes.Load()

	s.Integrity.ChecksumFailures += c.ChecksumFailures.Load()
	s.Integrity.OriginMismatches += c.OriginMismatches.Load()
	s.Integrity.Unverified += c.Unverified.Load()
	s.Admission.Redirects += c.Redirects.Load()
	s.Integrity.HealedBlocks += c.Healed.Load()
	s.Integrity.DiskErrors += c.DiskErrors.Load()
}

func (t *Tier) add(c *TierCounters) {
	hits, bytes := c.Hits.Load()
	t.Hits += hits
	t.HitBytes += bytes
	t.UsedBytes += c.UsedBytes.Load()
	t.PinnedBytes += c.PinnedBytes.Load()
	t.Blocks += c.Blocks.Load()
	t.Promotions += c.Entered.count.Load()
	t.PromotedBytes += c.Entered.bytes.Load()
	for cause := range numCauses {
		n := c.Evicted[cause].count.Load()
		t.Evictions += n
		t.EvictionsByCause[cause.String()] += n
		t.EvictedBytes += c.Evicted[cause].bytes.Load()
	}
}

func rate(hits, misses int64) float64 {
	if hits == 0 {
		return 0
	}
	return float64(hits) / float64(hits+misses)
}
