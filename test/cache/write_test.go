package cache_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"

	"github.com/tiercache/tiercache"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/internal/vfs"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/remote/dirstore"
	"github.com/tiercache/tiercache/remote/s3store"
)

func writable(o policies.Origin) policies.Origin {
	o.Writable = true
	return o
}

// runWritable is run with a shard on a writable directory, which it passes to test.
func runWritable(t *testing.T, yaml string, test func(r *rig, originDir string)) {
	t.Helper()
	dir := t.TempDir()
	run(t, "origins: {w: {url: 'file://"+dir+"', writable: true}}\n"+yaml, func(r *rig) {
		r.shardOf = [2]string{"w", "s"}
		r.restart()
		test(r, filepath.Join(dir, "s"))
	})
}

func create(t testing.TB, s *tiercache.Shard, name string, data []byte, opts ...tiercache.WriteOption) {
	t.Helper()
	w, err := s.Create(t.Context(), name, opts...)
	kit.Check(t, err)
	_, err = w.Write(data)
	kit.Check(t, errors.Join(err, w.Close()))
}

func wantFile(t testing.TB, fsys fs.FS, name string, want []byte) {
	t.Helper()
	if got, err := fs.ReadFile(fsys, name); err != nil || !bytes.Equal(got, want) {
		t.Errorf("%s has %d bytes, not the %d that were written; error %v", name, len(got), len(want), err)
	}
}

func staged(c *tiercache.Cache) int {
	paths, _ := filepath.Glob(filepath.Join(c.Config().Dirs[0], "blocks", "*.staging"))
	return len(paths)
}

// spy is an S3 store that reports its parts, and can lose requests or replies.
type spy struct {
	*s3store.Store
	parts chan int
	// refuse fails every request that would create an object.
	refuse atomic.Bool
	// mute is how many replies to those are lost.
	mute atomic.Int32
}

func newSpy(s3 *kit.S3) *spy { return &spy{Store: s3.Store, parts: make(chan int, 1000)} }

func (s *spy) PutPart(ctx context.Context, key, id string, n int, body *io.SectionReader) (remote.Part, error) {
	defer func() { s.parts <- n }()
	return s.Store.PutPart(ctx, key, id, n, body)
}

func (s *spy) creating(do func() (remote.Object, error)) (remote.Object, error) {
	if s.refuse.Load() {
		return remote.Object{}, fs.ErrPermission
	}
	obj, err := do()
	if s.mute.Add(-1) >= 0 {
		return remote.Object{}, syscall.ECONNRESET
	}
	s.mute.Store(0)
	return obj, err
}

func (s *spy) Put(ctx context.Context, key string, body *io.SectionReader) (remote.Object, error) {
	return s.creating(func() (remote.Object, error) { return s.Store.Put(ctx, key, body) })
}

func (s *spy) CompleteUpload(ctx context.Context, key, id string, parts []remote.Part) (remote.Object, error) {
	return s.creating(func() (remote.Object, error) { return s.Store.CompleteUpload(ctx, key, id, parts) })
}

func openSpied(t *testing.T) (*kit.S3, *spy, *tiercache.Cache, *tiercache.Shard) {
	s3 := kit.StartS3(t, false)
	store := newSpy(s3)
	c, shard := openReal(t, policies.Origin{Writable: true}, nil, tiercache.WithStore("o", store))
	return s3, store, c, shard
}

func TestWriterAgreesWithOSFile(t *testing.T) {
	for _, useTLS := range []bool{false, true} {
		s3 := kit.StartS3(t, useTLS)
		origin := writable(s3.Origin())
		origin.UploadChecksums = useTLS
		c, shard := openReal(t, origin, nil)
		for seed, span := range []int{1, 1000, 30 * mib} {
			name, random, source := fmt.Sprint("f", span), rand.New(rand.NewPCG(1, uint64(seed))), kit.Data(1, span)
			model, err := os.Create(filepath.Join(t.TempDir(), name))
			kit.Check(t, err)
			w, err := shard.Create(t.Context(), name)
			kit.Check(t, err)
			for range 60 * min(span-1, 1) {
				off, p, op := random.Int64N(int64(span)), source[random.IntN(span):], random.IntN(4)
				p = p[:min(len(p), random.IntN(span/10))]
				var results [2]string
				for i, f := range []interface {
					io.WriteSeeker
					io.WriterAt
					io.ReaderAt
				}{model, w} {
					switch got := make([]byte, len(p)); op {
					case 0:
						results[i] = fmt.Sprint(f.Write(p))
					case 1:
						results[i] = fmt.Sprint(f.WriteAt(p, off))
					case 2:
						results[i] = fmt.Sprint(f.Seek(off, io.SeekStart))
					default:
						n, err := f.ReadAt(got, off)
						results[i] = fmt.Sprint(n, crc32.ChecksumIEEE(got), n < len(p) && errors.Is(err, io.EOF))
					}
				}
				equal(t, fmt.Sprint("operation ", op), results[1], results[0])
			}
			kit.Check(t, errors.Join(w.Close(), model.Close()))
			want, err := os.ReadFile(model.Name())
			kit.Check(t, err)
			wantFile(t, os.DirFS(s3.Dir), name, want)
			wantFile(t, shard.FS(), name, want)
		}
		equal(t, "bytes downloaded", c.Stats().Tier3.DownloadedBytes, 0)
		equal(t, "uploads and staging files left", s3.Uploads()+staged(c), 0)
		kit.Check(t, errors.Join(c.Sync(t.Context()), checkBooks(c)))
	}
}

func TestPartsUploadWhileWritingAndAgainWhenRewritten(t *testing.T) {
	s3, store, _, shard := openSpied(t)
	data := kit.Data(1, 25*mib)
	w, err := shard.Create(t.Context(), "f")
	kit.Check(t, err)
	_, err = w.Write(data)
	kit.Check(t, err)
	equal(t, "parts sent before Close", <-store.parts+<-store.parts+<-store.parts, 1+2+3)
	_, err = shard.Open(t.Context(), "f")
	wantError(t, err, fs.ErrNotExist)

	copy(data[9*mib:], "a header")
	_, err = w.WriteAt([]byte("a header"), 9*mib)
	kit.Check(t, errors.Join(err, w.Close()))
	equal(t, "parts sent after that", <-store.parts+<-store.parts, 2+4)
	equal(t, "further parts", len(store.parts), 0)
	wantFile(t, os.DirFS(s3.Dir), "f", data)
	wantFile(t, shard.FS(), "f", data)
}

func TestFailedCloseKeepsTheDataAndCanBeRepeated(t *testing.T) {
	s3, store, c, shard := openSpied(t)
	for _, size := range []int{100, 9 * mib} {
		name, data := fmt.Sprint(size), kit.Data(1, size)
		w, err := shard.Create(t.Context(), name)
		kit.Check(t, err)
		_, err = w.Write(data)
		kit.Check(t, err)
		store.refuse.Store(true)
		wantError(t, w.Close(), fs.ErrPermission)
		_, err = w.ReadAt(make([]byte, size), 0)
		kit.Check(t, err)
		kit.Check(t, s3.Store.AbortUpload(t.Context(), name, "")) // as a bucket's lifecycle rule would
		store.refuse.Store(false)
		kit.Check(t, w.Close())
		wantError(t, w.Close(), fs.ErrClosed)
		kit.Check(t, w.Abort())
		wantFile(t, os.DirFS(s3.Dir), name, data)
	}
	equal(t, "uploads and staging files left", s3.Uploads()+staged(c), 0)
}

func TestLostReplyIsNotTakenForARival(t *testing.T) {
	s3, store, _, shard := openSpied(t)
	for _, size := range []int{100, 9 * mib} {
		store.mute.Store(1)
		create(t, shard, fmt.Sprint(size), kit.Data(1, size))

		w, err := shard.Create(t.Context(), fmt.Sprint("raced", size))
		kit.Check(t, err)
		_, err = w.Write(kit.Data(1, size))
		kit.Check(t, err)
		s3.Put(t, fmt.Sprint("raced", size), kit.Data(2, size))
		store.mute.Store(1)
		wantError(t, w.Close(), fs.ErrExist)
		kit.Check(t, w.Abort())
		wantFile(t, shard.FS(), fmt.Sprint("raced", size), kit.Data(2, size))
	}
	store.mute.Store(1)
	commit, err := shard.Commit(t.Context(), []string{"100"})
	kit.Check(t, err)
	equal(t, "the generation", commit.Generation, 1)
	equal(t, "uploads left", s3.Uploads(), 0)
}

func TestAbortAndClosingLeaveNothingBehind(t *testing.T) {
	s3, store, c, _ := openSpied(t)
	for _, how := range []string{"Abort", "Shard.Close", "Cache.Close"} {
		shard, err := c.Shard("o", "")
		kit.Check(t, err)
		w, err := shard.Create(t.Context(), "f")
		kit.Check(t, err)
		_, err = w.Write(make([]byte, 9*mib))
		kit.Check(t, err)
		<-store.parts
		equal(t, "uploads and staging files", s3.Uploads()+staged(c), 2)
		kit.Check(t, map[string]func() error{"Abort": w.Abort, "Shard.Close": shard.Close, "Cache.Close": c.Close}[how]())
		equal(t, "uploads and staging files after "+how, s3.Uploads()+staged(c), 0)
		wantError(t, w.Close(), fs.ErrClosed)
	}
}

func TestBadWritesNameTheirCause(t *testing.T) {
	runWritable(t, "", func(r *rig, _ string) {
		ctx := r.Context()
		create(r, r.shard, "there", nil)
		_, err := r.shard.Create(ctx, "there")
		wantError(r, err, fs.ErrExist)
		w, err := r.shard.Create(ctx, "open")
		r.check(err)
		_, err = r.shard.Create(ctx, "open")
		wantError(r, err, fs.ErrExist, "being written")
		_, err = w.WriteAt([]byte("x"), -1)
		wantError(r, err, fs.ErrInvalid, "negative")
		r.check(w.Abort())
		_, err = r.shard.Create(ctx, "../up")
		wantError(r, err, fs.ErrInvalid, "climb")

		readOnly, err := r.cache.Shard("o", "")
		r.check(err)
		_, err = readOnly.Create(ctx, "f")
		wantError(r, err, fs.ErrPermission, "read-only")
		wantError(r, readOnly.Remove(ctx, "f"), fs.ErrPermission, "read-only")
		_, err = readOnly.Commit(ctx, nil)
		wantError(r, err, fs.ErrPermission, "read-only")
	})
}

func TestFullDiskBlocksWritesAndLosesNothing(t *testing.T) {
	runWritable(t, "", func(r *rig, dir string) {
		w, err := r.shard.Create(r.Context(), "f")
		r.check(err)
		write := func(text string) error {
			_, err := io.WriteString(w, text)
			return err
		}
		r.check(write("one "))
		r.fill(96)
		wantError(r, write("lost"), tiercache.ErrWriteBlocked)
		_, err = r.shard.Create(r.Context(), "other")
		wantError(r, err, tiercache.ErrWriteBlocked)
		r.fill(50)
		r.check(write("two "))
		r.disk.on(vfs.OpWrite, func() error { return syscall.ENOSPC })
		wantError(r, write("lost"), tiercache.ErrWriteBlocked, "no space")
		r.fill(96)
		r.check(w.Close())
		wantFile(r, os.DirFS(dir), "f", []byte("one two "))
	})
}

func TestStagedDataCountsAgainstTheWatermarksButIsNotEvicted(t *testing.T) {
	runWritable(t, "tier2: {capacity: 1MiB, ttl: 1s}", func(r *rig, dir string) {
		r.share(80 * mib)
		w, err := r.shard.Create(r.Context(), "f")
		r.check(err)
		for err == nil && w.Size() < 20*mib {
			_, err = w.Write(make([]byte, mib))
		}
		wantError(r, err, tiercache.ErrWriteBlocked)
		r.runLifecycle()
		r.check(w.Close())
		wantFile(r, os.DirFS(dir), "f", make([]byte, 15*mib))
	})
}

func TestWrittenFileIsInTier2UnlessItShouldNotBe(t *testing.T) {
	runWritable(t, "tier2: {capacity: 2MiB}\nrules: [{match: '**/*.tmp', cache: false}]", func(r *rig, _ string) {
		create(r, r.shard, "kept", kit.Data(1, 3*block+1))
		create(r, r.shard, "option", kit.Data(2, block), tiercache.WithoutLocalCopy())
		create(r, r.shard, "rule.tmp", kit.Data(3, block))
		create(r, r.shard, "large", kit.Data(4, 3*mib))
		r.crash()
		s := r.stats()
		equal(r, "blocks, files and staging files", [3]int64{s.Tier2.Blocks, s.Tier3.Files, int64(staged(r.cache))}, [3]int64{4, 4, 0})
		wantFile(r, r.shard.FS(), "kept", kit.Data(1, 3*block+1))
		equal(r, "bytes downloaded", r.stats().Tier3.DownloadedBytes, 0)
		wantFile(r, r.shard.FS(), "large", kit.Data(4, 3*mib))
	})
}

func TestAdopt(t *testing.T) {
	runWritable(t, "", func(r *rig, dir string) {
		data, path := kit.Data(1, 3*block), filepath.Join(r.TempDir(), "segment")
		kit.WriteFile(r, path, data)
		before, err := os.Stat(path)
		r.check(err)
		create(r, r.shard, "taken", nil)
		wantError(r, r.shard.Adopt(r.Context(), "taken", path), fs.ErrExist)
		wantError(r, r.shard.Adopt(r.Context(), "f", filepath.Dir(path)), fs.ErrInvalid)
		wantFile(r, os.DirFS(filepath.Dir(path)), "segment", data)

		r.check(r.shard.Adopt(r.Context(), "f", path))
		after, err := os.Stat(r.dataFiles()[0])
		r.check(err)
		equal(r, "the local file is the caller's, not a copy", os.SameFile(before, after), true)

		// Evicting a file that has another name must not punch holes in that.
		kit.WriteFile(r, path, data)
		r.check(os.Link(path, path+".link"))
		r.check(r.shard.Adopt(r.Context(), "linked", path))
		for _, name := range []string{"f", "linked"} {
			wantFile(r, os.DirFS(dir), name, data)
			wantFile(r, r.shard.FS(), name, data)
			r.check(r.shard.Evict(name))
		}
		equal(r, "bytes downloaded", r.stats().Tier3.DownloadedBytes, 0)
		wantFile(r, os.DirFS(filepath.Dir(path)), "segment.link", data)
		_, err = os.Stat(path)
		wantError(r, err, fs.ErrNotExist)
	})
}

func TestRemovedFileStaysRemoved(t *testing.T) {
	runWritable(t, "", func(r *rig, _ string) {
		r.files["f"] = kit.Data(1, block)
		create(r, r.shard, "f", r.files["f"])
		_, err := r.shard.Commit(r.Context(), []string{"f"})
		r.check(err)
		reader := r.open("f")
		r.check(r.shard.Remove(r.Context(), "f"))
		r.check(r.shard.Remove(r.Context(), "f"))
		r.read(reader, 0, block)
		r.check(reader.Close())
		for range 2 {
			_, err := r.shard.Open(r.Context(), "f")
			wantError(r, err, fs.ErrNotExist)
			r.crash()
		}
		create(r, r.shard, "f", []byte("again"))
		wantFile(r, r.shard.FS(), "f", []byte("again"))
	})
}

// lateStat is a store whose first Stat gets its answer, and then waits to deliver it.
type lateStat struct {
	remote.Store
	once    sync.Once
	deliver chan struct{}
}

func (s *lateStat) Stat(ctx context.Context, key string) (remote.Object, error) {
	obj, err := s.Store.Stat(ctx, key)
	first := false
	s.once.Do(func() { first = true })
	if first {
		<-s.deliver
	}
	return obj, err
}

func TestLookupUnderWayDoesNotReviveARemovedFile(t *testing.T) {
	dir := t.TempDir()
	kit.WriteFile(t, filepath.Join(dir, "f"), []byte("x"))
	synctest.Test(t, func(t *testing.T) {
		store := &lateStat{Store: dirstore.New(dir), deliver: make(chan struct{})}
		_, shard := openReal(t, policies.Origin{Writable: true, Revalidate: policies.Never}, nil, tiercache.WithStore("o", store))
		stat := func() error {
			_, err := shard.Stat(t.Context(), "f")
			return err
		}
		early := start(stat)
		kit.Check(t, shard.Remove(t.Context(), "f"))
		close(store.deliver)
		kit.Check(t, early()) // the file was there when that began
		wantError(t, stat(), fs.ErrNotExist)
	})
}

func TestListHasEveryFileButNoManifest(t *testing.T) {
	runWritable(t, "", func(r *rig, _ string) {
		want := []string{"a", "d/b", "d/e/c"}
		for _, name := range want {
			create(r, r.shard, name, nil)
		}
		_, err := r.shard.Commit(r.Context(), want)
		r.check(err)
		got, err := r.shard.List(r.Context())
		if err != nil || !slices.Equal(got, want) {
			r.Errorf("listed %q, %v", got, err)
		}
	})
}
