package cache_test

import (
	"context"
	"crypto/md5"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/tiercache/tiercache"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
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

// putTwin gives the fallback a file "f" with the ETag of that in dir, whatever its bytes are.
func (r *rig) putTwin(dir string, data []byte) {
	obj, err := dirstore.New(dir).Stat(r.Context(), "f")
	r.check(err)
	r.origin.PutAs("f", data, obj.ETag)
}

// runScratched has the file "f" on the damaged origin "p", whose fallback is "o".
func runScratched(t *testing.T, yaml string, test func(r *rig, dir string)) {
	dir := t.TempDir()
	run(t, "origins: {p: {fallback: o, writable: true}, o: {}}\n"+yaml, func(r *rig) {
		kit.WriteFile(r, filepath.Join(dir, "f"), r.put("f", 10*block))
		r.putTwin(dir, r.files["f"])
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
		if err := r.shard.Repair(r.Context(), "f"); !strings.Contains(fmt.Sprint(err), "cannot be checked") {
			r.Errorf("with the fallback down, a repair gives %v", err)
		}
		r.origin.Down.Store(false)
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
			r.putTwin(dir, r.files["f"])
			if fallback == "stale" {
				r.putTwin(dir, make([]byte, 10*block))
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

func TestRepairRefusesAMixOfTwoFiles(t *testing.T) {
	for reason, then := range map[string]func(*rig){
		"differ in block 0": func(*rig) {},
		"another file":      func(r *rig) { r.origin.Put("f", make([]byte, 11*block)) },
		"differ in block 1": func(r *rig) { // since its own first block is damaged
			r.origin.OnGet(func(w http.ResponseWriter, req *http.Request, serve http.HandlerFunc) {
				if asked := req.Header.Get("Range"); asked == "" || strings.HasPrefix(asked, "bytes=0-") {
					w.WriteHeader(http.StatusInternalServerError)
				} else {
					serve(w, req)
				}
			})
		},
	} {
		runScratched(t, "", func(r *rig, dir string) {
			r.putTwin(dir, make([]byte, 10*block))
			r.check(r.shard.Survey(r.Context(), "f"))
			then(r)
			wantError(r, r.shard.Repair(r.Context(), "f"), tiercache.ErrCorrupt, reason)
			wantFile(r, os.DirFS(dir), "f", r.files["f"])
		})
	}
}

// The copies differ only in the damaged block, where they cannot be compared. The archive's claims our ETag.
func TestRepairOnS3MustGiveTheETagsMD5(t *testing.T) {
	data := kit.Data(1, 3*block)
	for flip, want := range map[byte]error{0: nil, 1: tiercache.ErrCorrupt} {
		var origin kit.Origin
		var puts atomic.Int32
		origin.Put("bucket/f", data)
		origin.SetFault(func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
			switch {
			case r.Method == http.MethodPut:
				puts.Add(1)
				_, _ = io.Copy(io.Discard, r.Body)
			case r.Method == http.MethodGet && !strings.HasSuffix(r.Header.Get("Range"), fmt.Sprint(block-1)) && !strings.HasSuffix(r.Header.Get("Range"), fmt.Sprint(2*block-1)):
				w.WriteHeader(http.StatusInternalServerError)
			default:
				serve(w, r)
			}
		})
		var twin kit.Origin
		server, archive := httptest.NewServer(&origin), httptest.NewServer(&twin)
		defer server.Close()
		defer archive.Close()
		copied := slices.Clone(data)
		copied[2*block] ^= flip
		twin.PutAs("f", copied, fmt.Sprintf(`"%x"`, md5.Sum(data)))
		_, shard := openReal(t, policies.Origin{URL: "s3://bucket", Endpoint: server.URL, AccessKey: "a", SecretKey: "b", Writable: true, Fallback: "archive"},
			func(cfg *policies.Config) { cfg.Origins["archive"] = policies.Origin{URL: archive.URL} })
		kit.Check(t, shard.Survey(t.Context(), "f"))
		if err := shard.Repair(t.Context(), "f"); !errors.Is(err, want) || (puts.Load() == 1) != (want == nil) {
			t.Errorf("after %d writes, got %v, want %v", puts.Load(), err, want)
		}
	}
}

func TestFallbackOfAnotherSizeIsNotUsed(t *testing.T) {
	runScratched(t, "", func(r *rig, _ string) {
		r.origin.Put("f", make([]byte, 11*block))
		wantError(r, r.readError(r.open("f"), 3*block, 1), syscall.EIO, "its copy has 2883584 bytes")
		equal(r, "bytes from the fallback", r.origin.Sent.Load(), 0)
	})
}
