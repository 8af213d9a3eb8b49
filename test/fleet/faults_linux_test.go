package fleet_test

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os/exec"
	"path/filepath"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	kit "github.com/tiercache/tiercache/internal/testkit"
)

// A daemon is a real process on a machine of its own, with readers.
type daemon struct {
	*machine
	config string
	cmd    *exec.Cmd
	// life is odd while its reads must succeed.
	life  atomic.Int64
	reads atomic.Int64
}

func (d *daemon) start() {
	d.cmd = d.command(tiercacheCommand, "serve", "--config", d.config)
	d.cmd.Stderr = d.Output()
	kit.Start(d, d.cmd)
	kit.Eventually(d, "a daemon to be ready", func() bool {
		_, err := d.get("/readyz", http.Header{})
		return err == nil
	})
	d.life.Add(1)
}

func (d *daemon) end(signal syscall.Signal) error {
	d.life.Add(1)
	kit.Check(d, d.cmd.Process.Signal(signal))
	return d.cmd.Wait()
}

// load reads ranges until ctx ends. A wrong byte fails the test, and so does an error unless the daemon has been ended.
func (d *daemon) load(ctx context.Context, files [][]byte, random *rand.Rand) {
	for ctx.Err() == nil {
		file := random.IntN(len(files))
		off := random.IntN(len(files[file]))
		end := min(off+1+random.IntN(1<<random.IntN(23)), len(files[file]))
		kit.Eventually(d, "a daemon to be back", func() bool { return d.life.Load()%2 == 1 || ctx.Err() != nil })
		life := d.life.Load()
		got, err := d.get(fmt.Sprint("/data/o/", file), http.Header{"Range": {fmt.Sprintf("bytes=%d-%d", off, end-1)}})
		if want := files[file][off:end]; !bytes.HasPrefix(want, got) || (err == nil && len(got) < len(want)) {
			d.Errorf("%s gave wrong bytes for file %d at %d", d.ip, file, off)
		} else if err != nil && life%2 == 1 && life == d.life.Load() && ctx.Err() == nil {
			d.Errorf("%s failed a read: %v", d.ip, err)
		}
		d.reads.Add(1)
	}
}

func TestProcessesAreKilledPausedPartitionedAndAdded(t *testing.T) {
	n, origin, seed := newNetwork(t), new(kit.Origin), kit.Seed(t)
	files := make([][]byte, 8) // more than the fleet holds, so that peers stay in use
	for i := range files {
		files[i] = kit.Data(uint64(i), 12*mib+i)
		origin.Put(fmt.Sprint(i), files[i])
	}
	url := n.serve(origin)
	ctx, stop := context.WithCancel(t.Context())
	var readers sync.WaitGroup
	var all []*daemon
	defer func() {
		stop()
		for _, d := range all {
			_ = d.cmd.Process.Signal(syscall.SIGCONT)
		}
		readers.Wait()
	}()
	add := func() *daemon {
		dir := t.TempDir()
		d := &daemon{machine: n.addMachine(), config: filepath.Join(dir, "config")}
		kit.WriteFile(t, d.config, fmt.Appendf(nil, `
dirs: [%q]
origins: {o: {url: %q}}
tier1: {capacity: 4MiB}
tier2: {capacity: 20MiB}
admission: {watermarks: {low: 3MiB, high: 2MiB, flood: 1MiB}}
server: {listen: ":8480", insecure: true}
cluster: {listen: "%[3]s:8484", gossip_listen: "%[3]s:8485", join: ["192.0.2.1:8485"], secret: %[4]q}
`, filepath.Join(dir, "cache"), url, d.ip, secret))
		d.start()
		all = append(all, d)
		random := rand.New(rand.NewPCG(seed, uint64(len(all))))
		readers.Go(func() { d.load(ctx, files, random) })
		return d
	}
	// settle waits until each group is a fleet by itself, and each of its members has served more reads.
	settle := func(groups ...[]*daemon) {
		t.Helper()
		for _, group := range groups {
			for _, d := range group {
				awaitMembers(len(group), http.Header{}, d.machine)
				enough := d.reads.Load() + 20
				kit.Eventually(t, "more reads", func() bool { return d.reads.Load() >= enough })
			}
		}
	}

	a, b, c := add(), add(), add()
	settle(all)
	_ = a.end(syscall.SIGKILL) // the one that the others have in join
	settle([]*daemon{b, c})
	a.start()
	settle(all)

	kit.Check(t, b.cmd.Process.Signal(syscall.SIGSTOP))
	settle([]*daemon{a, c})
	d := add()
	kit.Check(t, b.cmd.Process.Signal(syscall.SIGCONT))
	settle(all)

	mends := []func(){cut(a.machine, c.machine), cut(a.machine, d.machine), cut(b.machine, c.machine), cut(b.machine, d.machine)}
	settle([]*daemon{a, b}, []*daemon{c, d})
	for _, mend := range mends {
		mend()
	}
	settle(all)

	kit.Check(t, c.end(syscall.SIGTERM))
	settle([]*daemon{a, b, d})
	for _, d := range []*daemon{a, b, d} {
		if s, err := d.stats(http.Header{}); err != nil || s.Cluster.ReceivedBytes == 0 || s.Cluster.SentBytes == 0 {
			t.Errorf("%s has had nothing to do with its peers: %+v, %v", d.ip, s.Cluster, err)
		}
	}
}
