package server

import (
	"embed"
	"fmt"
	"io/fs"
	"net/http"
	"path"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/internal/engine/versions"
	"github.com/tiercache/tiercache/stats"
)

// Health is the reply of /stats/health.
type Health struct {
	// Advice says what is wrong and what to change. It is empty when all is well.
	Advice   []string       `json:"advice"`
	Timeline []stats.Sample `json:"timeline"`
}

func shardStats(s *engine.Shard) stats.Shard {
	return stats.Shard{Origin: s.Origin(), Prefix: s.Prefix(), Stats: s.Stats()}
}

func (s *Server) routeStats() {
	s.mux.HandleFunc("GET /stats", func(w http.ResponseWriter, _ *http.Request) { writeJSON(w, s.engine.Stats()) })
	s.mux.HandleFunc("GET /stats/shards", func(w http.ResponseWriter, _ *http.Request) {
		all := []stats.Shard{}
		for _, shard := range s.engine.Shards() {
			all = append(all, shardStats(shard))
		}
		writeJSON(w, all)
	})
	s.mux.HandleFunc("GET /stats/shards/{path...}", func(w http.ResponseWriter, r *http.Request) {
		origin, prefix, _ := strings.Cut(strings.TrimSuffix(r.PathValue("path"), "/"), "/")
		for _, shard := range s.engine.Shards() {
			if shard.Origin() == origin && shard.Prefix() == prefix {
				writeJSON(w, shardStats(shard))
				return
			}
		}
		http.Error(w, fmt.Sprintf("no shard %q has been used; an origin's shard_depth sets how keys fall into shards", r.PathValue("path")), http.StatusNotFound)
	})
	s.mux.HandleFunc("GET /stats/files/{path...}", s.serveInspect)
	s.mux.HandleFunc("GET /stats/health", func(w http.ResponseWriter, _ *http.Request) {
		timeline := s.engine.Timeline()
		writeJSON(w, Health{append(advise(s.engine.Stats(), timeline), adviseTrust(s.engine.Unchanging())...), timeline})
	})
	registry := prometheus.NewRegistry()
	registry.MustRegister(s.engine.Collector(), collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	s.mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
}

func (s *Server) serveInspect(w http.ResponseWriter, r *http.Request) {
	t, err := s.node.Locate(r.PathValue("path"))
	defer t.Done()
	var status stats.FileStatus
	if err == nil {
		status, err = t.Shard.Inspect(r.Context(), t.Name)
	}
	if err != nil {
		s.fail(w, r, err)
		return
	}
	writeJSON(w, status)
}

// advise judges the node's state, and its last five minutes.
func advise(s stats.Stats, timeline []stats.Sample) []string {
	now := timeline[len(timeline)-1]
	var then stats.Sample
	for _, sample := range timeline {
		if now.Time.Sub(sample.Time) >= 5*time.Minute {
			then = sample
		}
	}
	advice := []string{}
	say := func(when bool, format string, args ...any) {
		if when {
			advice = append(advice, fmt.Sprintf(format, args...))
		}
	}
	state := s.Admission.State
	say(state == "frozen", "The cache is frozen, and stores nothing new. Set admission.frozen to false and reload.")
	for _, d := range s.Admission.Disks {
		broken := d.State == "failed" || d.State == "slow"
		say(broken, "The disk of %s is %s. Repair or replace it; no restart is needed.", d.Dir, d.State)
		say(!broken && d.State != "normal", "The disk of %s is over its %s watermark. Free space on it, or lower tier2.capacity.", d.Dir, d.State)
	}
	for _, origin := range s.Admission.UnguardedOrigins {
		say(true, "Origin %s does not honour conditional writes, so writes to it are refused. Make sure that each name has one writer, and set conditional_writes: off.", origin)
	}
	say(s.Cluster.JoinError != "", "This node has not reached its fleet: %s. Check that cluster.join has others' gossip_listen addresses, and that all have the same secret.", s.Cluster.JoinError)
	for _, m := range s.Cluster.Members {
		say(m.State == "unreachable", "The member at %s does not answer, so its share is read from others. Check that node, and the way to its cluster.listen.", m.Address)
	}
	for _, o := range s.Origins {
		say(o.Failing, "Requests to origin %s fail: %s. %s", o.Name, o.LastError, o.Remedy)
	}
	reads := now.Tier1Hits + now.Tier2Hits + now.Misses - then.Tier1Hits - then.Tier2Hits - then.Misses
	bypassed := now.BypassedReads - then.BypassedReads
	// In a fleet, a block that a peer has is often not stored again.
	say(reads >= 20 && bypassed*2 > reads && s.Cluster.Members == nil, "%d%% of reads are of data that is not being stored. "+
		"Look for a rule with cache: false, a tier2.capacity that is tiny or taken by pins, or an origin whose Cache-Control forbids it.", 100*bypassed/max(reads, 1))
	downloaded, again := now.DownloadedBytes-then.DownloadedBytes, now.RefetchedBytes-then.RefetchedBytes
	say(again*4 > downloaded, "%d%% of downloads are of blocks that were just evicted. Raise tier2.capacity, or stop caching a shard with many refetches.",
		100*again/max(downloaded, 1))
	say(now.Damage > then.Damage, "%d blocks were damaged or unreadable. Check the disk, and the log for the origin's part.", now.Damage-then.Damage)
	say(s.Lifecycle.UnmirroredBytes > 0, "The mirror does not fit. Raise tier2.capacity, or mirror fewer files.")
	say(s.Tier2.PinnedBytes*10 > s.Tier2.CapacityBytes*9, "Pins take nearly all of tier2. Unpin files, or raise tier2.capacity.")
	return advice
}

// adviseTrust says where revalidate would save the most time.
func adviseTrust(unchanging []versions.Prefix) (advice []string) {
	const most = 3
	for _, p := range unchanging[:min(len(unchanging), most)] {
		dir := path.Join(p.Origin, p.Key)
		glob := strings.NewReplacer(`\`, `\\`, "*", `\*`, "?", `\?`, "[", `\[`, "{", `\{`, "}", `\}`, "]", `\]`).Replace(dir) + "/**"
		advice = append(advice, fmt.Sprintf("Opens under %s/ waited %v for %d confirmations, and none found a change. "+
			"If those files may be a minute old, add this to the rules: {match: %q, revalidate: 1m}. If they never change, write never.",
			dir, p.Waited.Round(time.Millisecond), p.Confirmations, glob))
	}
	return advice
}

//go:embed dashboard
var dashboard embed.FS

func isDashboardFile(path string) bool {
	return path == "/" || path == "/dashboard.js" || path == "/dashboard.css"
}

func (s *Server) routeDashboard() {
	files, _ := fs.Sub(dashboard, "dashboard")
	for _, route := range []string{"GET /{$}", "GET /dashboard.js", "GET /dashboard.css"} {
		s.mux.HandleFunc(route, func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Content-Security-Policy", "default-src 'self'; img-src data:; frame-ancestors 'none'; form-action 'none'; base-uri 'none'")
			http.FileServerFS(files).ServeHTTP(w, r)
		})
	}
}
