package cache_test

import (
	"context"
	"fmt"
	"log"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/cluster"
	"github.com/tiercache/tiercache/httpapi"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
)

// The code of docs/embedding.md.
func Example_guide() {
	dir, err := os.MkdirTemp("", "guide")
	check(err)
	defer os.RemoveAll(dir)
	path := filepath.Join(dir, "tiercache.yaml")
	check(os.WriteFile(path, fmt.Appendf(nil, `
dirs: [%s/cache]
origins: {lake: {url: "file://%[1]s", writable: true}}
cluster: {listen: "127.0.0.1:0", gossip_listen: "127.0.0.1:0", secret: a secret of no fewer than 32 bytes}
admission: {watermarks: {low: 100%%, high: 100%%, flood: 100%%}}`, dir), 0o644))
	ctx, logger, registry, mux := context.Background(), slog.Default(), prometheus.NewRegistry(), http.NewServeMux()

	cfg, err := policies.Load(path) // or policies.Parse, or policies.Default
	check(err)
	c, err := tiercache.Open(cfg, tiercache.WithLogger(logger))
	check(err)
	defer c.Close()
	shard, err := c.Shard("lake", "logs/0")
	check(err)

	primary, err := shard.Acquire(ctx) // no earlier writer can commit again
	check(err)
	defer primary.Close()
	w, err := primary.Create(ctx, "_0.tmp")
	check(err)
	defer w.Abort() // does nothing after a Close that succeeded
	_, err = w.Write([]byte("....postings"))
	check(err)
	_, err = w.WriteAt([]byte("HEAD"), 0)
	check(err)
	check(w.Close()) // primary.Open can read it now, and the upload goes on behind
	check(primary.Rename(ctx, "_0.tmp", "_0.cfs"))
	_, err = primary.Commit(ctx, tiercache.WithMetadata([]byte("seq 41")))
	check(err)

	replica, err := shard.Follow(ctx)
	check(err)
	defer replica.Close()
	snapshot, err := replica.Next(ctx) // the newest commit; the next call waits for a newer one
	check(err)
	defer snapshot.Close()
	fmt.Printf("%d %s %s\n", snapshot.Commit.Generation, snapshot.Added, snapshot.Commit.Metadata)

	f, err := snapshot.Open(ctx, "_0.cfs") // or primary.Open, or shard.Open
	check(err)
	defer f.Close()
	header := make([]byte, 4)
	_, err = f.ReadAtContext(ctx, header, 0)
	check(err)
	v, err := f.View(ctx, 4, 8)
	check(err)
	fmt.Printf("%s %s\n", header, v.Bytes())
	v.Release()

	plain, err := c.Shard("lake", "tables/0")
	check(err)
	w, err = plain.Create(ctx, "part-0.parquet")
	check(err)
	check(w.Close()) // the origin has it now
	_, err = plain.Commit(ctx, []string{"part-0.parquet"})
	check(err)

	// On any node, with or without a cache directory:
	commit, err := plain.Recover(ctx)
	check(err)
	fmt.Println(commit.Generation, commit.Files)

	registry.MustRegister(c.Collector())
	routes, err := httpapi.New(c, httpapi.Options{Logger: logger})
	check(err)
	mux.Handle("/cache/", http.StripPrefix("/cache", routes))

	member, err := cluster.Join(c) // c's configuration has the keys under cluster
	check(err)
	defer member.Leave(ctx) // before c.Close: hands over the hottest blocks
	// Output:
	// 1 [_0.cfs] seq 41
	// HEAD postings
	// 1 [part-0.parquet]
}

func TestGuideIsTheCodeThatRuns(t *testing.T) {
	squeeze := func(path string) string {
		text, err := os.ReadFile(path)
		kit.Check(t, err)
		return strings.Join(strings.Fields(string(text)), " ")
	}
	blocks := regexp.MustCompile("`{3}go (.*?) `{3}").FindAllStringSubmatch(squeeze(filepath.Join(kit.Root(), "docs/embedding.md")), -1)
	atLeast(t, "blocks of code", len(blocks), 5)
	for _, block := range blocks {
		if !strings.Contains(squeeze("guide_test.go"), block[1]) {
			t.Errorf("this is not in the example: %s", block[1])
		}
	}
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
