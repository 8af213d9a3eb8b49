package cache_test

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tiercache/tiercache"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote/s3store"
)

// readNew gives the origin a file, and reads it through the cache.
func readNew(r *rig, dir, name string, size int) {
	kit.WriteFile(r, filepath.Join(dir, name), kit.Data(2, size))
	downloadedFor(r, name)
}

// downloadedFor reads a file, and returns how many bytes that fetched.
func downloadedFor(r *rig, name string) int64 {
	before := r.stats().Tier3.DownloadedBytes
	_, err := fs.ReadFile(r.shard.FS(), name)
	r.check(err)
	return r.stats().Tier3.DownloadedBytes - before
}

func TestWhatIsWrittenEvictsNothingThatIsInUse(t *testing.T) {
	for _, eviction := range []string{"lru", "lfu", "s3fifo"} {
		runWritable(t, noRuns+"tier2: {capacity: 16MiB, eviction: "+eviction+"}", func(r *rig, dir string) {
			readNew(r, dir, "hot", 8*mib)
			for _, merged := range names("merged", 4) {
				create(r, r.shard, merged, kit.Data(1, 5*mib))
			}
			create(r, r.shard, "too large", kit.Data(1, 12*mib))
			equal(r, "bytes of the hot set fetched again", downloadedFor(r, "hot"), 0)
			equal(r, "the tier of the last file that fitted", r.tierOf("merged3", 0), 2)
		})
	}
}

func TestWhatIsWrittenLeavesAnotherQuotaItsShare(t *testing.T) {
	runWritable(t, noRuns+"tier2: {capacity: 16MiB}\nquotas: [{match: w/s/a/**, share: 8MiB}]", func(r *rig, dir string) {
		readNew(r, dir, "a/idle", 7*mib)
		time.Sleep(time.Hour)
		create(r, r.shard, "merged", kit.Data(1, 12*mib))
		equal(r, "bytes that the quota has", r.stats().Quotas[0].UsedBytes, 7*mib)
	})
}

func TestAQuotasLimitIsHard(t *testing.T) {
	const yaml = "tier2: {capacity: 16MiB}\nquotas: [{match: w/s/a/**, limit: 25%}]\nrules: [{match: '**/pinned', pin: true}]"
	runWritable(t, noRuns+yaml, func(r *rig, dir string) {
		used := func() int64 { return r.stats().Quotas[0].UsedBytes }
		readNew(r, dir, "other", 6*mib)
		readNew(r, dir, "a/read", 9*mib)
		equal(r, "bytes after a read", used(), 4*mib)
		create(r, r.shard, "a/written", kit.Data(1, 5*mib))
		wantError(r, r.shard.Pin(r.Context(), "a/written"), nil, "limit")
		readNew(r, dir, "a/pinned", 6*mib)
		atMost(r, "bytes after a write and a pin", used(), 4*mib)
		r.cfg.Quotas[0].Limit = policies.Amount{Bytes: policies.MiB}
		r.check(r.cache.Reload(r.cfg))
		equal(r, "bytes after a reload", used(), mib)
		equal(r, "bytes of others fetched again", downloadedFor(r, "other"), 0)
	})
}

func TestTTLAndTier1ByRule(t *testing.T) {
	run(t, noRuns+"tier2: {ttl: 2h}\ntier1: {ttl: never}\nrules: [{match: o/cold/**, tier1: false}, {match: '**/short', ttl: 1h}, {match: o/long, ttl: never}]", func(r *rig) {
		all := []string{"cold/short", "short", "plain", "long"}
		tiers := func() (got string) {
			r.check(r.cache.RunLifecycle(r.Context()))
			for _, name := range all {
				got += fmt.Sprint(r.tierOf(name, 0))
			}
			return got
		}
		for range 3 {
			r.touch(all...)
			time.Sleep(2 * time.Second)
		}
		equal(r, "tiers at first", tiers(), "2111")
		time.Sleep(61 * time.Minute)
		equal(r, "tiers after an hour", tiers(), "3311")
		time.Sleep(time.Hour)
		equal(r, "tiers after two", tiers(), "3331")
		r.cfg.Rules[0].Match = "**"
		r.check(r.cache.Reload(r.cfg))
		equal(r, "tiers under a new rule", tiers(), "3332")
	})
}

func TestAPrimaryOnS3CountsEveryRequestAndClearsUpAfterADeadOne(t *testing.T) {
	s3, ctx := kit.StartS3(t, false), t.Context()
	target, err := url.Parse(s3.Endpoint)
	kit.Check(t, err)
	var seen atomic.Int64
	proxy := httptest.NewServer(&httputil.ReverseProxy{Rewrite: func(r *httputil.ProxyRequest) {
		seen.Add(1)
		r.Out.URL.Scheme, r.Out.URL.Host = target.Scheme, target.Host
	}})
	defer proxy.Close()
	store, err := s3store.New(ctx, s3store.Options{Bucket: "bucket", Endpoint: s3.Endpoint, AccessKey: kit.AccessKey, SecretKey: kit.SecretKey})
	kit.Check(t, err)
	const dead = ".tiercache/files/0-0000000000000001-"
	_, err = store.BeginUpload(ctx, dead+"1/unfinished")
	kit.Check(t, err)
	_, err = store.Put(ctx, dead+"2/dir/left", io.NewSectionReader(strings.NewReader("x"), 0, 1))
	kit.Check(t, err)

	origin := s3.Origin()
	origin.Writable, origin.Endpoint = true, proxy.URL
	c, shard := openReal(t, origin, func(cfg *policies.Config) {
		cfg.Tier3.StaleCommitRetention, cfg.Lifecycle.Schedule = policies.Immediately, "@yearly"
	}, tiercache.WithLogger(kit.Quiet))
	create(t, shard, "plain", []byte("plain"))
	p, err := shard.Acquire(ctx)
	kit.Check(t, err)
	data := kit.Data(1, 20*mib)
	w, err := p.Create(ctx, "large", tiercache.WithoutLocalCopy())
	kit.Check(t, err)
	_, err = w.Write(data)
	kit.Check(t, errors.Join(err, c.RunLifecycle(ctx), w.Close()))
	_, err = p.Commit(ctx)
	kit.Check(t, errors.Join(err, p.Close()))
	wantFile(t, shard.FS(), "large", data)
	kit.Check(t, c.Sync(ctx))
	counted := c.Stats().Tier3
	atLeast(t, "requests counted", counted.Requests, seen.Load())
	atMost(t, "requests counted, less hedges that may never have arrived", counted.Requests-counted.Hedges, seen.Load())

	uploads, err := store.Uploads(ctx, ".tiercache/files")
	equal(t, "unfinished uploads", fmt.Sprint(uploads, err), "[] <nil>")
	_, err = store.Stat(ctx, dead+"2/dir/left")
	wantError(t, err, fs.ErrNotExist)
}
