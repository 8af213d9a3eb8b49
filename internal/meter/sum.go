package meter

import (
	"time"

	"github.com/tiercache/tiercache/stats"
)

// Sum returns a snapshot of the sum of the given counters.
func Sum(shards ...*Counters) stats.Stats {
	var s stats.Stats
	s.Tier1.EvictionsByCause = map[string]int64{}
	s.Tier2.EvictionsByCause = map[string]int64{}
	for _, c := range shards {
		addShard(&s, c)
	}
	s.Tier1.Misses = s.Tier2.Hits + s.Tier2.Misses
	s.Tier1.MissBytes = s.Tier2.HitBytes + s.Tier2.MissBytes
	s.Tier2.ActiveBytes = s.Tier1.ActiveBytes // only a block in tier1 can be viewed
	for _, t := range []*stats.Tier{&s.Tier1, &s.Tier2} {
		t.HitRate = rate(t.Hits, t.Misses)
		t.ByteHitRate = rate(t.HitBytes, t.MissBytes)
	}
	if read := bytesRead(s); read > 0 {
		s.Tier3.Offload = max(1-float64(s.Tier3.DownloadedBytes)/float64(read), 0)
	}
	s.Catalog.HitRate = rate(s.Catalog.Hits, s.Catalog.Misses)
	s.Tier3.Latency = sumLatencies(shards, func(c *Counters) *Histogram { return &c.Latency })
	s.Commits = sumCommits(shards)
	return s
}

// bytesRead includes what peers have read, since the node downloads for them too.
func bytesRead(s stats.Stats) int64 {
	return s.Tier1.HitBytes + s.Tier1.MissBytes + s.Cluster.SentBytes
}

func addShard(s *stats.Stats, c *Counters) {
	addTier(&s.Tier1, &c.Tier1)
	addTier(&s.Tier2, &c.Tier2)
	_, active := c.Active.Load()
	s.Tier1.ActiveBytes += max(active, 0) + c.Copied.Load() // the stripes are not read in one instant
	s.Tier2.Misses += c.Misses.count.Load()
	s.Tier2.MissBytes += c.Misses.bytes.Load()

	s.Tier3.Files += c.Files.Load()
	s.Tier3.Requests += c.Requests.Load()
	s.Tier3.DownloadedBytes += c.DownloadedBytes.Load()
	s.Tier3.UploadedBytes += c.UploadedBytes.Load()
	s.Tier3.RefetchedBytes += c.RefetchedBytes.Load()
	s.Tier3.Retries += c.Retries.Load()
	s.Tier3.Hedges += c.Hedges.Load()
	s.Tier3.Errors += c.Errors.Load()

	s.Cluster.ReceivedBytes += c.FromPeersBytes.Load()
	s.Cluster.SentBytes += c.ToPeersBytes.Load()

	s.Prefetch.Bytes += c.PrefetchedBytes.Load()
	s.Prefetch.UsedBytes += c.PrefetchUsedBytes.Load()
	s.Prefetch.WastedBytes += c.PrefetchWastedBytes.Load()

	s.Catalog.Hits += c.CatalogHits.Load()
	s.Catalog.Misses += c.CatalogMisses.Load()

	s.Freshness.Confirmations += c.Confirmations.Count.Load()
	s.Freshness.Changes += c.Confirmations.Changes.Load()
	s.Freshness.ConfirmationSeconds += time.Duration(c.Confirmations.Nanos.Load()).Seconds()
	s.Freshness.StaleAnswers += c.StaleAnswers.Load()

	s.Recovery.Running += c.Recovery.Running.Load()
	s.Recovery.TotalBytes += c.Recovery.TotalBytes.Load()
	s.Recovery.DoneBytes += c.Recovery.DoneBytes.Load()
	s.Recovery.FailedBytes += c.Recovery.FailedBytes.Load()

	s.Admission.BypassedBytes += c.BypassedBytes.Load()
	s.Admission.BypassedReads += c.BypassedReads.Load()

	s.Integrity.ChecksumFailures += c.ChecksumFailures.Load()
	s.Integrity.OriginMismatches += c.OriginMismatches.Load()
	s.Integrity.Unverified += c.Unverified.Load()
	s.Admission.Redirects += c.Redirects.Load()
	s.Integrity.HealedBlocks += c.Healed.Load()
	s.Integrity.DiskErrors += c.DiskErrors.Load()
}

func addTier(t *stats.Tier, c *TierCounters) {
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

// Sample returns the main counters of s.
func Sample(s stats.Stats, at time.Time) stats.Sample {
	o, i := s.Tier3, s.Integrity
	return stats.Sample{
		Time: at, Tier1Hits: s.Tier1.Hits, Tier2Hits: s.Tier2.Hits, Misses: s.Tier2.Misses, Requests: o.Requests, Errors: o.Errors,
		DownloadedBytes: o.DownloadedBytes, UploadedBytes: o.UploadedBytes, RefetchedBytes: o.RefetchedBytes,
		BypassedReads: s.Admission.BypassedReads, ReadBytes: bytesRead(s),
		Damage: i.ChecksumFailures + i.DiskErrors + i.OriginMismatches,
	}
}
