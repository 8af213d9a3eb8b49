package main

import (
	"go/build"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/tiercache/tiercache/examples/internal/harness"
	kit "github.com/tiercache/tiercache/internal/testkit"
)

func newEnv(t testing.TB) harness.Env {
	kit.Isolate()
	return harness.Env{Origin: kit.StartS3(t, false).Origin(), Dir: t.TempDir(), Out: t.Output()}
}

func TestSameResultsAsALocalIndex(t *testing.T) {
	kit.Check(t, run(t.Context(), newEnv(t), filepath.Join(build.Default.GOROOT, "src", "net")))
}

// BenchmarkWarmSearch sets searches through a cache a quarter of the index's
// size against those of the local index, by turns.
func BenchmarkWarmSearch(b *testing.B) {
	ctx, env, queries := b.Context(), newEnv(b), parseQueries()
	names, size, err := buildIndex(filepath.Join(build.Default.GOROOT, "src"), env.Dir)
	kit.Check(b, err)
	local, err := openLocal(env.Dir, names)
	kit.Check(b, err)
	defer local.close()
	node, err := env.Node(size / 4)
	kit.Check(b, err)
	defer node.Cache.Close()
	kit.Check(b, upload(ctx, node.Shard, env.Dir, names))
	cached, err := openCached(ctx, node.Shard, names)
	kit.Check(b, err)
	defer cached.close()
	timed := func(e *engine) float64 {
		began := time.Now()
		_, err := e.search(ctx, queries)
		kit.Check(b, err)
		return float64(time.Since(began))
	}
	for range 5 {
		timed(cached)
	}
	var ratios []float64
	for b.Loop() {
		ratios = append(ratios, timed(cached)/timed(local))
	}
	slices.Sort(ratios)
	kit.AtMost(b, "warm Zoekt searches, to a local index", ratios[len(ratios)/2], 1.1)
}
