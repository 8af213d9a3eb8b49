package server_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/tiercache/tiercache/internal/front/server"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/stats"
)

func fetch(t *testing.T, url string) []byte {
	t.Helper()
	resp, err := http.Get(url)
	kit.Check(t, err)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	kit.Check(t, err)
	return body
}

func decode[T any](t testing.TB, body []byte) (value T) {
	t.Helper()
	kit.Check(t, json.Unmarshal(body, &value))
	return value
}

func TestPrometheusAgreesWithStatsAndTheOrigin(t *testing.T) {
	prometheus, promtool := kit.Program(t, "prometheus", "apt-get install prometheus"), kit.Program(t, "promtool", "apt-get install prometheus")
	origin := new(kit.Origin)
	c := openCache(t, "origins: {o: {shard_depth: 1}}", origin)
	daemon := httptest.NewServer(newServer(t, c))
	defer daemon.Close()
	for i := range 2 * 120 { // more shards than have series
		origin.Put(fmt.Sprint(i%120, "/f"), data[:1000+i%120])
		fetch(t, fmt.Sprint(daemon.URL, "/data/o/", i%120, "/f"))
	}
	kit.Check(t, c.Sync(t.Context()))

	lint := exec.Command(promtool, "check", "metrics")
	lint.Stdin = bytes.NewReader(regexp.MustCompile(`(?m)^(# \w+ )?(go|process)_.*\n`).ReplaceAll(fetch(t, daemon.URL+"/metrics"), nil))
	rules := filepath.Join(kit.Root(), "deploy", "alerts.yaml")
	for _, cmd := range []*exec.Cmd{lint, exec.Command(promtool, "check", "rules", rules)} {
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Errorf("%v: %v\n%s", cmd.Args, err, out)
		}
	}

	dir, addr := t.TempDir(), kit.FreeAddress(t)
	kit.WriteFile(t, filepath.Join(dir, "config"), fmt.Appendf(nil,
		"scrape_configs: [{job_name: tiercache, scrape_interval: 200ms, static_configs: [{targets: ['%s']}]}]", daemon.Listener.Addr()))
	kit.Start(t, exec.Command(prometheus, "--config.file="+dir+"/config", "--storage.tsdb.path="+dir+"/db", "--web.listen-address="+addr))
	kit.Eventually(t, "Prometheus to listen", func() bool { return kit.Listening(addr) })
	// Queries are as of one good scrape, since a later one that times out makes every series stale.
	var scraped string
	query := func(expr string) string {
		reply := fetch(t, "http://"+addr+"/api/v1/query?time="+scraped+"&query="+url.QueryEscape(expr))
		return string(append(regexp.MustCompile(`"value":\[[\d.]+,"([\d.]+)"`).FindSubmatch(reply), nil, nil)[1])
	}
	kit.Eventually(t, "a scrape", func() bool {
		scraped = query("timestamp(up) and up == 1")
		return scraped != ""
	})

	node := decode[stats.Stats](t, fetch(t, daemon.URL+"/stats"))
	var sum stats.Stats
	for _, s := range decode[[]stats.Shard](t, fetch(t, daemon.URL+"/stats/shards")) {
		sum.Tier1.Hits += s.Tier1.Hits
		sum.Tier2.UsedBytes += s.Tier2.UsedBytes
		sum.Tier3.DownloadedBytes += s.Tier3.DownloadedBytes
	}
	for expr, wants := range map[string][]int64{
		"tiercache_origin_downloaded_bytes_total":            {origin.Sent.Load(), node.Tier3.DownloadedBytes},
		"sum(tiercache_shard_origin_downloaded_bytes_total)": {origin.Sent.Load(), sum.Tier3.DownloadedBytes},
		"tiercache_origin_requests_total":                    {origin.Heads.Load() + origin.Gets.Load()},
		"tiercache_origin_latency_seconds_count":             {origin.Gets.Load(), node.Tier3.Latency.Count},
		`tiercache_hits_total{tier="1"}`:                     {node.Tier1.Hits, sum.Tier1.Hits},
		`sum(tiercache_shard_used_bytes{tier="2"})`:          {node.Tier2.UsedBytes, sum.Tier2.UsedBytes},
		"count(tiercache_shard_origin_errors_total)":         {101},
	} {
		for _, want := range wants {
			if got := query(expr); got != fmt.Sprint(want) || want == 0 {
				t.Errorf("%s is %s, want %d", expr, got, want)
			}
		}
	}

	alerts, err := os.ReadFile(rules)
	kit.Check(t, err)
	for _, name := range regexp.MustCompile(`tiercache_\w+`).FindAllString(string(alerts), -1) {
		if query("count("+name+")") == "" {
			t.Errorf("an alert uses %s, which does not exist", name)
		}
	}
	manual, err := os.ReadFile(filepath.Join(kit.Root(), "docs", "operations.md"))
	kit.Check(t, err)
	for _, name := range regexp.MustCompile(`Tiercache\w+`).FindAll(alerts, -1) {
		if !bytes.Contains(manual, name) {
			t.Errorf("the operations page has no remedy for %s", name)
		}
	}
}

func TestHealthNamesThrashingAndThenForgetsIt(t *testing.T) {
	run(t, "tier2: {capacity: 2MiB, eviction: lru}", func(d *daemon) {
		advice := func() string { return fmt.Sprint(decode[server.Health](d, d.get("/stats/health").body).Advice) }
		for round, want := range []string{"[]", "just evicted"} {
			for off := 0; off < len(data); off += block {
				d.get("/data/o/f", "Range", fmt.Sprintf("bytes=%d-%[1]d", off+9))
				kit.Check(d, d.cache.Sync(d.Context()))
			}
			if got := d.cache.Stats().Tier3.RefetchedBytes; got != int64(round*len(data)) || !strings.Contains(advice(), want) {
				d.Errorf("round %d: %d bytes refetched, and the advice %s", round, got, advice())
			}
		}
		time.Sleep(12 * time.Minute)
		d.get("/data/o/f", "Range", "bytes=0-0")
		if advice() != "[]" {
			d.Errorf("later, the advice is %s", advice())
		}
	})
}
