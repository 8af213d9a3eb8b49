package main

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/internal/tool/replay"
	"github.com/tiercache/tiercache/internal/tool/replay/source"
)

func TestThreeNodesBehindHAProxy(t *testing.T) {
	const files, size, inFlight = 192, 256 << 10, 16 // half as much again as a node's capacity
	kit.Program(t, "haproxy", "apt-get install haproxy")
	src := new(source.Source)
	origin := httptest.NewServer(src)
	defer origin.Close()
	dir, front, nodes := t.TempDir(), kit.FreeAddress(t), []string{kit.FreeAddress(t), kit.FreeAddress(t), kit.FreeAddress(t)}
	script := exec.Command(filepath.Join(kit.Root(), "deploy/cluster/local.sh"), "src="+origin.URL, dir)
	script.Env = append(os.Environ(), "LISTEN="+front, "NODE1="+nodes[0], "NODE2="+nodes[1], "NODE3="+nodes[2], "CAPACITY=32MiB", "GOSSIP="+kit.FreeAddress(t))
	s3 := kit.FreeAddress(t)
	script.Env = append(script.Env, "S3_LISTEN="+s3, "S3_NODE1="+kit.FreeAddress(t), "S3_NODE2="+kit.FreeAddress(t), "S3_NODE3="+kit.FreeAddress(t))
	script.Stderr = t.Output()
	kit.Check(t, script.Start())
	defer func() { kit.Check(t, errors.Join(script.Process.Signal(syscall.SIGTERM), script.Wait())) }()
	kit.Eventually(t, "HAProxy to listen", func() bool { return kit.Listening(front) })
	signal := func(node int, sig syscall.Signal) {
		text, _ := os.ReadFile(filepath.Join(dir, fmt.Sprintf("NODE%d.pid", node+1)))
		if pid, err := strconv.Atoi(strings.TrimSpace(string(text))); err != nil || syscall.Kill(pid, sig) != nil {
			t.Errorf("cannot signal node %d", node)
		}
	}
	// takers returns the nodes that answer three requests in a row.
	takers := func(prefix string) (names []string) {
		for range nodes {
			resp, err := http.Head(prefix + source.Key("file0", size))
			kit.Check(t, err)
			kit.Check(t, resp.Body.Close())
			if resp.StatusCode == http.StatusOK {
				names = append(names, resp.Header.Get("X-Tiercache-Node"))
			}
		}
		return slices.Sorted(slices.Values(names))
	}
	for _, node := range nodes {
		kit.Eventually(t, "the nodes to find each other", func() bool {
			out, _ := exec.Command("tiercache", "stats", "--addr", node).Output()
			return strings.Count(string(out), ": active") == len(nodes)
		})
	}
	target, err := replay.NewTarget("http://"+front+"/data/src", "")
	kit.Check(t, err)
	// pass reads every file once, and calls midway halfway through.
	pass := func(midway func()) (report *replay.Report, fetched int64) {
		plan := replay.Schedule{Profiles: []byte(replay.DefaultProfiles), Speed: 1, Lease: time.Minute, Patience: time.Minute}
		for i := range files {
			plan.Opens = append(plan.Opens, replay.Open{Name: fmt.Sprint("file", i), Size: size})
		}
		c, err := replay.NewCoordinator(plan)
		kit.Check(t, err)
		before := src.Stats().Bytes
		report = c.Run(t.Context(), hooked{target, source.Key(plan.Opens[files/2].Name, size), midway}, inFlight, func(string) {})
		return report, (src.Stats().Bytes - before) / size
	}

	pass(func() {})
	report, fetched := pass(func() {})
	if report.Err() != nil || fetched > files/10 {
		t.Errorf("%d of %d files were fetched again; %v", fetched, files, report.Err())
	}
	for _, prefix := range []string{"http://" + front + "/data/src/", "http://" + s3 + "/src/"} {
		if got := takers(prefix); !slices.Equal(got, []string{"node1", "node2", "node3"}) {
			t.Errorf("%s is served by %v", prefix, got)
		}
	}
	report, _ = pass(func() { signal(1, syscall.SIGKILL) })
	if report.WrongBytes > 0 || report.Failed > inFlight {
		t.Errorf("killing a node gave %v: %v", report.Err(), report.Errors)
	}
	report, _ = pass(func() {})
	kit.Check(t, report.Err())

	report, _ = pass(func() {
		signal(2, syscall.SIGTERM)
		kit.Eventually(t, "the node to drain", func() bool {
			resp, err := http.Get("http://" + nodes[2] + "/readyz")
			return err != nil || (resp.Body.Close() == nil && resp.StatusCode == http.StatusServiceUnavailable) // it may be over already
		})
	})
	kit.Check(t, report.Err())
}

// hooked calls hook when one key is opened.
type hooked struct {
	replay.Target
	key  string
	hook func()
}

func (h hooked) Open(ctx context.Context, key string) (replay.File, error) {
	if key == h.key {
		h.hook()
	}
	return h.Target.Open(ctx, key)
}

func TestCurlAndXRootD(t *testing.T) {
	kit.Program(t, "xrootd", "apt-get install xrootd-server xrootd-server-plugins")
	kit.Program(t, "curl", "apt-get install curl")
	if out, err := exec.Command("unshare", "-n", "ip", "link", "set", "lo", "up").CombinedOutput(); err != nil {
		kit.Lack(t, fmt.Sprintf("cannot make a network namespace, which needs root and iproute2: %s", out))
	}
	runScripts(t, "testdata/xrootd")
}
