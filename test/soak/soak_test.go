package soak_test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/tiercache/tiercache"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote"
)

var longForm = flag.Duration("for", time.Hour, "how long the long form lasts")

// watched are the metrics that must not grow.
var watched = []string{"go_memstats_next_gc_bytes", "go_goroutines", "process_open_fds"}

// A pinned file is read through a store, with no retries.
type pinned struct {
	remote.Store
	obj remote.Object
}

func (f pinned) ReadAt(p []byte, off int64) (int, error) {
	body, err := f.Get(context.Background(), f.obj, off, int64(len(p)))
	if err != nil {
		return 0, err
	}
	defer body.Close()
	return io.ReadFull(body, p)
}

func through(store remote.Store) way {
	return func(name string) (io.ReaderAt, func(), error) {
		obj, err := store.Stat(context.Background(), name)
		return pinned{store, obj}, func() {}, err
	}
}

func mounted(dir string) way {
	return func(name string) (io.ReaderAt, func(), error) {
		f, err := os.Open(filepath.Join(dir, name))
		return f, func() { _ = f.Close() }, err
	}
}

// rot flips a byte of a local file, and now and then cuts one short or removes it.
func rot(random *rand.Rand, dir string) {
	paths, _ := filepath.Glob(filepath.Join(dir, "blocks", "*.blk"))
	if len(paths) == 0 {
		return
	}
	f, err := os.OpenFile(paths[random.IntN(len(paths))], os.O_RDWR, 0)
	if err != nil {
		return // it has been evicted
	}
	defer f.Close()
	switch b, off := []byte{0}, random.Int64N(size); random.IntN(20) {
	case 0:
		_ = f.Truncate(off)
	case 1:
		_ = os.Remove(f.Name())
	default:
		_, _ = f.ReadAt(b, off)
		if b[0] != 0 { // else it may be a hole
			_, _ = f.WriteAt([]byte{^b[0]}, off)
		}
	}
}

// read visits files until ctx ends.
func (n *node) read(ctx context.Context, name string, open way, random *rand.Rand) {
	var total, newest int64
	for !n.t.Failed() && (total == 0 || ctx.Err() == nil) {
		before := n.lives.Load()
		bytes, version, err := visit(random, open)
		total, newest = total+bytes, max(newest, version)
		if errors.Is(err, errWrong) || (err != nil && before%2 == 1 && n.lives.Load() == before) {
			n.t.Errorf("%s: %v", name, err)
			return
		} else if err != nil {
			time.Sleep(10 * time.Millisecond)
		}
	}
	n.t.Logf("%s read %d MiB", name, total/mib)
	if kit.Long() && time.Since(time.Unix(newest, 0)) > time.Minute {
		n.t.Errorf("%s read no version of the last minute", name)
	}
}

// TestEveryFrontAtOnce runs a fleet of two. The first is killed again and again in the first third, and in
// the long form watched for leaks after that. Its peer comes and goes throughout.
func TestEveryFrontAtOnce(t *testing.T) {
	kit.NeedFUSE(t)
	length, life := 6*time.Second, time.Second
	if kit.Long() {
		length, life = *longForm, 10*time.Second
	}
	origin, bucket := httptest.NewServer(http.HandlerFunc(faultyOrigin)), kit.StartS3(t, false)
	defer origin.Close()
	f := &fleet{t: t, gossip: []string{kit.FreeAddress(t), kit.FreeAddress(t)}, commits: map[int]bool{}, origins: fmt.Sprintf(
		`{o: {url: %q, revalidate: 1s}, quiet: {url: %q, revalidate: never}, shards: {url: "s3://%s", endpoint: %q, writable: true}}`,
		origin.URL, silentOrigin(t), kit.Bucket, kit.Proxy(t, bucket.Endpoint, faultyBucket))}
	first, peer := f.node(0), f.node(1)

	var readers sync.WaitGroup
	ctx, stop := context.WithCancel(t.Context())
	finish := sync.OnceFunc(func() {
		stop()
		readers.Wait()
		for _, n := range []*node{first, peer} {
			n.end(syscall.SIGTERM)
			if use := kit.DiskUse(filepath.Join(n.dir, "blocks")); use > capacity {
				t.Errorf("%d bytes on disk", use)
			}
		}
	})
	defer finish()
	first.start()
	peer.start()
	kit.Eventually(t, "the hot file to be cached", func() bool { return statusOf(http.Get("http://"+first.web+"/data/quiet/hot")) == "200 OK" })
	seed := kit.Seed(t)
	for name, open := range first.ways() {
		for i := range uint64(3) {
			readers.Go(func() { first.read(ctx, name, open, rand.New(rand.NewPCG(seed, 10*uint64(name[0])+i))) })
		}
	}
	overPeer := peer.ways()["http"]
	readers.Go(func() { peer.read(ctx, "the peer's http", overPeer, rand.New(rand.NewPCG(seed, 2))) })
	readers.Go(func() { crowd(ctx, first.web, first.xroot) })
	readers.Go(func() { timeHits(ctx, t, first.web, &first.lives) })

	samples := disturb(first, peer, length, life, rand.New(rand.NewPCG(seed, 1)))
	const received = "tiercache_peer_received_bytes_total"
	kit.Eventually(t, "bytes from the peer, a commit and a snapshot", func() bool {
		f.mu.Lock()
		defer f.mu.Unlock()
		return t.Failed() || (len(f.commits) > 0 && f.snapshots > 0 && first.metrics(received)[received] > 0)
	})
	t.Logf("%d kills, and %d restarts of the peer, which sent %.0f MiB since the last kill", first.lives.Load()/2, peer.lives.Load()/2, first.metrics(received)[received]/mib)
	finish()
	f.checkShard(bucket)
	if kit.Long() {
		for _, name := range watched {
			kit.WantFlat(t, name, samples[name], 8)
		}
	}
}

// disturb damages files and ends daemons for that long. It returns samples of what must not grow.
func disturb(first, peer *node, length, life time.Duration, random *rand.Rand) map[string][]float64 {
	samples := map[string][]float64{}
	began := time.Now()
	for born, peerBorn := began, began; time.Since(began) < length && !first.t.Failed(); time.Sleep(100 * time.Millisecond) {
		rot(random, first.dir)
		rot(random, peer.dir)
		if time.Since(peerBorn) > 3*life {
			peer.end([]syscall.Signal{syscall.SIGKILL, syscall.SIGTERM}[peer.lives.Load()/2%2])
			peer.start()
			peerBorn = time.Now()
		}
		if time.Since(born) < life {
			continue
		} else if time.Since(began) > length/3 && first.lives.Load() > 1 {
			for name, value := range first.metrics(strings.Join(watched, "|")) {
				samples[name] = append(samples[name], value)
			}
			continue
		}
		first.end(syscall.SIGKILL)
		free := func() {}
		if first.lives.Load()%4 == 2 { // every other start
			free = kit.Fill(first.t, first.disk)
		}
		first.start()
		born = time.Now()
		time.Sleep(life / 2)
		free()
	}
	return samples
}

// checkShard has a new node read the last commit, and sees that retention has kept up.
func (f *fleet) checkShard(bucket *kit.S3) {
	t, cfg := f.t, policies.Default()
	cfg.Dirs, cfg.Origins["shards"] = []string{t.TempDir()}, bucket.Origin()
	c, err := tiercache.Open(cfg, tiercache.WithLogger(kit.Quiet))
	kit.Check(t, err)
	defer c.Close()
	shard, err := c.Shard("shards", "0")
	kit.Check(t, err)
	commits, err := shard.Commits(t.Context())
	kit.Check(t, err)
	last, err := shard.Snapshot(t.Context(), commits[len(commits)-1].Generation)
	kit.Check(t, err)
	kit.Check(t, errors.Join(checkSnapshot(t.Context(), last), last.Close()))
	if want := slices.Max(append(slices.Collect(maps.Keys(f.commits)), 0)); serialOf(last.Commit) < want {
		t.Errorf("the last commit is number %d, but %d was acknowledged", serialOf(last.Commit), want)
	}
	stored, _ := filepath.Glob(filepath.Join(bucket.Dir, "0/.tiercache/files/*"))
	t.Logf("%d commits acknowledged and %d snapshots checked; the bucket keeps %d commits and %d files", len(f.commits), f.snapshots, len(commits), len(stored))
	// The lease of a daemon that was killed keeps its commit for a minute. Files that were never committed wait for retention's next look.
	if len(commits) > 2000 || len(stored) > len(commits)*liveFiles+100 {
		t.Error("retention has not kept up")
	}
}
