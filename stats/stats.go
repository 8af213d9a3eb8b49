// Package stats holds the snapshots of a cache's counters.
package stats

import "time"

// Stats is a snapshot of a shard or a node. Counts start at zero when the
// cache opens. Capacities, Lifecycle and all of Admission but what was bypassed or redirected are
// always the node's.
type Stats struct {
	Tier1     Tier      `json:"tier1"`
	Tier2     Tier      `json:"tier2"`
	Tier3     Origin    `json:"tier3"`
	Prefetch  Prefetch  `json:"prefetch"`
	Catalog   Catalog   `json:"catalog"`
	Freshness Freshness `json:"freshness"`
	Admission Admission `json:"admission"`
	Lifecycle Lifecycle `json:"lifecycle"`
	Recovery  Recovery  `json:"recovery"`
	Integrity Integrity `json:"integrity"`
	Commits   Commits   `json:"commits"`
	Cluster   Cluster   `json:"cluster,omitzero"`
	// Quotas is always the node's, in the order of the configuration.
	Quotas []Quota `json:"quotas,omitempty"`
	// HitRatioCurve is the node's alone, and is empty until something has been read.
	HitRatioCurve []CurvePoint `json:"hit_ratio_curve,omitempty"`
	// Origins is the node's alone, and has those that have been sent a request, by name.
	Origins []OriginHealth `json:"origins,omitempty"`
	// Fronts is the node's alone. It has those of "http", "s3", "xroot" and "mount" that have had a request.
	Fronts map[string]Front `json:"fronts,omitempty"`
}

// OriginHealth says how one origin is answering.
type OriginHealth struct {
	Name     string `json:"name"`
	Requests int64  `json:"requests"`
	Errors   int64  `json:"errors"`
	// Failing is set if more than one in twenty of its latest requests failed.
	Failing bool `json:"failing"`
	// LastError is that of the last request that failed, and Remedy what may help.
	LastError     string    `json:"last_error,omitempty"`
	LastErrorTime time.Time `json:"last_error_time,omitzero"`
	Remedy        string    `json:"remedy,omitempty"`
}

// Commits describes the part that this node has in a shard's commits, or for the node the sum of those.
type Commits struct {
	// Role is "primary", "fenced" (a primary that has been replaced), "replica", "writer" (it made the
	// commit that it knows), "reader" (it recovered that), or "". It and Generation are a shard's alone.
	Role       string `json:"role,omitempty"`
	Generation int64  `json:"generation,omitempty"`
	// Primaries, Replicas and Leases count those that are open.
	Primaries int64 `json:"primaries"`
	Replicas  int64 `json:"replicas"`
	Leases    int64 `json:"leases"`
	// Latency is that of the commits that succeeded, with their wait for uploads.
	Latency   Latency `json:"latency"`
	Conflicts int64   `json:"conflicts"`
	// LagSeconds is how old the last new commit was when a replica took it, by the clocks of both nodes. The node has the largest.
	LagSeconds float64 `json:"lag_seconds"`
	// PendingFiles and PendingBytes are closed, and wait for upload.
	PendingFiles int64 `json:"pending_files"`
	PendingBytes int64 `json:"pending_bytes"`
	// CommittedBytes is the size at the origin of the newest commit's files.
	CommittedBytes int64 `json:"committed_bytes"`
	// GarbageBytes is the size of the other files that the writer knows to be there. While
	// retention is off, those are only the ones that have left its commits since it started.
	GarbageBytes int64 `json:"garbage_bytes"`
}

// Cluster describes the node's part in a fleet. A shard has only the two counts of bytes.
type Cluster struct {
	// ReceivedBytes came from peers in place of the origin, and SentBytes went to them.
	ReceivedBytes int64 `json:"received_bytes"`
	SentBytes     int64 `json:"sent_bytes"`
	// Requests counts those to peers, and Errors those of them that failed or were too slow.
	Requests int64 `json:"requests"`
	Errors   int64 `json:"errors"`
	// Members has those that this node takes to be alive, itself included, by name.
	Members []Member `json:"members,omitempty"`
	// JoinError is why the node has not reached the fleet, while it is alone.
	JoinError string `json:"join_error,omitempty"`
}

// A Member is one node of a fleet.
type Member struct {
	// Name stays the same for as long as the node keeps its cache directory.
	Name string `json:"name"`
	// Address is the one for blocks.
	Address string `json:"address"`
	// State is "active"; "passive" if it gives only what it has, because it is leaving
	// or cannot store; or "unreachable" if a request of this node's to it has just failed.
	State string `json:"state"`
	Self  bool   `json:"self,omitempty"`
}

// Quota describes the part of tier2 that one quota's files take.
type Quota struct {
	Match      string `json:"match"`
	UsedBytes  int64  `json:"used_bytes"`
	ShareBytes int64  `json:"share_bytes"`
	// LimitBytes is tier2's capacity if the quota has no limit.
	LimitBytes int64 `json:"limit_bytes"`
}

// Freshness describes what keeping reads current costs.
type Freshness struct {
	// Confirmations counts the opens that waited for the origin to say whether a known version
	// is current, and Changes those that found another version, or none.
	Confirmations int64 `json:"confirmations"`
	Changes       int64 `json:"changes"`
	// ConfirmationSeconds is the sum of those waits.
	ConfirmationSeconds float64 `json:"confirmation_seconds"`
	// StaleAnswers counts the opens and listings that were answered under stale_if_error.
	StaleAnswers int64 `json:"stale_answers"`
}

// Front describes the requests for data that came by one protocol.
type Front struct {
	Requests int64 `json:"requests"`
	// Refusals counts those that were the client's fault, or for a missing file. Errors counts the other failures.
	Refusals      int64 `json:"refusals"`
	Errors        int64 `json:"errors"`
	SentBytes     int64 `json:"sent_bytes"`
	ReceivedBytes int64 `json:"received_bytes"`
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
	BypassedReads   int64     `json:"bypassed_reads"`
	ReadBytes       int64     `json:"read_bytes"`
	Requests        int64     `json:"requests"`
	Errors          int64     `json:"errors"`
	DownloadedBytes int64     `json:"downloaded_bytes"`
	UploadedBytes   int64     `json:"uploaded_bytes"`
	RefetchedBytes  int64     `json:"refetched_bytes"`
	// Damage is the sum of checksum failures, disk errors and origin mismatches.
	Damage int64 `json:"damage"`
}

// Shard is the stats of one shard.
type Shard struct {
	Origin string `json:"origin"`
	Prefix string `json:"prefix"`
	Stats
}

// Tier describes tier1 or tier2. A read counts once for each block that it
// touches. Tier2 is asked only what tier1 misses, so its misses are the reads
// that waited for the origin, or whose block was not to be stored.
type Tier struct {
	CapacityBytes int64 `json:"capacity_bytes"`
	UsedBytes     int64 `json:"used_bytes"`
	// ActiveBytes is the size of the blocks and the copies that views hold.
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
	// EvictionsByCause has the keys room, stale, damaged, ttl, high, max_age, quota, disk and manual.
	EvictionsByCause map[string]int64 `json:"evictions_by_cause"`
}

// Origin describes tier3 and the traffic to it.
type Origin struct {
	// Offload is the share of the bytes read that the origin did not have to send. It is 0 if that sent more than was read.
	Offload float64 `json:"offload"`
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

// Latency describes times, such as those from a download's request to its first byte. The
// percentiles are estimated from buckets that double in width.
type Latency struct {
	Count      int64   `json:"count"`
	SumSeconds float64 `json:"sum_seconds"`
	P50Seconds float64 `json:"p50_seconds"`
	P99Seconds float64 `json:"p99_seconds"`
	// Buckets says how many took at most each number of seconds.
	Buckets map[float64]uint64 `json:"-"`
}

// Catalog describes the listings, and the look-ups of names by the mount and by xroot.
type Catalog struct {
	// Hits counts those that a listing in the cache answered, and Misses the others.
	Hits    int64   `json:"hits"`
	Misses  int64   `json:"misses"`
	HitRate float64 `json:"hit_rate"`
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
	// UnguardedOrigins have been found to ignore or reject conditional writes, so creates and commits are refused.
	UnguardedOrigins []string `json:"unguarded_origins,omitempty"`
	// ThrottledSeconds is the time that downloads, summed, waited for a rate limit.
	ThrottledSeconds float64 `json:"throttled_seconds"`
	Disks            []Disk  `json:"disks"`
	// Redirects counts the requests that were sent to the origin instead.
	Redirects int64 `json:"redirects"`
	// BypassedBytes were downloaded for readers but not stored.
	BypassedBytes int64 `json:"bypassed_bytes"`
	// BypassedReads counts the reads of data that was fetched and not stored.
	BypassedReads int64 `json:"bypassed_reads"`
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
