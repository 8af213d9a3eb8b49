package failover_test

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"log"
	"maps"
	"math/rand/v2"
	"os"
	"os/exec"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/tiercache/tiercache"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
)

var writeTo = flag.String("write-to", "", "run as a writer on this endpoint, with the cache in the working directory")

func TestMain(m *testing.M) {
	kit.Isolate()
	flag.Parse()
	if *writeTo != "" {
		log.Fatal(writeForever(*writeTo))
	}
	os.Exit(m.Run())
}

// A state is the metadata of a commit: every commit up to it, and the bytes of its files.
type state struct {
	Commits []string
	Files   map[string]string
}

func onS3(dir, endpoint string, writable bool) policies.Config {
	cfg, origin := config(dir), (&kit.S3{Endpoint: endpoint}).Origin()
	origin.Writable = writable
	cfg.Origins["o"] = origin
	return cfg
}

func recoverState(ctx context.Context, n node) (s state, err error) {
	c, err := n.Recover(ctx)
	if errors.Is(err, fs.ErrNotExist) {
		return state{Files: map[string]string{}}, nil
	} else if err != nil {
		return s, err
	}
	return s, json.Unmarshal(c.Metadata, &s)
}

// writeForever takes the shard over whenever it finds that it has lost it, and
// prints each commit that is acknowledged.
func writeForever(endpoint string) error {
	ctx := context.Background()
	n, err := open(onS3("cache", endpoint, true), nil)
	if err != nil {
		return err
	}
	go func() {
		for range time.Tick(20 * time.Millisecond) {
			_ = n.cache.RunLifecycle(ctx)
		}
	}()
	for {
		s, err := recoverState(ctx, n)
		if err != nil {
			return err
		}
		for err == nil {
			id, name := fmt.Sprintf("%08x", rand.Uint32()), fmt.Sprint("_", rand.IntN(5))
			if s.Files[name] != "" {
				delete(s.Files, name)
			} else {
				s.Files[name], err = id, n.Remove(ctx, name)
				if err == nil {
					err = n.write(ctx, name, id)
				}
			}
			if err == nil {
				s.Commits = append(s.Commits, id)
				metadata, _ := json.Marshal(s)
				_, err = n.Commit(ctx, slices.Collect(maps.Keys(s.Files)), tiercache.WithMetadata(metadata))
			}
			if err == nil {
				fmt.Println(id)
			} else if s.Files[name] == id {
				_ = n.Remove(ctx, name)
			}
		}
	}
}

type process struct {
	cmd     *exec.Cmd
	reading sync.WaitGroup
}

func (p *process) kill() {
	_ = p.cmd.Process.Kill()
	p.reading.Wait()
	_ = p.cmd.Wait()
}

func TestTwoProcessesHandAShardBackAndForth(t *testing.T) {
	rounds := 20
	if kit.Long() {
		rounds = 300
	}
	s3, random := kit.StartS3(t, false), rand.New(rand.NewPCG(kit.Seed(t), 0))
	self, err := os.Executable()
	kit.Check(t, err)
	var mu sync.Mutex
	var acknowledged []string
	soFar := func() []string {
		mu.Lock()
		defer mu.Unlock()
		return slices.Clone(acknowledged)
	}
	start := func(dir string) *process {
		p := &process{cmd: exec.Command(self, "-write-to", s3.Endpoint)}
		p.cmd.Dir, p.cmd.Stderr = dir, os.Stderr
		out, err := p.cmd.StdoutPipe()
		kit.Check(t, errors.Join(err, p.cmd.Start()))
		p.reading.Go(func() {
			for lines := bufio.NewScanner(out); lines.Scan(); {
				mu.Lock()
				acknowledged = append(acknowledged, lines.Text())
				mu.Unlock()
			}
		})
		return p
	}
	writers := [2]*process{start(t.TempDir()), start(t.TempDir())}
	defer func() { writers[0].kill(); writers[1].kill() }()

	for round := range rounds {
		// Every third round, both believe that the shard is theirs.
		for i, p := range writers {
			if i == round%2 || round%3 == 0 {
				kit.Check(t, p.cmd.Process.Signal(syscall.SIGCONT))
			}
		}
		want := len(soFar()) + 2
		kit.Eventually(t, "two more commits", func() bool { return len(soFar()) >= want })
		time.Sleep(time.Duration(random.IntN(30_000)) * time.Microsecond) // so that it is stopped anywhere
		if p := writers[round%2]; random.IntN(3) == 0 {
			p.kill()
			writers[round%2] = start(p.cmd.Dir)
		}
		for _, p := range writers {
			kit.Check(t, p.cmd.Process.Signal(syscall.SIGSTOP))
		}

		acknowledged := soFar()
		fresh := mustOpen(t, onS3(t.TempDir(), s3.Endpoint, false), nil)
		s, err := recoverState(t.Context(), fresh)
		kit.Check(t, err)
		if lost := slices.DeleteFunc(acknowledged, func(id string) bool { return slices.Contains(s.Commits, id) }); len(lost) > 0 {
			t.Fatalf("round %d: the commits %v are lost", round, lost)
		}
		for name, want := range s.Files {
			if got, err := fresh.read(name); got != want {
				t.Fatalf("round %d: %s has %q, and not %q (error: %v)", round, name, got, want, err)
			}
		}
		kit.Check(t, fresh.cache.Close())
	}
	t.Logf("%d commits", len(soFar()))
}
