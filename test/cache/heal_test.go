package cache_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/tiercache/tiercache"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/remote/dirstore"
)

// scratched refuses any range that touches block 3 or 7, until the file is replaced.
type scratched struct {
	*dirstore.Store
	mended atomic.Bool
}

func (s *scratched) Get(ctx context.Context, obj remote.Object, off, n int64) (io.ReadCloser, error) {
	for _, bad := range []int64{3, 7} {
		if !s.mended.Load() && off < (bad+1)*block && off+n > bad*block {
			return nil, syscall.EIO
		}
	}
	return s.Store.Get(ctx, obj, off, n)
}

func (s *scratched) Replace(ctx context.Context, old remote.Object, body *io.SectionReader) (remote.Object, error) {
	s.mended.Store(true)
	return s.Store.Replace(ctx, old, body)
}

// runScratched has the file "f" on the damaged origin "p", whose fallback is "o".
func runScratched(t *testing.T, yaml string, test func(r *rig, dir string)) {
	dir := t.TempDir()
	run(t, "origins: {p: {fallback: o, writable: true}, o: {}}\n"+yaml, func(r *rig) {
		kit.WriteFile(r, filepath.Join(dir, "f"), r.put("f", 10*block))
		r.shardOf = [2]string{"p", ""}
		r.restart()
		test(r, dir)
	}, tiercache.WithStore("p", &scratched{Store: dirstore.New(dir)}))
}

func TestOnlyTheDamagedBlocksComeFromTheFallback(t *testing.T) {
	for path, yaml := range paths {
		t.Run(path, func(t *testing.T) {
			runScratched(t, yaml, func(r *rig, _ string) {
				equal(r, "bytes from the fallback", r.fetched(func() { r.readFile("f") }), 2*block)
				r.restart()
				equal(r, "the damage", fmt.Sprint(r.cache.Damaged()), "[{p/f 2621440 [3 7]}]")
			})
		})
	}
}

func TestSurveyKeepsTheHealedBlocksAndRepairPutsThemBack(t *testing.T) {
	runScratched(t, "tier2: {ttl: 1m}", func(r *rig, dir string) {
		r.check(r.shard.Survey(r.Context(), "f"))
		time.Sleep(time.Hour)
		equal(r, "tiers", r.tiers("f"), "3332333233")
		r.origin.Down.Store(true)
		r.check(r.shard.Repair(r.Context(), "f"))
		wantFile(r, os.DirFS(dir), "f", r.files["f"])
		equal(r, "damaged files", len(r.cache.Damaged()), 0)
		r.check(r.shard.Survey(r.Context(), "f"))
	})
}

func TestRepairRefusesACommittedFile(t *testing.T) {
	runScratched(t, "", func(r *rig, _ string) {
		r.check(r.shard.Survey(r.Context(), "f"))
		_, err := r.shard.Commit(r.Context(), []string{"f"})
		r.check(err)
		wantError(r, r.shard.Repair(r.Context(), "f"), fs.ErrInvalid, "a commit names")
		equal(r, "damaged files", len(r.cache.Damaged()), 1)
	})
}

func TestRepairLeavesASoundOriginAlone(t *testing.T) {
	for fallback, want := range map[string]error{"same": nil, "stale": tiercache.ErrCorrupt} {
		dir := t.TempDir()
		store := &scratched{Store: dirstore.New(dir)}
		run(t, "origins: {p: {fallback: o, writable: true}, o: {}}", func(r *rig) {
			kit.WriteFile(r, filepath.Join(dir, "f"), r.put("f", 10*block))
			if fallback == "stale" {
				r.origin.Put("f", make([]byte, 10*block))
			}
			r.shardOf = [2]string{"p", ""}
			r.restart()
			r.check(r.shard.Survey(r.Context(), "f"))
			store.mended.Store(true) // it was only an outage
			before, _ := os.Stat(filepath.Join(dir, "f"))
			equal(r, "whether the error is as wanted", errors.Is(r.shard.Repair(r.Context(), "f"), want), true)
			after, _ := os.Stat(filepath.Join(dir, "f"))
			equal(r, "whether it is the same file", os.SameFile(before, after), true)
			equal(r, "whether it is still listed", len(r.cache.Damaged()) > 0, want != nil)
		}, tiercache.WithStore("p", store))
	}
}

func TestFallbackOfAnotherSizeIsNotUsed(t *testing.T) {
	runScratched(t, "", func(r *rig, _ string) {
		r.origin.Put("f", make([]byte, 11*block))
		wantError(r, r.readError(r.open("f"), 3*block, 1), syscall.EIO, "its copy has 2883584 bytes")
		equal(r, "bytes from the fallback", r.origin.Sent.Load(), 0)
	})
}
