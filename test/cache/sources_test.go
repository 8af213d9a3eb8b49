package cache_test

import (
	"io/fs"
	"net/http/httptest"
	"path/filepath"
	"testing"
	"time"

	"github.com/tiercache/tiercache"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
)

func TestStartWithoutAnOriginKeepsItsFiles(t *testing.T) {
	for name, c := range map[string]struct {
		away   time.Duration
		backAs string
		misses int64
	}{
		"until it is back":                  {time.Minute, "first", 0},
		"unless it comes back as another":   {time.Minute, "second", 1},
		"for their ttl, though it pins one": {2 * time.Hour, "first", 1},
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			origin := func(name string) policies.Origin {
				kit.WriteFile(t, filepath.Join(dir, name, "f"), []byte(name))
				return policies.Origin{URL: "file://" + filepath.Join(dir, name), Revalidate: policies.Never}
			}
			origins := map[string]policies.Origin{"first": origin("first"), "second": origin("second")}
			run(t, "tier2: {ttl: 1h, mirror: true}", func(r *rig) {
				shard := func() *tiercache.Shard {
					s, err := r.cache.Shard("p", "")
					r.check(err)
					return s
				}
				r.cfg.Origins["p"] = origins["first"]
				r.restart()
				r.check(shard().Pin(r.Context(), "f"))

				delete(r.cfg.Origins, "p")
				r.restart()
				time.Sleep(c.away)
				equal(r, "files listed", len(engineOf(r.cache).KnownFiles("")), 0)
				r.restart()

				r.cfg.Origins["p"] = origins[c.backAs]
				r.check(r.cache.Reload(r.cfg))
				r.settle()
				wantFile(r, shard().FS(), "f", []byte(c.backAs))
				r.settle()
				equal(r, "bytes downloaded", shard().Stats().Tier3.DownloadedBytes, c.misses*int64(len(c.backAs)))
				atLeast(r, "pinned bytes", shard().Stats().Tier2.PinnedBytes, 1)
			})
		})
	}
}

func TestEndpointFromTheEnvironmentNamesTheStore(t *testing.T) {
	dir := t.TempDir()
	for _, content := range []string{"first", "second"} {
		var origin kit.Origin
		origin.Put("bucket/f", []byte(content))
		server := httptest.NewServer(&origin)
		t.Cleanup(server.Close)
		t.Setenv("AWS_ENDPOINT_URL", server.URL)
		c, shard := openReal(t, policies.Origin{URL: "s3://bucket"}, func(cfg *policies.Config) { cfg.Dirs = []string{dir} })
		wantFile(t, shard.FS(), "f", []byte(content))

		t.Setenv("AWS_ENDPOINT_URL", server.URL+"/elsewhere")
		wantError(t, c.Reload(c.Config()), fs.ErrInvalid, "origins.o.endpoint", "restart")
		kit.Check(t, c.Close())
	}
}
