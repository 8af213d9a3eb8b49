package cache_test

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"net/http/httptest"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/tiercache/tiercache"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/internal/tool/replay"
	"github.com/tiercache/tiercache/internal/tool/replay/source"
	"github.com/tiercache/tiercache/internal/vfs"
	"github.com/tiercache/tiercache/policies"
)

// TestSoak replays ten times the capacity from an origin that fails, breaks off
// and stalls. The long form lasts ten minutes, and watches for leaks.
func TestSoak(t *testing.T) {
	const files, size, capacity = 80, 8 * mib, 64 * mib
	length := 3 * time.Second
	if kit.Long() {
		length = 10 * time.Minute
	}
	seed := kit.Seed(t)
	origin := httptest.NewServer(&source.Source{Options: source.Options{
		Latency: 5 * time.Millisecond, ErrorRate: 0.05, BreakRate: 0.05, StallEvery: 200, StallFor: 2 * time.Second, Seed: seed,
	}})
	defer origin.Close()
	c, _ := openReal(t, policies.Origin{URL: origin.URL}, func(cfg *policies.Config) {
		cfg.Tier1.Capacity, cfg.Tier2.Capacity.Bytes = policies.Amount{Bytes: capacity / 4}, capacity
	})
	profiles, err := os.ReadFile(filepath.Join(kit.Root(), "deploy/replay/profiles.yaml"))
	kit.Check(t, err)
	plan, random := replay.Schedule{Profiles: profiles, Seed: seed, Speed: 30, Lease: time.Minute, Patience: time.Minute}, rand.New(rand.NewPCG(seed, 0))
	for at := time.Duration(0); at < length; at += 125 * time.Millisecond {
		plan.Opens = append(plan.Opens, replay.Open{At: 30 * at, Name: fmt.Sprint(random.IntN(files), ".root"), Size: size})
	}
	coordinator, err := replay.NewCoordinator(plan)
	kit.Check(t, err)
	var heap, descriptors []float64
	report := coordinator.Run(t.Context(), replay.Embedded{Cache: c, Origin: "o"}, 32, func(string) {
		heap, descriptors = append(heap, heapInUse()/mib), append(descriptors, float64(len(descriptorsIn(t, ""))))
	})
	kit.Check(t, errors.Join(report.WriteText(t.Output()), report.Err(), c.Sync(t.Context())))
	atMost(t, "disk use", kit.DiskUse(filepath.Join(c.Config().Dirs[0], "blocks")), capacity)
	if kit.Long() {
		kit.WantFlat(t, "MiB of heap", heap, 4)
		kit.WantFlat(t, "descriptors", descriptors, 4)
	}
}

func TestReallyFullDisk(t *testing.T) {
	dir, originDir, data := kit.SmallDisk(t, 32*mib), t.TempDir(), kit.Data(1, 6*mib)
	kit.WriteFile(t, filepath.Join(originDir, "f"), data)
	open := func() (*tiercache.Cache, *tiercache.Shard) {
		return openReal(t, policies.Origin{URL: "file://" + originDir, Writable: true}, func(cfg *policies.Config) {
			full := policies.Amount{Percent: 100} // so that nothing stops the cache before ENOSPC does
			cfg.Dirs, cfg.Admission.Watermarks = []string{filepath.Join(dir, "cache")}, policies.Watermarks{Low: full, High: full, Flood: full}
		}, withFS(new(vfs.FS)), tiercache.WithLogger(kit.Quiet))
	}
	c, shard := open()
	kit.Check(t, c.Sync(t.Context()))
	foreign := filepath.Join(dir, "foreign")
	wantError(t, os.WriteFile(foreign, make([]byte, 32*mib), 0o600), syscall.ENOSPC)
	wantFile(t, shard.FS(), "f", data)
	w, err := shard.Create(t.Context(), "new")
	if err == nil {
		_, err = w.Write(data)
		kit.Check(t, w.Abort())
	}
	wantError(t, err, tiercache.ErrWriteBlocked)
	kit.Check(t, settle(t.Context(), c))
	atLeast(t, "disk errors", c.Stats().Integrity.DiskErrors, 1)

	kit.Check(t, os.Remove(foreign))
	wantFile(t, shard.FS(), "f", data)
	kit.Check(t, errors.Join(c.Sync(t.Context()), checkBooks(c), c.Close()))
	c, shard = open()
	_, err = fs.ReadFile(shard.FS(), "f")
	kit.Check(t, err)
	equal(t, "bytes downloaded after a restart", c.Stats().Tier3.DownloadedBytes, 0)
}
