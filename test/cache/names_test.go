package cache_test

import (
	"fmt"
	"io/fs"
	"strings"
	"testing"
	"testing/fstest"
	"time"

	"github.com/tiercache/tiercache"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote"
)

// onObjects is run on a store that lists, and has these keys with themselves as their content.
func onObjects(t *testing.T, yaml string, keys []string, test func(*rig, *kit.Objects)) {
	store := new(kit.Objects)
	run(t, yaml, func(r *rig) {
		for _, key := range keys {
			store.Set(key, key)
			r.files[key] = []byte(key)
		}
		test(r, store)
	}, tiercache.WithStore("o", store))
}

func (r *rig) entries(dir string) string {
	r.Helper()
	entries, err := r.shard.ReadDir(r.Context(), dir)
	r.check(err)
	var names []string
	for _, e := range entries {
		names = append(names, e.Name()+map[bool]string{true: "/"}[e.IsDir()])
	}
	return strings.Join(names, " ")
}

func TestListIsFreshAndHasEveryFile(t *testing.T) {
	onObjects(t, "origins: {o: {list_ttl: never}}", []string{"a", "a/f", "d/f"}, func(r *rig, store *kit.Objects) {
		store.Set("d", "")
		equal(r, "entries", r.entries("."), "a d/")
		r.check(fstest.TestFS(r.shard.FS(), "a", "d/f"))
		store.Set("new", "new")
		equal(r, "entries within list_ttl", r.entries("."), "a d/")
		names, err := r.shard.List(r.Context())
		equal(r, "List", fmt.Sprint(names, err), "[a a/f d d/f new] <nil>")
		equal(r, "entries after it", r.entries("."), "a d/ new")
	})
}

func TestAFileThatWasOnlyListedStillGivesItsHeaders(t *testing.T) {
	onObjects(t, "origins: {o: {revalidate: 1m}}", []string{"f", "g"}, func(r *rig, store *kit.Objects) {
		r.entries(".")
		r.readFile("f")
		info, err := r.shard.Stat(r.Context(), "g")
		r.check(err)
		equal(r, "look-ups", store.Stats.Load(), 0)
		equal(r, "the type of one", info.Sys().(remote.Object).ContentType, "text/plain")
		r.restart()
		for range 2 {
			equal(r, "the other's", r.open("f").Object().ContentType, "text/plain")
		}
		equal(r, "look-ups for those", store.Stats.Load(), 2)
	})
}

func TestMissingNamesAreTrustedForTheirTime(t *testing.T) {
	onObjects(t, "origins: {o: {missing_ttl: 10m}}", nil, func(r *rig, store *kit.Objects) {
		found := func(name string) bool {
			_, err := r.shard.Stat(r.Context(), name)
			return err == nil
		}
		equal(r, "before they are there", found("a") || found("b"), false)
		store.Set("a", "a")
		time.Sleep(9 * time.Minute)
		equal(r, "within missing_ttl", found("a"), false)
		r.entries(".")
		store.Set("b", "b")
		equal(r, "once a listing has it", found("a"), true)
		time.Sleep(time.Minute)
		equal(r, "after missing_ttl", found("b"), true)
	})
}

func TestANameThatCannotBeShownIsLoggedOnce(t *testing.T) {
	onObjects(t, "", []string{"d//f", "d/../f", "d/f"}, func(r *rig, _ *kit.Objects) {
		for range 3 {
			equal(r, "entries", r.entries("d"), "f")
			time.Sleep(time.Minute)
		}
		equal(r, "lines", r.logs.count("cannot be shown"), 2)
	})
}

func TestAReplyBringsTheHeadersOfAListedFile(t *testing.T) {
	s3 := kit.StartS3(t, false)
	s3.Put(t, "f", []byte("data"))
	want, err := s3.Store.Stat(t.Context(), "f")
	kit.Check(t, err)
	cfg := policies.Default()
	origin := s3.Origin()
	origin.Revalidate = policies.Never
	cfg.Dirs, cfg.Origins["o"] = []string{t.TempDir()}, origin
	c, err := tiercache.Open(cfg, tiercache.WithLogger(kit.Quiet))
	kit.Check(t, err)
	defer c.Close()
	shard, err := c.Shard("o", "")
	kit.Check(t, err)
	_, err = shard.List(t.Context())
	kit.Check(t, err)
	wantFile(t, shard.FS(), "f", []byte("data"))
	info, err := fs.Stat(shard.FS(), "f")
	kit.Check(t, err)
	equal(t, "its description", info.Sys().(remote.Object), want)
	equal(t, "requests", c.Stats().Tier3.Requests, 2)
}
