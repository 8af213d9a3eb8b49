package cache_test

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/internal/codec"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/remote/dirstore"
)

var writeFixture = flag.String("write-fixture", "", "write a fixture of today's formats to this new directory")

// steady gives every file of a directory the same version, which a copy would change.
type steady struct{ *dirstore.Store }

func (s steady) Stat(ctx context.Context, key string) (remote.Object, error) {
	obj, err := s.Store.Stat(ctx, key)
	return remote.Object{Key: key, Size: obj.Size, ETag: `"1"`}, err
}

func (s steady) Get(ctx context.Context, obj remote.Object, off, n int64) (io.ReadCloser, error) {
	obj, err := s.Store.Stat(ctx, obj.Key)
	if err != nil {
		return nil, err
	}
	return s.Store.Get(ctx, obj, off, n)
}

func (s steady) Put(ctx context.Context, key string, body *io.SectionReader) (remote.Object, error) {
	if _, err := s.Store.Put(ctx, key, body); err != nil {
		return remote.Object{}, err
	}
	return s.Stat(ctx, key)
}

func openFixture(t *testing.T, cacheDir, originDir string, more ...func(*policies.Config)) (*tiercache.Cache, *tiercache.Shard) {
	c, _ := openReal(t, policies.Origin{Writable: true}, func(cfg *policies.Config) {
		cfg.Dirs, cfg.BlockSize = []string{cacheDir}, 32*kib
		cfg.Tier2.TTL = policies.Never
		for _, change := range more {
			change(cfg)
		}
	}, tiercache.WithStore("o", steady{dirstore.New(originDir)}), tiercache.WithLogger(kit.Quiet))
	s, err := c.Shard("o", "shard")
	kit.Check(t, err)
	return c, s
}

var fixtureFiles = map[string][]byte{"pinned": []byte("a pinned file\n"), "two-blocks": bytes.Repeat([]byte("0123456789\n"), 3000)}

func TestStoredDataKeepsOpening(t *testing.T) {
	if dir := *writeFixture; dir != "" {
		kit.Check(t, os.MkdirAll(filepath.Join(dir, "origin"), 0o755))
		c, s := openFixture(t, filepath.Join(dir, "cache"), filepath.Join(dir, "origin"))
		for name, data := range fixtureFiles {
			create(t, s, name, data)
		}
		kit.Check(t, s.Pin(t.Context(), "pinned"))
		_, err := s.Commit(t.Context(), []string{"pinned", "two-blocks"}, tiercache.WithMetadata([]byte("hello")))
		kit.Check(t, errors.Join(err, c.Close()))
	}
	fixtures, _ := filepath.Glob(filepath.Join(kit.Root(), "testdata/format-*"))
	atLeast(t, "fixtures", len(fixtures), 1)
	for _, fixture := range fixtures {
		dir := t.TempDir()
		kit.Check(t, os.CopyFS(dir, os.DirFS(fixture)))
		for what, dirs := range map[string][2]string{
			"the index and the data": {filepath.Join(dir, "cache"), filepath.Join(dir, "no origin")},
			"the manifest":           {t.TempDir(), filepath.Join(dir, "origin")},
		} {
			c, s := openFixture(t, dirs[0], dirs[1])
			commit, err := s.Recover(t.Context())
			kit.Check(t, errors.Join(err, s.WaitWarm(t.Context())))
			equal(t, what, fmt.Sprintf("%d %s %s %d", commit.Generation, commit.Files, commit.Metadata, c.Stats().Tier2.Blocks), "1 [pinned two-blocks] hello 3")
			for name, data := range fixtureFiles {
				wantFile(t, s.FS(), name, data)
			}
			equal(t, what+" has the pin", c.Stats().Tier2.PinnedBytes > 0, what != "the manifest")
			if what == "the manifest" {
				wantShardToGoOn(t, s, dirs[1])
			}
		}
	}
}

func wantShardToGoOn(t *testing.T, s *tiercache.Shard, originDir string) {
	create(t, s, "new", []byte("new"))
	_, err := s.Commit(t.Context(), []string{"new", "pinned"})
	kit.Check(t, err)
	generations, files, err := s.StaleCommits(t.Context(), 0)
	equal(t, "what is stale", fmt.Sprint(generations, files, err), "[1] [two-blocks] <nil>")
	_, fresh := openFixture(t, t.TempDir(), originDir)
	commit, err := fresh.Recover(t.Context())
	equal(t, "the next commit", fmt.Sprint(commit.Generation, commit.Files, err), "2 [new pinned] <nil>")
	wantFile(t, fresh.FS(), "pinned", fixtureFiles["pinned"])
}

// The sample of format 1 was written by the first release. A new format must bring its own.
func TestEachFormatHasASample(t *testing.T) {
	for format, pattern := range map[codec.Format]string{
		codec.Data: "cache/tiercache.format", codec.Index: "cache/tiercache-index/tiercache.format", codec.Manifest: "origin/shard/.tiercache/commits/*",
	} {
		paths, _ := filepath.Glob(filepath.Join(kit.Root(), "testdata/format-*", pattern))
		for ; format.Version > 0; format.Version-- {
			if !slices.ContainsFunc(paths, func(path string) bool {
				data, _ := os.ReadFile(path)
				return bytes.HasPrefix(data, []byte(format.Line()))
			}) {
				t.Errorf("there is no sample of %v", format)
			}
		}
	}
}
