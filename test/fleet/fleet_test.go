package fleet_test

import (
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tiercache/tiercache"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
)

func TestFiftyNodesDownloadAFileOnce(t *testing.T) {
	onFleet(t, func(f *fleet) {
		data := kit.Data(1, 16*mib+1234)
		f.origin.Put("model", data)
		f.add(50, func(cfg *policies.Config) { cfg.Tier1.Capacity = policies.Amount{} })
		size := int64(len(data))
		f.wantCost("the herd", size*105/100, func() { each(f.nodes, func(n *node) { n.want("model", data) }) })
		var kept, received int64
		for _, n := range f.nodes {
			kept, received = kept+n.Stats().Tier2.UsedBytes, received+n.Stats().Cluster.ReceivedBytes
		}
		if kept > size*11/10 || received < 48*size {
			f.tooCostly("the nodes keep %d bytes, and had %d from peers", kept, received)
		}
	})
}

func TestABlockThatIsReadAgainAndAgainIsKept(t *testing.T) {
	onFleet(t, func(f *fleet) {
		data := kit.Data(2, 64*mib)
		f.origin.Put("f", data)
		n := f.add(3, nil)
		var kept []bool
		for range 3 {
			f.cost(func() { n.want("f", data) })
			kept = append(kept, n.Stats().Tier2.UsedBytes >= int64(len(data)))
		}
		before := n.Stats().Cluster.Requests
		n.want("f", data)
		if asked := n.Stats().Cluster.Requests - before; !slices.Equal(kept, []bool{false, false, true}) || asked > 0 {
			f.tooCostly("after each read, all was kept: %v; the next made %d requests", kept, asked)
		}
	})
}

func TestNodesOfAnyBlockSizeShare(t *testing.T) {
	onFleet(t, func(f *fleet) {
		data := kit.Data(3, 20*mib+77)
		f.origin.Put("f", data)
		for _, size := range []policies.Size{32 << 10, 96 << 10, 8 * mib} {
			f.add(1, func(cfg *policies.Config) { cfg.BlockSize = size })
		}
		f.add(1, func(cfg *policies.Config) { cfg.Tier2.Capacity = policies.Amount{} })
		f.add(1, func(cfg *policies.Config) { cfg.Admission.Frozen = true })
		f.wantCost("five readers", 2*int64(len(data)), func() {
			for _, n := range f.nodes {
				n.want("f", data)
			}
		})
		file, err := f.nodes[4].shard.OpenFor(t.Context(), "f", tiercache.Random)
		kit.Check(t, err)
		defer file.Close()
		for _, off := range []int{1, 4*mib - 3, len(data) - 9} {
			got := make([]byte, 9)
			if _, err := file.ReadAt(got, int64(off)); err != nil || !slices.Equal(got, data[off:off+9]) {
				t.Errorf("at %d: %v", off, err)
			}
		}
	})
}

func TestAChangeOfMembersCostsTheOriginLittle(t *testing.T) {
	onFleet(t, func(f *fleet) {
		const files = 64
		for i := range files {
			f.origin.Put(fmt.Sprint(i), kit.Data(uint64(i), 300<<10))
		}
		readAll := func(n *node) func() {
			return func() {
				for i := range files {
					n.want(fmt.Sprint(i), kit.Data(uint64(i), 300<<10))
				}
			}
		}
		const little = files * 300 << 10 / 20
		f.cost(readAll(f.add(3, nil)))
		joiner := f.add(2, nil)
		f.wantCost("two nodes that joined", little, readAll(joiner))

		f.remove(false)
		again := f.add(1, func(cfg *policies.Config) { cfg.Dirs = joiner.Config().Dirs })
		f.wantCost("a restart", 0, readAll(f.nodes[0]))
		if s := again.Stats().Cluster; s.ReceivedBytes > 0 || s.SentBytes == 0 {
			f.tooCostly("after its restart a node received %d bytes, and sent %d", s.ReceivedBytes, s.SentBytes)
		}

		f.wantCost("three nodes that left", little, func() {
			for range 3 {
				f.remove(true)
			}
			readAll(f.nodes[1])()
		})
	})
}

// onS3Behind is onS3, with each request passed through fault.
func (f *fleet) onS3Behind(fault kit.Fault) {
	endpoint := kit.Proxy(f, f.onS3().Endpoint, fault)
	f.source.Endpoint = endpoint
}

// onS3 gives the fleet a writable bucket.
func (f *fleet) onS3() *kit.S3 {
	s3 := kit.StartS3(f, false)
	f.source = s3.Origin()
	f.source.Writable = true
	return s3
}

func write(t testing.TB, create func() (*tiercache.Writer, error), data []byte) {
	t.Helper()
	w, err := create()
	kit.Check(t, err)
	_, err = w.Write(data)
	kit.Check(t, errors.Join(err, w.Close()))
}

// holdShard has a primary write and read so many files, and a replica warm them. The primary then ends.
func (f *fleet) holdShard(files, size int) {
	ctx := f.Context()
	f.add(2, nil)
	primary, err := f.nodes[1].shard.Acquire(ctx)
	kit.Check(f, err)
	for i := range files {
		write(f, func() (*tiercache.Writer, error) { return primary.Create(ctx, fmt.Sprint(i)) }, kit.Data(uint64(i), size))
	}
	_, err = primary.Commit(ctx)
	kit.Check(f, err)
	for _, name := range primary.List() {
		file, err := primary.Open(ctx, name)
		kit.Check(f, err)
		_, err = file.ReadAt(make([]byte, size), 0)
		kit.Check(f, errors.Join(err, file.Close()))
	}
	_, err = primary.Commit(ctx)
	kit.Check(f, err)
	replica, err := f.nodes[0].shard.Follow(ctx)
	kit.Check(f, err)
	_, err = replica.Next(ctx)
	kit.Check(f, errors.Join(err, f.nodes[0].shard.WaitWarm(ctx)))
	f.remove(false)
}

func TestANewPrimaryWarmsFromTheReplica(t *testing.T) {
	onFleet(t, func(f *fleet) {
		const files, size = 8, 5 * mib
		f.onS3()
		f.holdShard(files, size)
		n := f.add(6, nil) // too many for the replica to be next in rank each time
		_, err := n.shard.Acquire(t.Context())
		kit.Check(t, errors.Join(err, n.shard.WaitWarm(t.Context())))
		var downloaded int64
		for _, n := range f.nodes[1:] {
			downloaded += n.Stats().Tier3.DownloadedBytes
		}
		if warm := n.Stats().Tier2.UsedBytes; warm < files*size || downloaded > 10_000 {
			f.tooCostly("%d bytes are warm, of which the origin sent %d", warm, downloaded)
		}
	})
}

func TestAWriteIsSeenThroughEveryNode(t *testing.T) {
	f := newFleet(t)
	s3 := f.onS3()
	f.source.Revalidate, f.source.ListTTL, f.source.MissingTTL = policies.Duration(time.Hour), policies.Duration(time.Hour), policies.Duration(time.Hour)
	s3.Put(t, "d/other", nil)
	f.add(3, nil)
	below := f.add(1, func(cfg *policies.Config) { // it has the same objects under other keys
		o := cfg.Origins["o"]
		o.URL += "/d"
		cfg.Origins["o"] = o
	})
	check := func(want []byte) {
		t.Helper()
		for _, n := range f.nodes {
			dir, prefix := "d", "d/"
			if n == below {
				dir, prefix = ".", ""
			}
			entries, _ := fs.ReadDir(n.shard.FS(), dir)
			if err := n.read(prefix+"f", want); (want == nil) != errors.Is(err, fs.ErrNotExist) || (want != nil && err != nil) || (len(entries) == 1) != (want == nil) {
				t.Fatalf("for %d bytes, a node lists %v, and gives %v", len(want), entries, err)
			}
		}
	}
	for round := range 6 {
		check(nil)
		data, shard := kit.Data(uint64(round), 5*mib), f.nodes[round%3].shard
		write(t, func() (*tiercache.Writer, error) { return shard.Create(t.Context(), "d/f") }, data)
		check(data)
		kit.Check(t, shard.Remove(t.Context(), "d/f"))
	}
}

func TestAnOwnerLearnsOfANewVersion(t *testing.T) {
	onFleet(t, func(f *fleet) {
		f.add(4, nil)
		for round := range 3 {
			data := kit.Data(uint64(round), 12*mib)
			f.origin.Put("f", data)
			f.wantCost("a new version", 13*mib, func() {
				for _, n := range f.nodes {
					n.want("f", data)
				}
			})
		}
	})
}

func TestOnlyTheSameStoreIsShared(t *testing.T) {
	onFleet(t, func(f *fleet) {
		tenants := map[string]*kit.Origin{"a": new(kit.Origin), "b": new(kit.Origin)}
		f.origin.SetFault(func(w http.ResponseWriter, r *http.Request, _ http.HandlerFunc) {
			tenants[r.Header.Get("Tenant")].ServeHTTP(w, r)
		})
		for name, origin := range tenants {
			data := []byte(strings.Repeat(name, 9*mib))
			origin.PutAs("f", data, `"alike"`)
			f.source.Headers = map[string]policies.Secret{"Tenant": policies.Secret(name)}
			f.add(2, nil)
			f.wantCost("two nodes of one tenant", 10*mib, func() { each(f.nodes[len(f.nodes)-2:], func(n *node) { n.want("f", data) }) })
		}
	})
}

func TestANodeGetsNothingThatItsOriginDenies(t *testing.T) {
	f := newFleet(t)
	var denying atomic.Bool
	f.onS3Behind(func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
		if denying.Load() && strings.Contains(r.URL.Path, "/files/") {
			w.WriteHeader(http.StatusForbidden)
		} else {
			serve(w, r)
		}
	})
	f.holdShard(1, mib)
	denying.Store(true)
	n := f.add(1, nil)
	snapshot, err := n.shard.Snapshot(t.Context(), tiercache.Newest) // it may read the commit, which names the file
	kit.Check(t, err)
	defer snapshot.Close()
	file, err := snapshot.Open(t.Context(), "0")
	kit.Check(t, err)
	defer file.Close()
	if _, err := file.ReadAt(make([]byte, 1), 0); !errors.Is(err, fs.ErrPermission) || n.Stats().Cluster.ReceivedBytes > 0 {
		t.Errorf("a read gave %v, after %d bytes from peers", err, n.Stats().Cluster.ReceivedBytes)
	}
}

func TestTheSecretKeepsStrangersOutAndCanBeChanged(t *testing.T) {
	onFleet(t, func(f *fleet) {
		const next = "the next secret, of no fewer than 32 bytes"
		f.add(3, nil)
		stranger := f.open(func(cfg *policies.Config) { cfg.Cluster.Secret = next })
		kit.Eventually(t, "the stranger to say why it is alone", func() bool { return stranger.Stats().Cluster.JoinError != "" })
		if s := stranger.Stats().Cluster; len(s.Members) != 1 {
			t.Errorf("a node with another secret has %+v", s)
		}
		stranger.close()
		round := 0
		for _, secrets := range [][]policies.Secret{{secret, next}, {next, secret}, {next}} {
			for _, n := range f.nodes {
				cfg := n.Config()
				cfg.Cluster.Secret, cfg.Cluster.OtherSecrets = secrets[0], secrets[1:]
				kit.Check(t, n.Reload(cfg))
				round++
				data := kit.Data(uint64(round), 9*mib)
				f.origin.Put("f", data)
				f.wantCost("a herd in the middle of a change", 10*mib, func() { each(f.nodes, func(n *node) { n.want("f", data) }) })
			}
		}
		if old := f.open(nil).Stats().Cluster; len(old.Members) != 1 {
			t.Errorf("the old secret still gets in: %+v", old)
		}
		f.add(1, func(cfg *policies.Config) { cfg.Cluster.Secret = next })
	})
}

func TestAPeersReadDoesNotChangeWhatRemoveMeans(t *testing.T) {
	f := newFleet(t)
	s3 := f.onS3()
	other := f.add(2, nil)
	n := f.nodes[0]
	for i := range 16 { // n owns some
		key := fmt.Sprint(i)
		s3.Put(t, key, []byte("one"))
		n.want(key, []byte("one"))
		kit.Check(t, s3.Store.Delete(t.Context(), key))
		s3.Put(t, key, []byte("second"))
		other.want(key, []byte("second"))
		if i%2 == 0 {
			n.want(key, []byte("second"))
		} else if err := n.shard.Remove(t.Context(), key); !errors.Is(err, tiercache.ErrChanged) {
			t.Errorf("removing a version that only a peer has read gave %v", err)
		}
		kit.Check(t, n.shard.Remove(t.Context(), key))
	}
}

func TestAnOwnersBadDownloadDoesNotOutliveAFailedMD5(t *testing.T) {
	f := newFleet(t)
	f.source.Verify = "md5"
	n := f.add(2, nil)
	for i := range 10 {
		key, data := fmt.Sprint(i), kit.Data(uint64(i), 100<<10)
		f.origin.Put(key, data)
		f.origin.Rot(key, 5)
		f.cost(func() {
			if err := n.read(key, data); !errors.Is(err, tiercache.ErrCorrupt) {
				t.Errorf("a rotten file gave %v", err)
			}
		})
		f.origin.Put(key, data)
		n.want(key, data)
	}
}

func TestAWarmNodeThatJoinsLastIsAsked(t *testing.T) {
	onFleet(t, func(f *fleet) {
		data, dirs := kit.Data(1, 64*mib), []string{t.TempDir()}
		f.origin.Put("f", data)
		warm := f.add(1, func(cfg *policies.Config) { cfg.Dirs = dirs })
		f.cost(func() { warm.want("f", data) })
		f.remove(false)
		kit.Check(t, os.Remove(filepath.Join(dirs[0], "tiercache-node"))) // as if it had never been in a fleet
		f.add(4, nil)
		f.add(1, func(cfg *policies.Config) { cfg.Dirs = dirs })
		f.wantCost("what it had", 1<<10, func() { f.nodes[0].want("f", data) })
	})
}

func TestACopyOfANodeTakesANewName(t *testing.T) {
	f, copied := newFleet(t), t.TempDir()
	name, err := os.ReadFile(filepath.Join(f.add(1, nil).Config().Dirs[0], "tiercache-node"))
	kit.Check(t, err)
	kit.WriteFile(t, filepath.Join(copied, "tiercache-node"), name)
	f.add(1, func(cfg *policies.Config) { cfg.Dirs = []string{copied} }) // waits for two members
	if saved, err := os.ReadFile(filepath.Join(copied, "tiercache-node")); err != nil || slices.Equal(saved, name) {
		t.Errorf("the copy is still called %s, %v", saved, err)
	}
}

func TestAnOwnerThatTheOriginKeepsWaitingIsPassedOver(t *testing.T) {
	f, data := newFleet(t), kit.Data(1, 64*mib)
	f.origin.Put("f", data)
	f.origin.OnGet(func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
		if r.Header.Get("Authorization") == "" {
			serve(w, r)
		} else {
			<-r.Context().Done()
		}
	})
	f.source.Timeout = policies.Duration(4 * time.Second)
	n := f.add(2, nil)
	f.source.BearerToken, f.source.Timeout = "stuck", policies.Duration(time.Hour)
	f.add(2, nil)
	n.want("f", data)
	if s := n.Stats().Cluster; s.Errors == 0 {
		t.Errorf("no owner was given up on: %+v", s)
	}
}
