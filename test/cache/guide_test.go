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
admission: {watermarks: {low: 100%%, high: 100%%, flood: 100%%}}`, dir), 0o644))
	ctx, logger, registry, mux := context.Background(), slog.Default(), prometheus.NewRegistry(), http.NewServeMux()

	cfg, err := policies.Load(path) // or policies.Parse, or policies.Default
	check(err)
	c, err := tiercache.Open(cfg, tiercache.WithLogger(logger))
	check(err)
	defer c.Close()
	shard, err := c.Shard("lake", "logs/0")
	check(err)

	w, err := shard.Create(ctx, "_0.cfs")
	check(err)
	defer w.Abort() // does nothing after a Close that succeeded
	_, err = w.Write([]byte("....postings"))
	check(err)
	_, err = w.WriteAt([]byte("HEAD"), 0)
	check(err)
	check(w.Close()) // the origin has it now

	f, err := shard.Open(ctx, "_0.cfs")
	check(err)
	defer f.Close()
	header := make([]byte, 4)
	_, err = f.ReadAtContext(ctx, header, 0)
	check(err)
	v, err := f.View(ctx, 4, 8)
	check(err)
	fmt.Printf("%s %s\n", header, v.Bytes())
	v.Release()

	_, err = shard.Commit(ctx, []string{"_0.cfs"}, tiercache.WithMetadata([]byte("seq 41")))
	check(err)

	// On any node, with or without a cache directory:
	commit, err := shard.Recover(ctx)
	check(err)
	fmt.Printf("%d %s %s\n", commit.Generation, commit.Files, commit.Metadata)
	check(shard.WaitWarm(ctx)) // optional: the files can be read at once

	registry.MustRegister(c.Collector())
	routes, err := httpapi.New(c, httpapi.Options{Logger: logger})
	check(err)
	mux.Handle("/cache/", http.StripPrefix("/cache", routes))
	// Output:
	// HEAD postings
	// 1 [_0.cfs] seq 41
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
