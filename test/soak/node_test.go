package soak_test

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/remote/httpstore"
	"github.com/tiercache/tiercache/remote/s3store"
	"github.com/tiercache/tiercache/remote/xrootstore"
)

// A fleet is daemons on the same origins, and what they have reported.
type fleet struct {
	t *testing.T
	// origins is their YAML, and gossip has the address of each member.
	origins string
	gossip  []string

	mu        sync.Mutex
	commits   map[int]bool
	snapshots int
}

// A node is one member, through all its restarts.
type node struct {
	*fleet
	spec                      spec
	disk, dir, web, s3, xroot string
	// lives is odd while a daemon is up. A read may fail only if its daemon has gone.
	lives atomic.Int64
	cmd   *exec.Cmd
	// heard is closed at the end of the daemon's output.
	heard chan struct{}
}

func (f *fleet) node(i int) *node {
	t := f.t
	n := &node{fleet: f, disk: kit.SmallDisk(t, 4*capacity), web: kit.FreeAddress(t), s3: kit.FreeAddress(t), xroot: kit.FreeAddress(t)}
	n.dir = filepath.Join(n.disk, "cache")
	n.spec = spec{Mount: t.TempDir(), Seed: kit.Seed(t) + uint64(i)<<32, YAML: fmt.Sprintf(`
dirs: %q
origins: %s
rules: [{match: quiet/hot, pin: true}]
tier1: {capacity: 8MiB}
tier2: {capacity: %d}
tier3: {stale_commit_retention: 5s, lease: 1m, poll: 100ms}
admission: {watermarks: {low: 100%%, high: 100%%, flood: 100%%}}
server: {listen: %q, s3: {listen: %q}, xroot: {listen: %q}}
cluster: {listen: %q, gossip_listen: %q, join: [%q], secret: a secret of no fewer than 32 bytes}`,
		n.dir, f.origins, capacity, n.web, n.s3, n.xroot, kit.FreeAddress(t), f.gossip[i], f.gossip[(i+1)%len(f.gossip)])}
	return n
}

// start returns once the daemon serves.
func (n *node) start() {
	n.spec.Seed++
	encoded, _ := json.Marshal(n.spec)
	n.cmd = exec.Command(os.Args[0])
	n.cmd.Env, n.cmd.Stderr = append(os.Environ(), daemonEnv+"="+string(encoded), "GORACE=halt_on_error=1 "+os.Getenv("GORACE")), n.t.Output()
	out, err := n.cmd.StdoutPipe()
	kit.Check(n.t, errors.Join(err, n.cmd.Start()))
	ready, heard := make(chan struct{}), make(chan struct{})
	n.heard = heard
	go func() {
		defer close(heard)
		for lines := bufio.NewScanner(out); lines.Scan(); {
			if lines.Text() == "ready" {
				close(ready)
			} else {
				n.note(lines.Text() + "\n")
			}
		}
	}()
	select {
	case <-ready:
		n.lives.Add(1)
	case <-heard:
		n.t.Fatalf("the daemon ended with %v", n.cmd.Wait())
	}
}

func (f *fleet) note(line string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	var serial int
	if _, err := fmt.Sscanf(line, followed, &serial); err == nil {
		f.snapshots++
	} else if _, err := fmt.Sscanf(line, committed, &serial); err != nil {
		f.t.Errorf("a daemon said: %s", line)
	} else if f.commits[serial] {
		f.t.Errorf("two commits were acknowledged as number %d", serial)
	} else {
		f.commits[serial] = true
	}
}

// end signals the daemon, if it is up, and waits for it.
func (n *node) end(signal syscall.Signal) {
	if n.lives.Load()%2 == 0 {
		return
	}
	n.lives.Add(1)
	_ = n.cmd.Process.Signal(signal)
	<-n.heard
	err := n.cmd.Wait()
	status, _ := n.cmd.ProcessState.Sys().(syscall.WaitStatus)
	if err != nil && (signal != syscall.SIGKILL || status.Signal() != signal) {
		n.t.Errorf("the daemon ended with %v", err)
	}
}

// ways returns one for each front.
func (n *node) ways() map[string]way {
	overHTTP, httpErr := httpstore.New("http://"+n.web+"/data/o", httpstore.Options{})
	overS3, s3Err := s3store.New(n.t.Context(), s3store.Options{Bucket: "o", Endpoint: "http://" + n.s3})
	overXroot, xrootErr := xrootstore.New("root://"+n.xroot+"//o", xrootstore.Options{})
	kit.Check(n.t, errors.Join(httpErr, s3Err, xrootErr))
	return map[string]way{"http": through(overHTTP), "s3": through(overS3), "xroot": through(overXroot), "mount": mounted(n.spec.Mount)}
}

// metrics returns those whose names match pattern.
func (n *node) metrics(pattern string) map[string]float64 {
	resp, err := http.Get("http://" + n.web + "/metrics")
	kit.Check(n.t, err)
	defer resp.Body.Close()
	text, _ := io.ReadAll(resp.Body)
	all := map[string]float64{}
	for _, m := range regexp.MustCompile(`(?m)^(`+pattern+`) (.*)$`).FindAllSubmatch(text, -1) {
		all[string(m[1])], _ = strconv.ParseFloat(string(m[2]), 64)
	}
	return all
}
