// Package volume_test drives the mounts of primaries and replicas: the real command, on a real S3 server.
package volume_test

import (
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	kit "github.com/tiercache/tiercache/internal/testkit"
)

// command is the path of tiercache, built as the tests are.
var command string

func TestMain(m *testing.M) {
	kit.Isolate()
	os.Exit(kit.WithCommand(&command, m.Run))
}

// A site is a bucket with the shard o/shard, behind a link that a test can watch and hold up.
type site struct {
	testing.TB
	s3       *kit.S3
	endpoint string
	fault    atomic.Pointer[kit.Fault]
	// uploaded counts the bytes that were sent of files, and commits the manifests.
	uploaded, commits atomic.Int64
}

func newSite(t testing.TB) *site {
	kit.NeedFUSE(t)
	s := &site{TB: t, s3: kit.StartS3(t, false)}
	s.endpoint = kit.Proxy(t, s.s3.Endpoint, func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
		if r.Method == http.MethodPut && strings.Contains(r.URL.Path, "/files/") {
			s.uploaded.Add(r.ContentLength)
		} else if isManifest(r) {
			s.commits.Add(1)
		}
		if fault := s.fault.Load(); fault != nil && *fault != nil {
			(*fault)(w, r, serve)
		} else {
			serve(w, r)
		}
	})
	return s
}

func isManifest(r *http.Request) bool {
	return r.Method == http.MethodPut && strings.Contains(r.URL.Path, "/commits/")
}

func (s *site) setFault(f kit.Fault) { s.fault.Store(&f) }

// config writes that of a new node, and returns its path. more has further top-level keys.
func (s *site) config(more string) string {
	dir := s.TempDir()
	kit.WriteFile(s, filepath.Join(dir, "config"), fmt.Appendf(nil, `
dirs: [%s/cache]
origins: {o: {url: "s3://%s", endpoint: %q, access_key: %s, secret_key: %s, writable: true, retry_for: 1s}}
admission: {watermarks: {low: 3MiB, high: 2MiB, flood: 1MiB}}
%s`, dir, kit.Bucket, s.endpoint, kit.AccessKey, kit.SecretKey, more))
	return filepath.Join(dir, "config")
}

// A node is a process that has the shard mounted at dir, with a cache of its own.
type node struct {
	testing.TB
	dir, logFile, cacheDir string
	cmd                    *exec.Cmd
	kill                   func()
}

// mount starts a node in that role, which is "primary" or "replica".
func (s *site) mount(role, more string) *node {
	s.Helper()
	n := &node{TB: s.TB, dir: s.TempDir(), logFile: filepath.Join(s.TempDir(), "log")}
	log, err := os.Create(n.logFile)
	kit.Check(s, err)
	defer log.Close()
	s.Cleanup(func() {
		_ = exec.Command("fusermount3", "-uz", n.dir).Run()
		if said := n.log(); s.Failed() || strings.Contains(said, "DATA RACE") || strings.Contains(said, "panic") {
			s.Errorf("the %s said:\n%s", role, said[:min(len(said), 6000)])
		}
	})
	config := s.config(more)
	n.cacheDir = filepath.Join(filepath.Dir(config), "cache")
	n.cmd = exec.Command(command, "mount", "--config", config, "--"+role, "o/shard", n.dir)
	n.cmd.Stderr = log
	n.kill = kit.Start(s, n.cmd)
	kit.Eventually(s, "the mount", func() bool { return strings.Contains(n.log(), "mounted") || strings.Contains(n.log(), "tiercache:") })
	if !strings.Contains(n.log(), "mounted") {
		s.FailNow()
	}
	return n
}

func (n *node) log() string {
	said, _ := os.ReadFile(n.logFile)
	return string(said)
}

func (n *node) path(name string) string { return filepath.Join(n.dir, name) }

// stop unmounts by a signal, and returns how the process ended.
func (n *node) stop() error {
	kit.Check(n, n.cmd.Process.Signal(syscall.SIGTERM))
	return n.cmd.Wait()
}

// sh returns all that script prints in the mount, whether or not it fails.
func (n *node) sh(script string) string {
	cmd := exec.Command("sh", "-c", `cd "$0" && `+script, n.dir)
	cmd.Env = append(os.Environ(), "LC_ALL=C")
	out, _ := cmd.CombinedOutput()
	return string(out)
}

func (n *node) want(script, want string) {
	n.Helper()
	if got := n.sh(script); got != want {
		n.Errorf("%s: got %.500q, want %.500q", script, got, want)
	}
}

func (n *node) await(script, want string) {
	n.Helper()
	kit.Eventually(n, script+" to give "+want, func() bool { return n.sh(script) == want })
}
