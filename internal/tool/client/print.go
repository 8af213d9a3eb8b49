package client

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"path"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"

	"github.com/dustin/go-humanize"

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/internal/front/server"
	"github.com/tiercache/tiercache/stats"
)

// Text escapes whatever in s a terminal might obey instead of showing.
func Text(s string) string {
	var out strings.Builder
	for _, r := range s {
		if unicode.IsGraphic(r) {
			out.WriteRune(r)
		} else {
			out.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
	}
	return out.String()
}

// Size formats a number of bytes.
func Size(n int64) string { return humanize.IBytes(uint64(max(n, 0))) }

func percent(hits, misses int64) string {
	if hits+misses == 0 {
		return "-"
	}
	return fmt.Sprintf("%.1f%%", 100*float64(hits)/float64(hits+misses))
}

func newTable(out io.Writer) *tabwriter.Writer { return tabwriter.NewWriter(out, 0, 0, 3, ' ', 0) }

// PrintNode prints a node's health, tiers and shards.
func (c *Client) PrintNode(ctx context.Context, out io.Writer) error {
	s, err := Get[stats.Stats](ctx, c, "/stats")
	if err != nil {
		return err
	}
	verdict, advice, err := c.Health(ctx)
	if err != nil {
		return err
	}
	shards, err := Get[[]stats.Shard](ctx, c, "/stats/shards")
	if err != nil {
		return err
	}
	fmt.Fprintf(out, "%s: %s\n", c.Node, verdict)
	PrintAdvice(out, advice)
	fmt.Fprintln(out)
	PrintStats(out, s)
	for _, d := range s.Admission.Disks {
		fmt.Fprintf(out, "disk       %s: %s cached; %s of %s used; %s\n", Text(d.Dir), Size(d.CachedBytes), Size(d.UsedBytes), Size(d.TotalBytes), Text(d.State))
	}
	var curve []string
	for _, p := range s.HitRatioCurve {
		curve = append(curve, fmt.Sprintf("%.0f%% at %s", 100*p.HitRatio, Size(p.CapacityBytes)))
	}
	if curve != nil {
		fmt.Fprintf(out, "estimate   %s\n", strings.Join(curve, ", "))
	}
	fmt.Fprintln(out)
	for i := range shards {
		shards[i].Origin = path.Join(shards[i].Origin, shards[i].Prefix)
	}
	return PrintRows(out, "SHARD", shards)
}

// PrintStats prints what a node and a shard both have.
func PrintStats(out io.Writer, s stats.Stats) {
	if read := s.Tier1.HitBytes + s.Tier1.MissBytes; read > 0 {
		fmt.Fprintf(out, "offload    %.1f%%: %s read, %s downloaded\n\n", 100*s.Tier3.Offload, Size(read), Size(s.Tier3.DownloadedBytes))
	}
	t := newTable(out)
	fmt.Fprintln(t, "TIER\tUSED\tCAPACITY\tPINNED\tACTIVE\tHITS\tMISSES\tHIT RATE\tEVICTIONS")
	for i, tier := range []stats.Tier{s.Tier1, s.Tier2} {
		fmt.Fprintf(t, "tier%d\t%s\t%s\t%s\t%s\t%d\t%d\t%s\t%d\n", i+1, Size(tier.UsedBytes), Size(tier.CapacityBytes),
			Size(tier.PinnedBytes), Size(tier.ActiveBytes), tier.Hits, tier.Misses, percent(tier.Hits, tier.Misses), tier.Evictions)
	}
	_ = t.Flush()
	o := s.Tier3
	fmt.Fprintf(out, "\norigin     %d requests, %d errors; %s down, %s up; first byte in %.0f ms, p99 %.0f ms\n", o.Requests, o.Errors,
		Size(o.DownloadedBytes), Size(o.UploadedBytes), 1000*o.Latency.P50Seconds, 1000*o.Latency.P99Seconds)
	fmt.Fprintf(out, "prefetch   %s, of which %s used and %s wasted\n", Size(s.Prefetch.Bytes), Size(s.Prefetch.UsedBytes), Size(s.Prefetch.WastedBytes))
	fmt.Fprintf(out, "catalog    %d hits, %d misses; hit rate %s\n", s.Catalog.Hits, s.Catalog.Misses, percent(s.Catalog.Hits, s.Catalog.Misses))
	for _, name := range slices.Sorted(maps.Keys(s.Fronts)) {
		f := s.Fronts[name]
		fmt.Fprintf(out, "%-10s %d requests, %d refused, %d errors; %s sent, %s received\n", Text(name), f.Requests, f.Refusals, f.Errors, Size(f.SentBytes), Size(f.ReceivedBytes))
	}
	if r := s.Recovery; r.TotalBytes > 0 {
		fmt.Fprintf(out, "recovery   %s of %s\n", Size(r.DoneBytes), Size(r.TotalBytes))
	}
	c := s.Commits
	if c.Role != "" {
		fmt.Fprintf(out, "role       %s, at generation %d\n", Text(c.Role), c.Generation)
	}
	if c.Role != "" || c.Primaries+c.Replicas+c.Latency.Count+c.CommittedBytes > 0 {
		fmt.Fprintf(out, "commits    %d in %.0f ms, p99 %.0f ms; %d conflicts; replica lag %.1f s; %s committed, %s to upload, %s of garbage\n", c.Latency.Count,
			1000*c.Latency.P50Seconds, 1000*c.Latency.P99Seconds, c.Conflicts, c.LagSeconds, Size(c.CommittedBytes), Size(c.PendingBytes), Size(c.GarbageBytes))
	}
	if c := s.Cluster; c.Members != nil || c.ReceivedBytes+c.SentBytes > 0 {
		fmt.Fprintf(out, "peers      %s received, %s sent\n", Size(c.ReceivedBytes), Size(c.SentBytes))
	}
	for _, m := range s.Cluster.Members {
		fmt.Fprintf(out, "member     %s at %s: %s%s\n", Text(m.Name), Text(m.Address), Text(m.State), map[bool]string{true: " (this node)"}[m.Self])
	}
	for _, q := range s.Quotas {
		fmt.Fprintf(out, "quota      %s: %s used; share %s, limit %s\n", Text(q.Match), Size(q.UsedBytes), Size(q.ShareBytes), Size(q.LimitBytes))
	}
}

// PrintRows prints a line for each of some shards or nodes, named by its Origin,
// those that wait most for the origin first.
func PrintRows(out io.Writer, heading string, rows []stats.Shard) error {
	slices.SortStableFunc(rows, func(a, b stats.Shard) int { return cmp.Compare(b.Tier2.Misses, a.Tier2.Misses) })
	t, fleet := newTable(out), ""
	if slices.ContainsFunc(rows, func(s stats.Shard) bool { return s.Cluster.Members != nil }) {
		fleet = "\tMEMBERS\tFROM PEERS"
	}
	fmt.Fprintf(t, "%s\tTIER1\tTIER2\tHIT RATE\tMISSES\tDOWNLOADED\tREFETCHED\tERRORS%s\n", heading, fleet)
	for _, s := range rows {
		fmt.Fprintf(t, "%s\t%s\t%s\t%s\t%d\t%s\t%s\t%d", Text(s.Origin), Size(s.Tier1.UsedBytes), Size(s.Tier2.UsedBytes),
			percent(s.Tier1.Hits+s.Tier2.Hits, s.Tier2.Misses), s.Tier2.Misses, Size(s.Tier3.DownloadedBytes), Size(s.Tier3.RefetchedBytes), s.Tier3.Errors)
		if fleet != "" {
			fmt.Fprintf(t, "\t%d\t%s", len(s.Cluster.Members), Size(s.Cluster.ReceivedBytes))
		}
		fmt.Fprintln(t)
	}
	return t.Flush()
}

// PrintFile prints a file's version, block map and history.
func PrintFile(out io.Writer, f tiercache.FileStatus) error {
	const maxCells = 512
	var counts [4]int64
	var total int64
	for _, run := range f.Blocks {
		counts[run.Tier&3] += run.Count
		total += run.Count
	}
	t := newTable(out)
	fmt.Fprintf(t, "file\t%s/%s\nsize\t%s (%d bytes)\n", Text(f.Origin), Text(f.Key), Size(f.Size), f.Size)
	fmt.Fprintf(t, "version\t%s, modified %s\n", Text(cmp.Or(strings.TrimSpace(f.ETag+" "+f.VersionID), "no ETag")), f.ModTime.Format(time.RFC3339))
	fmt.Fprintf(t, "validated\t%s\npinned\t%t\ncommitted\t%t\n", f.Validated.Format(time.RFC3339), f.Pinned, f.Committed)
	fmt.Fprintf(t, "blocks\t%d of %s: %d in tier1 (#), %d in tier2 (+), %d only at the origin (.)\n\n", total, Size(f.BlockSize), counts[1], counts[2], counts[3])

	// A cell that stands for several blocks shows the fastest of them.
	per := max((total+maxCells-1)/maxCells, 1)
	cells := bytes.Repeat([]byte{'.'}, int((total+per-1)/per))
	var at int64
	for _, run := range f.Blocks {
		for i := at / per; i <= (at+run.Count-1)/per && run.Tier < 3; i++ {
			cells[i] = min(cells[i], " #+."[run.Tier&3])
		}
		at += run.Count
	}
	for line := range slices.Chunk(cells, 64) {
		fmt.Fprintf(t, "%s\n", line)
	}
	if len(f.History) > 0 {
		fmt.Fprintln(t, "\nMINUTE\tBLOCKS READ\tBLOCKS STORED")
	}
	for _, a := range f.History {
		fmt.Fprintf(t, "%s\t%d\t%d\n", a.Minute.Format(time.RFC3339), a.Reads, a.Stored)
	}
	return t.Flush()
}

// PrintCommits prints a table of commits, or a line of JSON for each.
func PrintCommits(out io.Writer, commits []tiercache.Commit, asJSON bool) error {
	if asJSON {
		enc := json.NewEncoder(out)
		for _, c := range commits {
			line := struct {
				Generation int64     `json:"generation"`
				Files      []string  `json:"files"`
				Size       int64     `json:"size"`
				Metadata   []byte    `json:"metadata"`
				Created    time.Time `json:"created"`
			}(c)
			if err := enc.Encode(line); err != nil {
				return err
			}
		}
		return nil
	}
	t := newTable(out)
	fmt.Fprintln(t, "GENERATION\tCREATED\tFILES\tSIZE\tMETADATA")
	for _, c := range commits {
		fmt.Fprintf(t, "%d\t%s\t%d\t%s\t%.60s\n", c.Generation, c.Created.Format(time.RFC3339), len(c.Files), Size(c.Size), Text(string(c.Metadata)))
	}
	return t.Flush()
}

// Health returns the node's state in a word or two, and what its operator should do.
func (c *Client) Health(ctx context.Context) (verdict string, advice []string, err error) {
	health, err := Get[server.Health](ctx, c, "/stats/health")
	if len(health.Advice) > 0 {
		return "needs attention", health.Advice, err
	}
	return "healthy", nil, err
}

// PrintAdvice prints each on a line of its own.
func PrintAdvice(out io.Writer, advice []string) {
	for _, line := range advice {
		fmt.Fprintln(out, "  !", Text(line))
	}
}
