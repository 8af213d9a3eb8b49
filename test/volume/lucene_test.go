package volume_test

import (
	"bufio"
	"bytes"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	kit "github.com/tiercache/tiercache/internal/testkit"
)

// lucene is the class path of testdata/Engine.java.
type lucene string

func compileEngine(t testing.TB) lucene {
	jars, _ := filepath.Glob("/usr/share/java/lucene-core-8*.jar")
	if len(jars) == 0 {
		kit.Lack(t, "Lucene is not installed: apt-get install liblucene8-java")
	}
	dir, javac := t.TempDir(), kit.Program(t, "javac", "apt-get install default-jdk-headless")
	if out, err := exec.Command(javac, "-cp", jars[0], "-d", dir, "testdata/Engine.java").CombinedOutput(); err != nil {
		t.Fatalf("javac: %v: %s", err, out)
	}
	return lucene(dir + ":" + jars[0])
}

func (l lucene) command(args ...string) *exec.Cmd {
	return exec.Command("java", append([]string{"-cp", string(l), "-Xmx512m", "-XX:+UseSerialGC", "Engine"}, args...)...)
}

// run returns the words of the last line that the engine prints.
func (l lucene) run(t testing.TB, args ...string) []string {
	t.Helper()
	out, err := l.command(args...).CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v: %s", args[0], err, out)
	}
	lines := strings.Split(strings.TrimSpace(string(out)), "\n")
	return strings.Fields(lines[len(lines)-1])
}

// An engine is one that is running, and prints counts of documents.
type engine struct {
	cmd    *exec.Cmd
	count  atomic.Int64 // the last
	ended  chan struct{}
	errors bytes.Buffer
}

func (l lucene) start(t testing.TB, args ...string) *engine {
	e := &engine{cmd: l.command(args...), ended: make(chan struct{})}
	e.cmd.Stderr = &e.errors
	out, err := e.cmd.StdoutPipe()
	kit.Check(t, err)
	kit.Check(t, e.cmd.Start())
	go func() {
		defer close(e.ended)
		for lines := bufio.NewScanner(out); lines.Scan(); {
			if n, err := strconv.ParseInt(strings.Fields(lines.Text())[1], 10, 64); err == nil {
				e.count.Store(n)
			}
		}
		_ = e.cmd.Wait()
	}()
	t.Cleanup(e.kill)
	return e
}

func (e *engine) kill() {
	_ = e.cmd.Process.Kill()
	<-e.ended
}

func (e *engine) hasEnded() bool {
	select {
	case <-e.ended:
		return true
	default:
		return false
	}
}

func TestLuceneGoesOnFromAnotherNode(t *testing.T) {
	const (
		config    = "tier1: {capacity: 1MiB}\ntier2: {capacity: 4MiB}\ntier3: {poll: 50ms, stale_commit_retention: 0s}\nlifecycle: {schedule: '@every 1s'}"
		cacheSize = 5 << 20
		batch     = "400"
	)
	l, s, random, kills := compileEngine(t), newSite(t), rand.New(rand.NewPCG(kit.Seed(t), 0)), 6
	if kit.Long() {
		kills = 60
	}
	replica := s.mount("replica", config)
	follower := l.start(t, "follow", replica.dir)
	var acknowledged int64
	check := func(n *node) (merged bool, documents int64) {
		said := l.run(t, "check", n.dir)
		documents, _ = strconv.ParseInt(said[5], 10, 64)
		if said[1] != "true" || documents < acknowledged {
			t.Fatalf("after %d documents were acknowledged: %s", acknowledged, said)
		}
		return said[3] == "true", documents
	}
	n := s.mount("primary", config)
	for round := range kills {
		writer := l.start(t, "index", n.dir, "100000000", batch)
		kit.Eventually(t, "a commit", func() bool { return writer.count.Load() > 0 || writer.hasEnded() })
		if writer.hasEnded() {
			t.Fatalf("the writer failed: %s", &writer.errors)
		}
		// The moment is one of the requests that change the origin, before or after that has taken effect.
		var left atomic.Int64
		left.Store(1 + random.Int64N(200))
		after, due, over := random.IntN(2) == 0, make(chan struct{}), make(chan struct{})
		s.setFault(func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
			fatal := r.Method == http.MethodPut && !strings.Contains(r.URL.Path, "/leases/") && left.Add(-1) == 0
			if !fatal || after {
				serve(w, r)
			}
			if fatal {
				close(due)
				<-over
				kit.BreakOff()
			}
		})
		select {
		case <-due:
		case <-writer.ended:
			t.Fatalf("the writer failed: %s", &writer.errors)
		}
		end, old := sync.OnceFunc(func() { close(over) }), n
		switch round % 3 {
		case 0: // the machine dies
			_ = writer.cmd.Process.Kill()
			old.kill()
		case 1: // only the mount does, and Lucene has time to acknowledge what it should not
			old.kill()
		default: // it is taken for dead, and goes on
			n = s.mount("primary", config)
			end()
		}
		<-writer.ended
		end()
		old.kill()
		if n == old {
			n = s.mount("primary", config)
		}
		acknowledged = writer.count.Load()
		check(n)
	}
	total := acknowledged + 10_000
	l.run(t, "index", n.dir, fmt.Sprint(total), "2000")
	acknowledged = total
	if merged, documents := check(n); !merged || documents != total || kit.DiskUse(n.dir) < 2*cacheSize {
		t.Errorf("the index has %d documents of %d, in %d bytes; merged: %t", documents, total, kit.DiskUse(n.dir), merged)
	}
	kit.Eventually(t, "the replica", func() bool { return follower.count.Load() == total || follower.hasEnded() })
	if follower.hasEnded() {
		t.Errorf("the reader on the replica failed: %s", &follower.errors)
	}
}

// BenchmarkLucene indexes with a commit each second, in the indexing thread and beside it, and searches, on a mount and on a local disk by turns.
func BenchmarkLucene(b *testing.B) {
	const documents = "600000"
	l := compileEngine(b)
	seconds := map[string][]float64{}
	measure := func(where, dir string) {
		for _, args := range [][]string{{"index", dir, documents, "0"}, {"search", dir}, {"index-beside", filepath.Join(dir, "beside"), documents}} {
			took, _ := strconv.ParseFloat(l.run(b, args...)[1], 64)
			seconds[args[0]+where] = append(seconds[args[0]+where], took)
		}
	}
	for b.Loop() {
		measure("local", b.TempDir())
		s := newSite(b)
		s.setFault(func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
			time.Sleep(20*time.Millisecond + time.Duration(max(r.ContentLength, 0))*time.Second/100e6)
			serve(w, r)
		})
		n := s.mount("primary", "")
		measure("mount", n.dir)
		b.ReportMetric(float64(s.uploaded.Load())/float64(kit.DiskUse(n.dir)), "uploaded/index")
		kit.Check(b, n.stop())
	}
	median := func(key string) float64 { return kit.Median(seconds[key]) }
	b.ReportMetric(0, "ns/op")
	for _, work := range []struct {
		job, name string
		target    float64
	}{
		{"index", "indexing, and committing in the same thread", 1.3},
		{"index-beside", "indexing, while another thread commits", 1.3},
		{"search", "warm searches", 1.1},
	} {
		b.ReportMetric(median(work.job+"local"), work.job+"-local-s")
		kit.AtMost(b, "Lucene on a mount, to a local disk: "+work.name, median(work.job+"mount")/median(work.job+"local"), work.target)
	}
}
