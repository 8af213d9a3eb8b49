// Package metrics turns snapshots of the stats into Prometheus series.
package metrics

import (
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/tiercache/tiercache/stats"
)

// NewCollector returns a collector of what snapshot gives, which must bound the
// number of shards. The node's series start with tiercache_, and a few for each
// shard with tiercache_shard_.
func NewCollector(snapshot func() (node stats.Stats, shards []stats.Shard)) prometheus.Collector {
	return collector{snapshot}
}

type collector struct {
	snapshot func() (stats.Stats, []stats.Shard)
}

// Describe goes by a made-up snapshot in which every series is present.
func (c collector) Describe(ch chan<- *prometheus.Desc) {
	var node stats.Stats
	node.Tier1.EvictionsByCause = map[string]int64{"": 0}
	node.HitRatioCurve, node.Admission.Disks = []stats.CurvePoint{{}}, []stats.Disk{{}}
	node.Quotas, node.Commits.Role = []stats.Quota{{}}, "primary"
	node.Fronts = map[string]stats.Front{"": {}}
	emit(func(m prometheus.Metric) { ch <- m.Desc() }).all(node, []stats.Shard{{Stats: node}})
}

func (c collector) Collect(ch chan<- prometheus.Metric) {
	emit(func(m prometheus.Metric) { ch <- m }).all(c.snapshot())
}

type emit func(prometheus.Metric)

// value emits one sample. A name that ends in _total is a counter's. labels is names and values by turns.
func (e emit) value(name, help string, v float64, labels ...string) {
	kind := prometheus.GaugeValue
	if strings.HasSuffix(name, "_total") {
		kind = prometheus.CounterValue
	}
	var names, values []string
	for pair := range slices.Chunk(labels, 2) {
		names, values = append(names, pair[0]), append(values, pair[1])
	}
	e(prometheus.MustNewConstMetric(prometheus.NewDesc("tiercache_"+name, help, names, nil), kind, v, values...))
}

func (e emit) count(name, help string, v int64, labels ...string) {
	e.value(name, help, float64(v), labels...)
}

func (e emit) all(node stats.Stats, shards []stats.Shard) {
	e.common("", node)
	e.node(node)
	for _, s := range shards {
		e.common("shard_", s.Stats, "origin", s.Origin, "shard", s.Prefix)
		if c := s.Commits; c.Role != "" { // most shards of a daemon have no commits
			e.commits("shard_", c, "origin", s.Origin, "shard", s.Prefix)
			e.count("shard_role", "1 for the part that this node has in a shard's commits.", 1, "origin", s.Origin, "shard", s.Prefix, "role", c.Role)
			e.count("shard_generation", "The newest commit that this node knows.", c.Generation, "origin", s.Origin, "shard", s.Prefix)
		}
	}
}

func tiersOf(s stats.Stats) map[string]stats.Tier {
	return map[string]stats.Tier{"1": s.Tier1, "2": s.Tier2}
}

// common emits the series that a shard has too.
func (e emit) common(prefix string, s stats.Stats, labels ...string) {
	for tier, t := range tiersOf(s) {
		labels := append([]string{"tier", tier}, labels...)
		e.count(prefix+"used_bytes", "Size of the blocks in a tier.", t.UsedBytes, labels...)
		e.count(prefix+"hits_total", "Reads of a block that a tier answered.", t.Hits, labels...)
		e.count(prefix+"misses_total", "Reads of a block that a tier could not answer; for tier 2, those that waited for the origin.", t.Misses, labels...)
		e.count(prefix+"evicted_bytes_total", "Size of the blocks that left a tier.", t.EvictedBytes, labels...)
	}
	e.count(prefix+"origin_requests_total", "Requests to the origins.", s.Tier3.Requests, labels...)
	e.count(prefix+"origin_errors_total", "Requests to the origins that failed, whether or not a retry succeeded.", s.Tier3.Errors, labels...)
	e.count(prefix+"origin_downloaded_bytes_total", "Bytes downloaded.", s.Tier3.DownloadedBytes, labels...)
	e.count(prefix+"origin_uploaded_bytes_total", "Bytes uploaded.", s.Tier3.UploadedBytes, labels...)
	e.count(prefix+"origin_refetched_bytes_total", "Bytes downloaded within about ten minutes of their eviction.", s.Tier3.RefetchedBytes, labels...)
}

func (e emit) commits(prefix string, c stats.Commits, labels ...string) {
	e.count(prefix+"commits_total", "Commits that succeeded.", c.Latency.Count, labels...)
	e.value(prefix+"commit_seconds_total", "Time that those took.", c.Latency.SumSeconds, labels...)
	e.count(prefix+"commit_conflicts_total", "Commits that did nothing because of another writer.", c.Conflicts, labels...)
	e.value(prefix+"replica_lag_seconds", "Age of the last new commit when a replica took it.", c.LagSeconds, labels...)
	e.count(prefix+"pending_upload_bytes", "Size of the closed files that wait for upload.", c.PendingBytes, labels...)
	e.count(prefix+"committed_bytes", "Size at the origin of the newest commit's files.", c.CommittedBytes, labels...)
	e.count(prefix+"garbage_bytes", "Size of the other files that the writer knows to be at the origin.", c.GarbageBytes, labels...)
}

func (e emit) cluster(c stats.Cluster) {
	members := map[string]int64{"active": 0, "passive": 0, "unreachable": 0}
	for _, m := range c.Members {
		members[m.State]++
	}
	for state, n := range members {
		e.count("cluster_members", "Members of the fleet that this node takes to be alive, itself included.", n, "state", state)
	}
	e.count("peer_received_bytes_total", "Bytes that came from peers in place of the origin.", c.ReceivedBytes)
	e.count("peer_sent_bytes_total", "Bytes sent to peers.", c.SentBytes)
	e.count("peer_requests_total", "Requests to peers.", c.Requests)
	e.count("peer_errors_total", "Requests to peers that failed or were too slow.", c.Errors)
}

func (e emit) node(s stats.Stats) {
	e.cluster(s.Cluster)
	e.commits("", s.Commits)
	e.latency("commit_latency_seconds", "Time that a commit took, with its wait for uploads.", s.Commits.Latency)
	e.count("primaries", "Primaries that are open and not known to be fenced.", s.Commits.Primaries)
	e.count("replicas", "Replicas that are open.", s.Commits.Replicas)
	e.count("leases", "Snapshots that have a lease.", s.Commits.Leases)
	for i, q := range s.Quotas {
		if slices.IndexFunc(s.Quotas, func(other stats.Quota) bool { return other.Match == q.Match }) == i { // labels must differ
			e.count("quota_used_bytes", "Size in tier 2 of a quota's files.", q.UsedBytes, "match", q.Match)
			e.count("quota_share_bytes", "A quota's share of tier 2.", q.ShareBytes, "match", q.Match)
			e.count("quota_limit_bytes", "The most that a quota's files may take.", q.LimitBytes, "match", q.Match)
		}
	}
	for tier, t := range tiersOf(s) {
		e.count("capacity_bytes", "Capacity of a tier.", t.CapacityBytes, "tier", tier)
		e.count("active_bytes", "Size of the blocks that views hold.", t.ActiveBytes, "tier", tier)
		e.count("pinned_bytes", "Size of the pinned blocks in a tier.", t.PinnedBytes, "tier", tier)
		e.count("blocks", "Blocks in a tier.", t.Blocks, "tier", tier)
		e.count("hit_bytes_total", "Bytes that a tier answered.", t.HitBytes, "tier", tier)
		e.count("miss_bytes_total", "Bytes that a tier could not answer.", t.MissBytes, "tier", tier)
		e.count("promotions_total", "Blocks that came into a tier.", t.Promotions, "tier", tier)
		for _, cause := range slices.Sorted(maps.Keys(t.EvictionsByCause)) {
			e.count("evictions_total", "Blocks that left a tier.", t.EvictionsByCause[cause], "tier", tier, "cause", cause)
		}
	}
	e.count("files", "Files whose version the cache knows.", s.Tier3.Files)
	e.count("origin_retries_total", "Requests that were repeated after a failure.", s.Tier3.Retries)
	e.count("origin_hedges_total", "Requests that were repeated for being slow.", s.Tier3.Hedges)
	e.latency("origin_latency_seconds", "Time from a download's request to its first byte.", s.Tier3.Latency)

	e.count("prefetch_bytes_total", "Bytes fetched before a reader waited for them.", s.Prefetch.Bytes)
	e.count("prefetch_used_bytes_total", "Prefetched bytes that were read.", s.Prefetch.UsedBytes)
	e.count("prefetch_wasted_bytes_total", "Prefetched bytes that were evicted unread.", s.Prefetch.WastedBytes)

	e.count("catalog_hits_total", "Listings and look-ups that the catalog answered.", s.Catalog.Hits)
	e.count("catalog_misses_total", "Listings and look-ups that it could not answer.", s.Catalog.Misses)

	e.count("confirmations_total", "Opens that waited for the origin to say whether a known version is current.", s.Freshness.Confirmations)
	e.count("confirmation_changes_total", "Confirmations that found another version, or none.", s.Freshness.Changes)
	e.value("confirmation_seconds_total", "Time that opens waited for confirmations.", s.Freshness.ConfirmationSeconds)
	e.count("stale_answers_total", "Opens and listings that were answered under stale_if_error.", s.Freshness.StaleAnswers)

	for name, f := range s.Fronts {
		e.count("front_requests_total", "Requests for data that came by a protocol.", f.Requests, "front", name)
		e.count("front_refusals_total", "Requests that were the client's fault, or for a missing file.", f.Refusals, "front", name)
		e.count("front_errors_total", "Requests that failed for another cause.", f.Errors, "front", name)
		e.count("front_sent_bytes_total", "Bytes sent to clients.", f.SentBytes, "front", name)
		e.count("front_received_bytes_total", "Bytes of uploads taken from clients.", f.ReceivedBytes, "front", name)
	}

	a := s.Admission
	for _, state := range []string{"normal", "low", "high", "flood", "frozen"} {
		e.value("admission_state", "1 for the state that admission is in.", map[bool]float64{true: 1}[state == a.State], "state", state)
	}
	e.count("bypassed_bytes_total", "Bytes downloaded for readers but not stored.", a.BypassedBytes)
	e.value("throttled_seconds_total", "Time that downloads waited for a rate limit.", a.ThrottledSeconds)
	e.count("buffer_bytes", "Memory taken by blocks in flight.", a.BufferBytes)
	e.count("write_queue_bytes", "Size of the blocks that wait for the disk.", a.WriteQueueBytes)
	e.count("redirects_total", "Requests that were sent to the origin instead.", a.Redirects)
	for _, d := range a.Disks {
		e.count("disk_size_bytes", "Size of a disk's file system.", d.TotalBytes, "dir", d.Dir)
		e.count("disk_used_bytes", "Use of a disk's file system.", d.UsedBytes, "dir", d.Dir)
		e.count("disk_cached_bytes", "Size of the blocks on a disk.", d.CachedBytes, "dir", d.Dir)
		e.value("disk_failed", "1 for a disk that has been set aside for its errors.", map[bool]float64{true: 1}[d.State == "failed"], "dir", d.Dir)
		for mark, bytes := range map[string]int64{"low": d.LowBytes, "high": d.HighBytes, "flood": d.FloodBytes} {
			e.count("disk_watermark_bytes", "Use of a disk's file system at which a watermark lies.", bytes, "dir", d.Dir, "mark", mark)
		}
	}

	e.count("lifecycle_runs_total", "Lifecycle runs.", s.Lifecycle.Runs)
	e.value("lifecycle_last_run_seconds", "Duration of the last lifecycle run.", s.Lifecycle.LastRunSeconds)
	e.count("unmirrored_bytes", "Bytes that should be mirrored but do not fit.", s.Lifecycle.UnmirroredBytes)
	e.count("recoveries_running", "Shards whose working set is being fetched.", s.Recovery.Running)
	e.count("recovery_remaining_bytes", "Bytes of working sets that are not back.", s.Recovery.TotalBytes-s.Recovery.DoneBytes)

	e.count("checksum_failures_total", "Local blocks that were wrong, cut short or gone.", s.Integrity.ChecksumFailures)
	e.count("origin_mismatches_total", "Downloads that contradicted a known checksum.", s.Integrity.OriginMismatches)
	e.count("unverified_files_total", "Files under verify: md5 that had no MD5.", s.Integrity.Unverified)
	e.count("healed_blocks_total", "Blocks that were found to need an origin's fallback.", s.Integrity.HealedBlocks)
	e.count("disk_errors_total", "Failed operations on local files.", s.Integrity.DiskErrors)
	for _, p := range s.HitRatioCurve {
		e.value("estimated_hit_ratio", "Estimated hit ratio at a multiple of tier 2's capacity.", p.HitRatio, "scale", strconv.FormatFloat(p.Scale, 'g', -1, 64))
	}
}

func (e emit) latency(name, help string, l stats.Latency) {
	desc := prometheus.NewDesc("tiercache_"+name, help, nil, nil)
	e(prometheus.MustNewConstHistogram(desc, uint64(l.Count), l.SumSeconds, l.Buckets))
}
