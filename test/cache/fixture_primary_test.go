package cache_test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/internal/engine/commit"
	"github.com/tiercache/tiercache/internal/engine/upload"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/internal/tool/export"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/workingset"
)

var (
	// primaryFiles has one that is large enough for page sums, and one that was committed in pieces, with a gap.
	primaryFiles = map[string][]byte{"index/large": bytes.Repeat([]byte("0123456789\x00"), 100_000), "log": []byte("head\x00\x00tail")}
	primaryTime  = time.Unix(1e9, 0)
)

// writePrimarySample commits as a mount does.
func writePrimarySample(t *testing.T, dir string) {
	kit.Check(t, os.MkdirAll(filepath.Join(dir, "origin"), 0o755))
	c, s := openFixture(t, filepath.Join(dir, "cache"), filepath.Join(dir, "origin"))
	p, err := (*engine.Shard)(s).Acquire(t.Context())
	kit.Check(t, err)
	p.Unname()
	layout := commit.Layout{Dirs: []workingset.Dir{{Name: "empty", Written: primaryTime, Mode: 0o40750}}}
	place := func(name string, data []byte, piece workingset.Piece) {
		w, err := p.CreateUnnamed(t.Context(), name, upload.KeepIfRoom)
		kit.Check(t, err)
		_, err = w.WriteAt(data, 0)
		kit.Check(t, errors.Join(err, w.Close(t.Context())))
		layout.Files = append(layout.Files, commit.Placement{File: w.Key(), Name: name, Written: primaryTime, Mode: 0o100640, Piece: piece})
	}
	place("index/large", primaryFiles["index/large"], workingset.Piece{})
	place("log", []byte("head"), workingset.Piece{FileSize: 10})
	place("log", []byte("tail"), workingset.Piece{Offset: 6, FileSize: 10})
	_, err = p.CommitLayout(t.Context(), layout)
	kit.Check(t, errors.Join(err, p.Close()))
	// Small reads have the page sums written.
	f, err := s.OpenFor(t.Context(), "index/large", tiercache.Random)
	kit.Check(t, err)
	for off := int64(0); off < f.Size(); off += 32 * kib {
		_, err := f.ReadAt([]byte{0}, off)
		kit.Check(t, err)
	}
	kit.Check(t, errors.Join(f.Close(), c.Sync(t.Context()), c.Close()))
}

func TestAPrimarysShardKeepsOpening(t *testing.T) {
	if dir := *writeFixture; dir != "" {
		writePrimarySample(t, filepath.Join(dir, "primary"))
	}
	fixtures, _ := filepath.Glob(filepath.Join(kit.Root(), "testdata/format-*/primary"))
	atLeast(t, "fixtures", len(fixtures), 1)
	for _, fixture := range fixtures {
		wantPageSums(t, fixture)
		dir, out := t.TempDir(), t.TempDir()
		kit.Check(t, os.CopyFS(dir, os.DirFS(fixture)))

		c, s := openFixture(t, filepath.Join(dir, "cache"), filepath.Join(dir, "no origin"))
		_, err := s.Recover(t.Context())
		kit.Check(t, err)
		for name, data := range primaryFiles {
			wantFile(t, s.FS(), name, data)
		}
		equal(t, "checksum failures", c.Stats().Integrity.ChecksumFailures, 0)

		_, s = openFixture(t, t.TempDir(), filepath.Join(dir, "origin"))
		p, err := s.Acquire(t.Context())
		kit.Check(t, err)
		next, err := p.Commit(t.Context())
		equal(t, "the next commit", fmt.Sprint(next.Generation, next.Files, errors.Join(err, p.Close())), "2 [index/large log] <nil>")
		first, err := (*engine.Shard)(s).Snapshot(t.Context(), 1)
		kit.Check(t, err)
		kit.Check(t, errors.Join(export.Snapshot(t.Context(), (*engine.Shard)(s), first, out), first.Close()))
		for name, data := range primaryFiles {
			wantFile(t, os.DirFS(out), name, data)
		}
		for name, mode := range map[string]string{"log": "-rw-r-----", "empty": "drwxr-x---"} {
			info, err := os.Stat(filepath.Join(out, name))
			kit.Check(t, err)
			equal(t, name, fmt.Sprint(info.Mode(), info.ModTime().Equal(primaryTime)), mode+" true")
		}
	}
}

// wantPageSums damages the large file's first page. With no origin, only its page sum can then vouch for the second.
func wantPageSums(t *testing.T, fixture string) {
	dir := t.TempDir()
	kit.Check(t, os.CopyFS(dir, os.DirFS(filepath.Join(fixture, "cache"))))
	paths, _ := filepath.Glob(filepath.Join(dir, "blocks", "*.blk"))
	for _, path := range paths {
		data, err := os.ReadFile(path)
		kit.Check(t, err)
		data[0] ^= 1
		kit.WriteFile(t, path, data)
	}
	_, s := openFixture(t, dir, filepath.Join(dir, "no origin"), func(cfg *policies.Config) { cfg.Tier1.Capacity = policies.Amount{} })
	_, err := s.Recover(t.Context())
	kit.Check(t, err)
	f, err := s.Open(t.Context(), "index/large")
	kit.Check(t, err)
	defer f.Close()
	page := make([]byte, 4*kib)
	if _, err := f.ReadAt(page, 4*kib); err != nil || !bytes.Equal(page, primaryFiles["index/large"][4*kib:8*kib]) {
		t.Errorf("the second page cannot be read by its sum: %v", err)
	}
}
