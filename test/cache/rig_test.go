// Package cache_test drives one whole cache from outside: reads, writes, restarts,
// crashes, the model, the soak and the benchmarks.
package cache_test

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"

	"go.uber.org/goleak"

	"github.com/tiercache/tiercache"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/internal/vfs"
	"github.com/tiercache/tiercache/policies"
)

const (
	kib   = 1 << 10
	mib   = 1 << 20
	block = 256 * kib
)

// backing is that of tier1 in this run. The suite passes on both.
var backing = cmp.Or(os.Getenv("TIERCACHE_BACKING"), "copy")

func TestMain(m *testing.M) {
	kit.Isolate()
	if spec := os.Getenv(victimEnv); spec != "" {
		victim(spec)
	}
	goleak.VerifyTestMain(m)
}

// A rig is a cache on real files, in front of an HTTP origin called "o", on a
// fake clock: time.Sleep advances it at once.
type rig struct {
	*testing.T
	origin  *kit.Origin
	disk    *disk
	logs    *logs
	cfg     policies.Config
	opts    []tiercache.Option
	cache   *tiercache.Cache
	shard   *tiercache.Shard
	shardOf [2]string // the origin and the prefix of shard
	files   map[string][]byte
	// damaged is set by a test that leaves damage on the disk.
	damaged bool
}

// run runs test on a cache configured by yaml, and then checks its consistency.
func run(t *testing.T, yaml string, test func(*rig), opts ...tiercache.Option) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		r := &rig{T: t, origin: new(kit.Origin), disk: newDisk(), logs: new(logs), files: map[string][]byte{}}
		r.cfg = r.parse(yaml, t.TempDir())
		r.opts = append([]tiercache.Option{
			tiercache.WithStore("o", r.origin.Pipe(t)), withFS(&r.disk.FS),
			tiercache.WithLogger(slog.New(slog.NewTextHandler(r.logs, nil))),
		}, opts...)
		r.start()
		t.Cleanup(r.stop)
		test(r)
	})
}

func (r *rig) parse(yaml, dir string) policies.Config {
	r.Helper()
	cfg, err := policies.Parse([]byte(yaml))
	r.check(err)
	cfg.Dirs = []string{dir}
	if !strings.Contains(yaml, "backing") {
		cfg.Tier1.Backing = backing
	}
	return cfg
}

func (r *rig) start() {
	r.Helper()
	var err error
	r.cache, err = tiercache.Open(r.cfg, r.opts...)
	r.check(err)
	r.shard, err = r.cache.Shard(cmp.Or(r.shardOf[0], "o"), r.shardOf[1])
	r.check(err)
}

func (r *rig) stop() {
	r.Helper()
	if _, err := r.cache.Shard("o", ""); errors.Is(err, fs.ErrClosed) {
		return
	}
	if stats := r.stats(); !r.Failed() {
		if err := checkBooks(r.cache); err != nil {
			r.Errorf("the cache is inconsistent:\n%v", err)
		}
		if use := r.diskUse(); use > max(stats.Tier2.CapacityBytes, 4*kib) {
			r.Errorf("%d bytes on disk, over the capacity of %d", use, stats.Tier2.CapacityBytes)
		}
	}
	r.check(r.cache.Close())
	if !r.Failed() && !r.damaged {
		report, err := tiercache.Verify(context.Background(), r.cfg, false, r.opts...)
		if err != nil || report.Problems != nil || report.Leftovers != nil {
			r.Errorf("verify reports %+v, %v", report, err)
		}
	}
}

func (r *rig) restart() {
	r.Helper()
	r.stop()
	r.start()
}

func (r *rig) check(err error) {
	r.Helper()
	kit.Check(r, err)
}

// put gives the origin a file of seeded bytes.
func (r *rig) put(name string, size int) []byte {
	data := kit.Data(uint64(len(r.files)+size)+uint64(len(r.files[name])), size)
	r.files[name] = data
	r.origin.Put(name, data)
	return data
}

func (r *rig) open(name string) *tiercache.File {
	r.Helper()
	f, err := r.shard.Open(r.Context(), name)
	r.check(err)
	r.Cleanup(func() { _ = f.Close() })
	return f
}

// read checks one read of f against the origin. It may be called from any goroutine.
func (r *rig) read(f *tiercache.File, off, n int) {
	r.Helper()
	p := make([]byte, n)
	if _, err := f.ReadAt(p, int64(off)); err != nil {
		r.Errorf("%d bytes at %d: %v", n, off, err)
	} else if !bytes.Equal(p, r.files[f.Name()][off:off+n]) {
		r.Errorf("%d bytes at %d of %s are wrong", n, off, f.Name())
	}
}

// readFile opens name, checks all of it with one read, and waits for it to be stored.
func (r *rig) readFile(name string) {
	r.Helper()
	f := r.open(name)
	r.read(f, 0, len(r.files[name]))
	r.check(f.Close())
	r.settle()
}

// stream reads f from start to end, step bytes at a time.
func (r *rig) stream(f *tiercache.File, step int) {
	r.Helper()
	for off, size := 0, int(f.Size()); off < size; off += step {
		r.read(f, off, min(step, size-off))
	}
}

func (r *rig) readError(f *tiercache.File, off, n int) error {
	_, err := f.ReadAt(make([]byte, n), int64(off))
	return err
}

// settle waits for all background work that does not wait for the clock.
func (r *rig) settle() {
	r.Helper()
	r.check(settle(context.Background(), r.cache))
	synctest.Wait()
}

func (r *rig) stats() tiercache.Stats {
	r.Helper()
	r.settle()
	return r.cache.Stats()
}

// fetched returns how many bytes the origin sent because of work.
func (r *rig) fetched(work func()) int {
	r.Helper()
	r.settle()
	before := r.origin.Sent.Load()
	work()
	r.settle()
	return int(r.origin.Sent.Load() - before)
}

func (r *rig) dataDir() string { return filepath.Join(r.cfg.Dirs[0], "blocks") }
func (r *rig) diskUse() int64  { return kit.DiskUse(r.dataDir()) }

func (r *rig) dataFiles() []string {
	r.Helper()
	r.settle()
	paths, err := filepath.Glob(filepath.Join(r.dataDir(), "*.blk"))
	r.check(err)
	return paths
}

func equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func atMost[T cmp.Ordered](t testing.TB, what string, got, limit T) {
	t.Helper()
	if got > limit {
		t.Errorf("%s: got %v, want at most %v", what, got, limit)
	}
}

func atLeast[T cmp.Ordered](t testing.TB, what string, got, limit T) {
	t.Helper()
	if got < limit {
		t.Errorf("%s: got %v, want at least %v", what, got, limit)
	}
}

func wantError(t testing.TB, err, kind error, words ...string) {
	t.Helper()
	if err == nil || (kind != nil && !errors.Is(err, kind)) {
		t.Errorf("got error %v, want %v", err, kind)
		return
	}
	for _, word := range words {
		if !strings.Contains(err.Error(), word) {
			t.Errorf("the error %q does not say %q", err, word)
		}
	}
}

// together runs work n times at once, and waits for all.
func together(n int, work func(i int)) {
	var wg sync.WaitGroup
	for i := range n {
		wg.Go(func() { work(i) })
	}
	wg.Wait()
}

// disk is the real disk, with faults and a usage of the test's choosing.
type disk struct {
	vfs.FS
	mu    sync.Mutex
	fault func(vfs.Op, string) error
	usage vfs.Usage
	byDir map[string]vfs.Usage // in place of usage
	dir   string               // if set, its real use is added to usage
}

func newDisk() *disk {
	d := &disk{usage: vfs.Usage{Free: 1 << 40}}
	d.Fault = func(op vfs.Op, name string) error {
		d.mu.Lock()
		fault := d.fault
		d.mu.Unlock()
		if fault == nil {
			return nil
		}
		return fault(op, name)
	}
	d.Probe = func(dir string) (vfs.Usage, error) {
		d.mu.Lock()
		defer d.mu.Unlock()
		u := cmp.Or(d.byDir[dir], d.usage)
		if d.dir != "" {
			own := kit.DiskUse(d.dir)
			u.Used, u.Free = u.Used+own, u.Free-own
		}
		return u, nil
	}
	return d
}

// withoutFaults keeps the lock around them out of a benchmark.
func (d *disk) withoutFaults() *vfs.FS { return &vfs.FS{Probe: d.Probe} }

// on runs fault before every later op; nil ends that.
func (d *disk) on(op vfs.Op, fault func() error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.fault = func(got vfs.Op, _ string) error {
		if got == vfs.OpPeek && op == vfs.OpRead && fault != nil {
			return syscall.EAGAIN
		}
		if got != op || fault == nil {
			return nil
		}
		return fault()
	}
}

type logs struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *logs) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *logs) count(s string) int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return strings.Count(l.text.String(), s)
}
