package cache_test

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"log"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/tiercache/tiercache"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
)

// victimEnv turns the test binary into a process to be killed.
const victimEnv = "TIERCACHE_TEST_VICTIM"

type victimSpec struct {
	Dir, Endpoint string
	Round         int
	// Idle makes it read the shared file, and then only wait.
	Idle bool
}

const crashCapacity = 12 * mib

func (v victimSpec) open() (*tiercache.Cache, *tiercache.Shard, error) {
	cfg := policies.Default()
	cfg.Dirs, cfg.Tier1.Backing = []string{v.Dir}, backing
	origin := writable((&kit.S3{Endpoint: v.Endpoint}).Origin())
	origin.StaleIfError = policies.Never
	cfg.Origins["o"] = origin
	cfg.Tier2.Capacity.Bytes = crashCapacity
	c, err := tiercache.Open(cfg, withFS(&newDisk().FS), tiercache.WithLogger(kit.Quiet))
	if err != nil {
		return nil, nil, err
	}
	s, err := c.Shard("o", "")
	return c, s, err
}

// content follows from a file's number. Some files have several parts.
func content(n int) []byte { return kit.Data(uint64(n), []int{100, 300 * kib, 9 * mib, 40 * kib}[n%4]) }

// victim downloads, evicts, uploads and commits until it is killed. It prints
// each write and commit that is acknowledged.
func victim(spec string) {
	var v victimSpec
	check(json.Unmarshal([]byte(spec), &v))
	ctx := context.Background()
	_, shard, err := v.open()
	check(err)
	f, err := shard.Open(ctx, "shared")
	check(err)
	if v.Idle {
		_, err = f.ReadAt(make([]byte, 4*mib), 0)
		check(err)
		time.Sleep(2 * time.Second) // the promise under test
		fmt.Println("idle 0")
		time.Sleep(time.Hour)
	}
	go func() {
		want, p := kit.Data(0, int(f.Size())), make([]byte, 300*kib)
		for {
			off := rand.IntN(len(want) - len(p))
			if _, err := f.ReadAt(p, int64(off)); err != nil || !bytes.Equal(p, want[off:][:len(p)]) {
				log.Fatalf("wrong bytes at %d: %v", off, err)
			}
		}
	}()
	if _, err := shard.Recover(ctx); !errors.Is(err, fs.ErrNotExist) {
		check(err)
	}
	fmt.Println("started 0")
	for n := v.Round * 1001; ; n++ {
		w, err := shard.Create(ctx, fmt.Sprint(n))
		check(err)
		_, err = w.Write(content(n))
		check(errors.Join(err, w.Close()))
		fmt.Println("wrote", n)
		commit, err := shard.Commit(ctx, []string{fmt.Sprint(n)})
		for errors.Is(err, tiercache.ErrCommitConflict) { // with the last request of the process before
			_, err = shard.Recover(ctx)
			check(err)
			commit, err = shard.Commit(ctx, []string{fmt.Sprint(n)})
		}
		check(err)
		fmt.Println("committed", commit.Generation)
	}
}

// kill starts a victim, kills it so long after it first says cue, and returns its lines.
func (v victimSpec) kill(t *testing.T, cue string, after time.Duration) map[string][]int {
	spec, err := json.Marshal(v)
	kit.Check(t, err)
	cmd := exec.Command(os.Args[0])
	cmd.Env, cmd.Stderr = append(os.Environ(), victimEnv+"="+string(spec)), os.Stderr
	out, err := cmd.StdoutPipe()
	kit.Check(t, errors.Join(err, cmd.Start()))
	said := map[string][]int{}
	for lines := bufio.NewScanner(out); lines.Scan(); {
		var word string
		var n int
		_, _ = fmt.Sscan(lines.Text(), &word, &n)
		if word == cue && said[cue] == nil {
			time.AfterFunc(after, func() { _ = cmd.Process.Kill() })
		}
		said[word] = append(said[word], n)
	}
	_ = cmd.Wait()
	if cmd.ProcessState.Exited() {
		t.Fatalf("the victim of round %d ended by itself", v.Round)
	}
	return said
}

func TestKilledCacheServesWithTheOriginDown(t *testing.T) {
	s3, data := kit.StartS3(t, false), kit.Data(0, 8*mib)
	s3.Put(t, "shared", data)
	v := victimSpec{Dir: kit.SmallDisk(t, 64*mib), Endpoint: s3.Endpoint, Idle: true} // other tests cannot slow this disk
	v.kill(t, "idle", 0)
	s3.Stop()
	c, shard, err := v.open()
	kit.Check(t, err)
	defer c.Close()
	f, err := shard.Open(t.Context(), "shared")
	kit.Check(t, err)
	p := make([]byte, 4*mib)
	_, err = f.ReadAt(p, 0)
	equal(t, "what was cached is served", err == nil && bytes.Equal(p, data[:4*mib]), true)
	_, err = f.ReadAt(p, 4*mib)
	wantNoEnd(t, err)
}

func TestKillsLoseNothingAcknowledged(t *testing.T) {
	rounds := 8
	if kit.Long() {
		rounds = 200
	}
	s3, shared := kit.StartS3(t, false), kit.Data(0, 20*mib)
	s3.Put(t, "shared", shared)
	v, random := victimSpec{Dir: t.TempDir(), Endpoint: s3.Endpoint}, rand.New(rand.NewPCG(kit.Seed(t), 0))
	var writes, commits int
	for v.Round = range rounds {
		said := v.kill(t, []string{"started", "wrote"}[v.Round%2], time.Duration(random.IntN(900))*time.Millisecond)
		writes, commits = writes+len(said["wrote"]), commits+len(said["committed"])
		c, shard, err := v.open()
		kit.Check(t, err)
		for _, n := range said["wrote"] {
			wantFile(t, shard.FS(), fmt.Sprint(n), content(n))
			wantFile(t, os.DirFS(s3.Dir), fmt.Sprint(n), content(n))
		}
		wantFile(t, shard.FS(), "shared", shared)
		if said["committed"] != nil {
			commit, err := shard.Recover(t.Context())
			kit.Check(t, err)
			atLeast(t, "the generation", commit.Generation, int64(slices.Max(said["committed"])))
			shard.CancelWarm()
		}
		kit.Check(t, c.Sync(t.Context()))
		kit.Eventually(t, "the multipart uploads to be aborted", func() bool { return s3.Uploads() == 0 || c.RunLifecycle(t.Context()) != nil })
		equal(t, "staging files", staged(c), 0)
		kit.Check(t, c.Close())
		atMost(t, "disk use", kit.DiskUse(filepath.Join(v.Dir, "blocks")), crashCapacity)
		report, err := tiercache.Verify(t.Context(), c.Config(), false)
		if err != nil || report.Problems != nil {
			t.Fatalf("round %d: verify reports %+v, %v", v.Round, report, err)
		}
	}
	t.Logf("%d kills, %d acknowledged writes, %d acknowledged commits", rounds, writes, commits)
	atLeast(t, "acknowledged writes", writes, 1)
}
