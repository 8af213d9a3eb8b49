package soak_test

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/remote/httpstore"
	"github.com/tiercache/tiercache/remote/s3store"
	"github.com/tiercache/tiercache/remote/xrootstore"
)

var longForm = flag.Duration("for", time.Hour, "how long the long form lasts")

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

// start returns once the daemon serves. Its result ends it with a signal, and waits.
func start(t *testing.T, s spec) (end func(syscall.Signal)) {
	encoded, _ := json.Marshal(s)
	cmd := exec.Command(os.Args[0])
	cmd.Env, cmd.Stderr = append(os.Environ(), daemonEnv+"="+string(encoded), "GORACE=halt_on_error=1 "+os.Getenv("GORACE")), t.Output()
	out, err := cmd.StdoutPipe()
	kit.Check(t, errors.Join(err, cmd.Start()))
	said := bufio.NewReader(out)
	if line, _ := said.ReadString('\n'); line != "ready\n" {
		t.Fatalf("the daemon said %q, and ended with %v", line, cmd.Wait())
	}
	return func(signal syscall.Signal) {
		_ = cmd.Process.Signal(signal)
		complaint, _ := io.ReadAll(said)
		err := cmd.Wait()
		status, _ := cmd.ProcessState.Sys().(syscall.WaitStatus)
		if len(complaint) > 0 || (err != nil && (signal != syscall.SIGKILL || status.Signal() != signal)) {
			t.Errorf("the daemon ended with %v: %s", err, complaint)
		}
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

func gauges(t *testing.T, address string) map[string]float64 {
	resp, err := http.Get("http://" + address + "/metrics")
	kit.Check(t, err)
	defer resp.Body.Close()
	text, _ := io.ReadAll(resp.Body)
	all := map[string]float64{}
	for _, m := range regexp.MustCompile(`(?m)^(go_memstats_next_gc_bytes|go_goroutines|process_open_fds) (.*)$`).FindAllSubmatch(text, -1) {
		all[string(m[1])], _ = strconv.ParseFloat(string(m[2]), 64)
	}
	return all
}

// TestEveryFrontAtOnce kills the daemon in its first third, and in the long form watches the rest for leaks.
func TestEveryFrontAtOnce(t *testing.T) {
	kit.Program(t, "fusermount3", "apt-get install fuse3")
	if device, err := os.OpenFile("/dev/fuse", os.O_RDWR, 0); err != nil || device.Close() != nil {
		kit.Lack(t, "FUSE cannot be used")
	}
	length, life := 6*time.Second, time.Second
	if kit.Long() {
		length, life = *longForm, 10*time.Second
	}
	origin := httptest.NewServer(http.HandlerFunc(faultyOrigin))
	defer origin.Close()
	quiet, disk := silentOrigin(t), kit.SmallDisk(t, 4*capacity)
	dir, web, s3, xroot := filepath.Join(disk, "cache"), kit.FreeAddress(t), kit.FreeAddress(t), kit.FreeAddress(t)
	s := spec{Mount: t.TempDir(), Seed: kit.Seed(t), YAML: fmt.Sprintf(`{dirs: %q, 
		origins: {o: {url: %q, revalidate: 1s}, quiet: {url: %q, revalidate: never}}, rules: [{match: quiet/hot, pin: true}],
		tier1: {capacity: 8MiB}, tier2: {capacity: %d}, admission: {watermarks: {low: 100%%, high: 100%%, flood: 100%%}},
		server: {listen: %q, s3: {listen: %q}, xroot: {listen: %q}}}`, dir, origin.URL, quiet, capacity, web, s3, xroot)}
	overHTTP, httpErr := httpstore.New("http://"+web+"/data/o", httpstore.Options{})
	overS3, s3Err := s3store.New(t.Context(), s3store.Options{Bucket: "o", Endpoint: "http://" + s3})
	overXroot, xrootErr := xrootstore.New("root://"+xroot+"//o", xrootstore.Options{})
	kit.Check(t, errors.Join(httpErr, s3Err, xrootErr))

	// lives is odd while a daemon is up. A read may fail only if its daemon has gone.
	var lives atomic.Int64
	var readers sync.WaitGroup
	seed := s.Seed
	ctx, stop := context.WithCancel(t.Context())
	end := start(t, s)
	lives.Add(1)
	defer func() {
		stop()
		readers.Wait()
		end(syscall.SIGTERM)
		if use := kit.DiskUse(filepath.Join(dir, "blocks")); use > capacity {
			t.Errorf("%d bytes on disk", use)
		}
	}()
	for name, open := range map[string]way{"http": through(overHTTP), "s3": through(overS3), "xroot": through(overXroot), "mount": mounted(s.Mount)} {
		for i := range uint64(3) {
			readers.Go(func() {
				var total, newest int64
				for random := rand.New(rand.NewPCG(seed, 10*uint64(name[0])+i)); !t.Failed() && (total == 0 || ctx.Err() == nil); {
					before := lives.Load()
					n, version, err := visit(random, open)
					newest = max(newest, version)
					total += n
					if errors.Is(err, errWrong) || (err != nil && before%2 == 1 && lives.Load() == before) {
						t.Errorf("%s: %v", name, err)
						return
					} else if err != nil {
						time.Sleep(10 * time.Millisecond)
					}
				}
				t.Logf("%s read %d MiB", name, total/mib)
				if kit.Long() && time.Since(time.Unix(newest, 0)) > time.Minute {
					t.Errorf("%s read no version of the last minute", name)
				}
			})
		}
	}

	readers.Go(func() { crowd(ctx, web, xroot) })
	readers.Go(func() { timeHits(ctx, t, web, &lives) })

	random, samples := rand.New(rand.NewPCG(s.Seed, 1)), map[string][]float64{}
	for began, born := time.Now(), time.Now(); time.Since(began) < length && !t.Failed(); time.Sleep(100 * time.Millisecond) {
		rot(random, dir)
		if time.Since(born) < life {
			continue
		} else if time.Since(began) > length/3 && lives.Load() > 1 {
			for name, value := range gauges(t, web) {
				samples[name] = append(samples[name], value)
			}
			continue
		}
		lives.Add(1)
		end(syscall.SIGKILL)
		s.Seed++
		free := func() {}
		if lives.Load()%4 == 2 { // every other start
			free = kit.Fill(t, disk)
		}
		end, born = start(t, s), time.Now()
		lives.Add(1)
		time.Sleep(life / 2)
		free()
	}
	t.Logf("%d kills", lives.Load()/2)
	for name, values := range samples {
		median := func(part []float64) float64 { return slices.Sorted(slices.Values(part))[len(part)/2] }
		if n := len(values) / 5; kit.Long() {
			early, late := median(values[n:2*n]), median(values[4*n:])
			t.Logf("%s: %.0f in the second fifth, %.0f in the last", name, early, late)
			if late > 1.25*early+8 {
				t.Errorf("%s grows", name)
			}
		}
	}
}
