package safety_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tiercache/tiercache"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/remote"
)

// A silent store answers nothing about files whose names begin with "slow", and counts the calls that wait.
type silent struct {
	kit.Zeros
	waiting, most atomic.Int64
}

func (s *silent) Stat(ctx context.Context, key string) (remote.Object, error) {
	if !strings.HasPrefix(key, "slow") {
		return s.Zeros.Stat(ctx, key)
	}
	if n := s.waiting.Add(1); n > s.most.Load() {
		s.most.Store(n)
	}
	defer s.waiting.Add(-1)
	<-ctx.Done()
	return remote.Object{}, ctx.Err()
}

func TestASilentOriginStarvesNobodyAndItsLookupsEnd(t *testing.T) {
	store := &silent{Zeros: kit.Zeros{Size: 100}}
	d := serve(t, "", "origins: {o: {revalidate: never, connections: 16, timeout: 1h}, sound: {}}", "max_requests: 64",
		tiercache.WithStore("o", store), tiercache.WithStore("sound", store.Zeros))
	d.want(http.StatusOK, http.MethodGet, d.http+"/data/o/hot")
	kit.Check(t, d.Cache.Sync(t.Context()))
	var clients []net.Conn
	for i := range 100 {
		clients = append(clients, d.begin(fmt.Sprint("/data/o/slow", i)))
	}
	kit.Eventually(t, "a request is turned away", func() bool { return d.Traffic.HTTP.Errors.Load() > 0 })
	for _, url := range []string{d.http + "/data/o/hot", d.s3 + "/o/hot", d.http + "/data/sound/cold"} {
		d.want(http.StatusOK, http.MethodGet, url)
	}
	for _, c := range clients {
		kit.Check(t, c.Close())
	}
	kit.Eventually(t, "the look-ups end", func() bool { return store.waiting.Load() == 0 })
	if most := store.most.Load(); most > 16 {
		t.Errorf("%d look-ups at once, with connections: 16", most)
	}
}

const stallEnv = "SAFETY_STALL"

// stall is a process of its own, so that its descriptors and memory are not the daemon's. Its clients ask
// for a file and read only the status. It prints how many were served, and then waits to be killed.
func stall(spec string) error {
	var address string
	var n, served int
	if _, err := fmt.Sscan(spec, &address, &n); err != nil {
		return err
	}
	var clients []net.Conn
	for range n {
		c, err := net.Dial("tcp", address)
		if err != nil {
			return err
		}
		_, _ = io.WriteString(c, "GET /data/o/f HTTP/1.1\r\nHost: localhost\r\n\r\n")
		clients = append(clients, c)
	}
	for _, c := range clients {
		status := make([]byte, len("HTTP/1.1 200"))
		if _, err := io.ReadFull(c, status); err != nil {
			return err
		} else if string(status) == "HTTP/1.1 200" {
			served++
		}
	}
	fmt.Println(served)
	time.Sleep(time.Hour)
	runtime.KeepAlive(clients)
	return nil
}

func TestMemoryFollowsTheFormula(t *testing.T) {
	counts := []int{200}
	if kit.Long() {
		counts = []int{1000, 10_000}
	}
	for _, n := range counts {
		t.Run(fmt.Sprint(n), func(t *testing.T) {
			const size = 32 * mib
			d := serve(t, "", `block_size: 8MiB, tier1: {capacity: 0}, admission: {buffer: 64MiB}, origins: {o: {revalidate: never}}`,
				"stall_timeout: 1h", tiercache.WithStore("o", kit.Zeros{Size: size}))
			d.want(http.StatusOK, http.MethodGet, d.http+"/data/o/f")
			kit.Check(t, d.Cache.Sync(t.Context()))
			before := liveMemory()
			clients := exec.Command(os.Args[0])
			clients.Env = append(os.Environ(), fmt.Sprintf("%s=%s %d", stallEnv, strings.TrimPrefix(d.http, "http://"), n))
			out, err := clients.StdoutPipe()
			kit.Check(t, err)
			kit.Start(t, clients)
			var served int64
			_, err = fmt.Fscan(out, &served)
			kit.Check(t, err)
			// The last term is for reads that wait for the disk, as some do on a busy machine.
			grown, allowed := liveMemory()-before, served*256*kib+int64(n)*32*kib+20*mib
			t.Logf("%d connections, %d of them served: %d MiB, of %d by the formula", n, served, grown/mib, allowed/mib)
			if grown > allowed || served < int64(min(n, 800)) {
				t.Error("that is too much memory, or too few were served")
			}
		})
	}
}

func TestAHugeFileCostsWhatIsCachedOfIt(t *testing.T) {
	const files = 50
	for _, size := range []int64{100 << 30, 8 << 40} {
		c, s := open(t, t.TempDir(), "origins: {o: {}}", tiercache.WithStore("o", kit.Zeros{Size: size}))
		var before int64
		for i := range files + 1 {
			_, err := read(t, s, fmt.Sprint(i), size-8, 8)
			kit.Check(t, errors.Join(err, c.Sync(t.Context())))
			if i == 0 {
				before = liveMemory()
			}
		}
		if each := (liveMemory() - before) / files; each > 32*kib {
			t.Errorf("a file of %d GiB with one cached block takes %d KiB", size>>30, each/kib)
		}
	}
}

func TestViewsBeyondTier1AreSharedCopiesThatCount(t *testing.T) {
	const size = 16 * mib
	dir := t.TempDir()
	c, s := open(t, dir, "{tier1: {capacity: 1MiB}, admission: {buffer: 24MiB}, origins: {o: {}}}", tiercache.WithStore("o", kit.Zeros{Size: 2 * size}))
	f, err := s.Open(t.Context(), "f")
	kit.Check(t, err)
	defer f.Close()
	first, err := f.View(t.Context(), 0, size)
	kit.Check(t, err)
	second, err := f.View(t.Context(), 0, size)
	kit.Check(t, errors.Join(err, c.Sync(t.Context())))
	if &first.Bytes()[0] != &second.Bytes()[0] {
		t.Error("two views of one range are two copies")
	}
	if active := c.Stats().Tier1.ActiveBytes; active != size {
		t.Errorf("%d bytes count as held", active)
	}
	local, _ := filepath.Glob(dir + "/blocks/*")
	for _, path := range local {
		kit.Check(t, os.WriteFile(path, []byte("rot"), 0o600))
	}
	first.Release()
	if len(local) == 0 || !bytes.Equal(second.Bytes(), make([]byte, size)) {
		t.Errorf("the view shows the damage to %v", local)
	}
	_, err = f.View(t.Context(), size, size)
	wantError(t, err, "backing: mapped")
	second.Release()
	other, err := f.View(t.Context(), size, size)
	kit.Check(t, err)
	other.Release()
}
