package volume_test

import (
	"bytes"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	kit "github.com/tiercache/tiercache/internal/testkit"
)

const (
	quickPolls = "tier3: {poll: 20ms}"
	// forgetful caches next to nothing, and deletes at the origin whatever it may.
	forgetful = "tier1: {capacity: 1MiB}\ntier2: {capacity: 2MiB}\ntier3: {poll: 20ms, stale_commit_retention: 0s}\nlifecycle: {schedule: '@every 1s'}"
)

func create(t testing.TB, path string, data []byte) *os.File {
	t.Helper()
	f, err := os.Create(path)
	kit.Check(t, err)
	t.Cleanup(func() { _ = f.Close() })
	_, err = f.Write(data)
	kit.Check(t, err)
	return f
}

func (s *site) stored(name string) int {
	found, _ := filepath.Glob(filepath.Join(s.s3.Dir, "shard/.tiercache/files/*", name))
	return len(found)
}

func TestSyncsShareACommitAndRepeatNone(t *testing.T) {
	s := newSite(t)
	n := s.mount("primary", "")
	arrived, release := make(chan struct{}, 100), make(chan struct{})
	s.setFault(func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
		if isManifest(r) {
			arrived <- struct{}{}
			<-release
		}
		serve(w, r)
	})
	var syncs sync.WaitGroup
	sync := func(f *os.File) {
		syncs.Go(func() {
			if err := f.Sync(); err != nil {
				t.Error(err)
			}
		})
	}
	sync(create(t, n.path("first"), []byte("first")))
	<-arrived
	var files []*os.File
	for i := range 20 {
		files = append(files, create(t, n.path(fmt.Sprint(i)), []byte("later")))
	}
	for _, f := range files {
		sync(f)
	}
	close(release)
	syncs.Wait()
	n.want("sync first 0 19 .", "")
	if got := s.commits.Load(); got != 2 {
		t.Errorf("there were %d commits, want 2", got)
	}
}

func TestALogCostsItsLastPiece(t *testing.T) {
	s := newSite(t)
	n, data := s.mount("primary", ""), kit.Data(1, 6<<20+1000)
	log := create(t, n.path("log"), data[:6<<20])
	kit.Check(t, log.Sync())
	before := s.uploaded.Load()
	for i := 6 << 20; i < len(data); i += 100 {
		_, err := log.Write(data[i : i+100])
		kit.Check(t, errors.Join(err, log.Sync()))
	}
	if sent := s.uploaded.Load() - before; sent > 20_000 {
		t.Errorf("ten records took %d bytes", sent)
	}
	n.kill()
	n = s.mount("primary", "")
	if got, err := os.ReadFile(n.path("log")); err != nil || !bytes.Equal(got, data) {
		t.Fatalf("the log has %d bytes: %v", len(got), err)
	}
	n.want("printf more >>log && sync log && tail -c 4 log && wc -c <log", fmt.Sprint("more", len(data)+4, "\n"))
}

func TestWhatIsNeverSyncedIsCommitted(t *testing.T) {
	s := newSite(t)
	n, replica := s.mount("primary", ""), s.mount("replica", quickPolls)
	create(t, n.path("open"), []byte("open\n"))
	n.want("mkdir -m 700 empty && echo closed >closed && chmod 751 closed && touch -d @1000000000 closed", "")
	replica.await("cat open closed; stat -c '%a %Y' closed; stat -c %a empty", "open\nclosed\n751 1000000000\n700\n")
	replica.want("touch new", "touch: cannot touch 'new': Read-only file system\n")
	n.want("echo last >last", "")
	kit.Check(t, n.stop())
	n = s.mount("primary", "")
	n.want("cat last && echo unmounted >last", "last\n")
	kit.Check(t, errors.Join(exec.Command("fusermount3", "-u", n.dir).Run(), n.cmd.Wait()))
	replica.await("cat last", "unmounted\n")
}

// A script that waits for the mount point may go on while the node is still acquiring the shard.
func TestAWriteBeforeThePrimaryIsReadyWaitsForIt(t *testing.T) {
	s, writes := newSite(t), make(chan *exec.Cmd, 1)
	ours := regexp.MustCompile(regexp.QuoteMeta(filepath.Dir(t.TempDir())) + `/\S+`)
	write := sync.OnceFunc(func() {
		defer close(writes)
		mounts, _ := os.ReadFile("/proc/self/mounts")
		if dir := ours.Find(mounts); dir != nil {
			cmd := exec.Command("sh", "-c", `echo early >"$0/early"`, string(dir))
			_ = cmd.Start() // Wait says if it has not
			writes <- cmd
		}
	})
	s.setFault(func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
		write()
		serve(w, r)
	})
	n := s.mount("primary", "")
	cmd := <-writes
	if cmd == nil {
		t.Fatal("the shard was acquired before the mount was in place")
	}
	kit.Check(t, cmd.Wait())
	n.want("cat early", "early\n")
}

func TestAPrimaryThatCannotAcquireLeavesNoMount(t *testing.T) {
	s, dir := newSite(t), t.TempDir()
	s.setFault(func(w http.ResponseWriter, _ *http.Request, _ http.HandlerFunc) { w.WriteHeader(http.StatusForbidden) })
	out, err := exec.Command(command, "mount", "--config", s.config(""), "--primary", "o/shard", dir).CombinedOutput()
	if mounts, _ := os.ReadFile("/proc/self/mounts"); err == nil || !bytes.Contains(out, []byte("403")) || bytes.Contains(mounts, []byte(dir)) {
		t.Errorf("it ended with %v, said %s, and the mounts are\n%s", err, out, mounts)
	}
}

func TestAPrimaryThatWasUnmountedEarlyLeavesWhatIsUnderneath(t *testing.T) {
	s, dir := newSite(t), kit.SmallDisk(t, 1<<20)
	kit.WriteFile(t, filepath.Join(dir, "underneath"), nil)
	unmount := sync.OnceValue(exec.Command("fusermount3", "-uz", dir).Run)
	s.setFault(func(w http.ResponseWriter, _ *http.Request, _ http.HandlerFunc) {
		_ = unmount()
		w.WriteHeader(http.StatusForbidden)
	})
	if exec.Command(command, "mount", "--config", s.config(""), "--primary", "o/shard", dir).Run() == nil {
		t.Error("the mount succeeded")
	}
	_, err := os.Stat(filepath.Join(dir, "underneath"))
	kit.Check(t, errors.Join(err, unmount()))
}

func TestASignalThatComesTwiceLosesNothing(t *testing.T) {
	s := newSite(t)
	n := s.mount("primary", "")
	n.want("echo last >last", "")
	signalled := time.Now()
	s.setFault(func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
		if time.Since(signalled) < time.Second/2 { // a later one is meant to kill
			_ = n.cmd.Process.Signal(syscall.SIGTERM)
		}
		serve(w, r)
	})
	kit.Check(t, n.stop())
	s.setFault(nil)
	s.mount("replica", "").want("cat last", "last\n")
}

func TestAFencedPrimaryFailsAndSaysWhoTookOver(t *testing.T) {
	s := newSite(t)
	old := s.mount("primary", "")
	old.want("echo kept >kept && echo next >pending && sync kept pending", "")
	next := s.mount("primary", "")
	next.want("touch kept && sync kept", "")
	// Lucene's last step, after which it ignores errors.
	if err := os.Rename(old.path("pending"), old.path("published")); !errors.Is(err, syscall.EIO) {
		t.Errorf("a rename that no commit has gave %v", err)
	}
	for _, script := range []string{"touch new", "echo more | tee -a kept", "rm kept", "mkdir dir", "truncate -s 1 kept", "sync ."} {
		if out := old.sh(script); !strings.Contains(out, "Input/output error") {
			t.Errorf("%s gave %q", script, out)
		}
	}
	old.await("cat kept published; ls", "kept\nnext\nkept\npublished\n")
	if who := fmt.Sprint("process ", next.cmd.Process.Pid, " on "); !strings.Contains(old.log(), who) {
		t.Errorf("the log does not name %q", who)
	}
	if err := old.stop(); err == nil || !strings.Contains(old.log(), "are lost") {
		t.Errorf("it ended with %v", err)
	}
	next.want("ls", "kept\npending\n")
}

func TestAnOutageFailsASyncAndLosesNothing(t *testing.T) {
	s := newSite(t)
	n := s.mount("primary", "")
	s.setFault(func(w http.ResponseWriter, _ *http.Request, _ http.HandlerFunc) {
		w.WriteHeader(http.StatusServiceUnavailable)
	})
	n.want("echo data >f && cat f && sync f", "data\nsync: error syncing 'f': Input/output error\n")
	s.setFault(nil)
	n.await("sync f", "")
	n.kill()
	s.mount("primary", "").want("cat f", "data\n")
}

func TestARemovedFileStaysReadableAndMapped(t *testing.T) {
	s := newSite(t)
	primary, replica, data := s.mount("primary", forgetful), s.mount("replica", forgetful), kit.Data(2, 5<<20)
	kit.WriteFile(t, primary.path("segment"), data)
	primary.want("sync segment", "")
	replica.await("ls", "segment\n")
	var mappings [][]byte
	for _, n := range []*node{primary, replica} {
		f, err := os.Open(n.path("segment"))
		kit.Check(t, err)
		kit.DropPages(f)
		mapped, err := syscall.Mmap(int(f.Fd()), 0, len(data), syscall.PROT_READ, syscall.MAP_SHARED)
		kit.Check(t, errors.Join(err, f.Close()))
		mappings = append(mappings, mapped)
	}
	// Each is read after retention has been at work, and the replica's once only its own lease is left.
	for _, mapped := range mappings {
		primary.want("rm -f segment && echo x >marker && sync . && rm marker && touch end && sync . && rm end && sync .", "")
		kit.Eventually(t, "retention", func() bool { return s.stored("marker") == 0 })
		replica.await("ls", "")
		// The kernel reads it: a page fault of our own would stop the collector, and with it the link to the origin.
		copied := filepath.Join(t.TempDir(), "copy")
		kit.WriteFile(t, copied, mapped)
		if got, _ := os.ReadFile(copied); !bytes.Equal(got, data) {
			t.Error("the mapping has other bytes")
		}
		kit.Check(t, syscall.Munmap(mapped))
	}
	kit.Eventually(t, "the file to go", func() bool { return s.stored("segment") == 0 })
}

func TestAReplicaNeverGoesBackOrMixes(t *testing.T) {
	s := newSite(t)
	primary, replica := s.mount("primary", ""), s.mount("replica", quickPolls)
	const last = 25
	var writing sync.WaitGroup
	defer writing.Wait()
	// A directory takes the place of two files at once.
	writing.Go(func() {
		primary.want(fmt.Sprintf(`for i in $(seq %d); do mkdir new && printf $i >new/a && printf $i >new/b && mv -T new $i && printf $i >next && mv next head && sync .; done`, last), "")
	})
	for seen := 0; seen < last && !t.Failed(); {
		text, _ := os.ReadFile(replica.path("head"))
		var now int
		_, _ = fmt.Sscan(string(text), &now)
		for _, name := range []string{"a", "b"} {
			if got, err := os.ReadFile(replica.path(fmt.Sprint(now, "/", name))); now < seen || (now > 0 && !bytes.Equal(got, text)) {
				t.Errorf("after %d, head is %d, whose %s is %q: %v", seen, now, name, got, err)
			}
		}
		seen = now
	}
}

func TestToolsWorkOrFallBack(t *testing.T) {
	kit.Program(t, "sqlite3", "apt-get install sqlite3")
	kit.Program(t, "rsync", "apt-get install rsync")
	s := newSite(t)
	n, tree := s.mount("primary", ""), filepath.Join(kit.Root(), "docs")
	n.want("rsync -a "+tree+"/ synced && cp -pR "+tree+" copied && rsync -aic "+tree+"/ synced && diff -r synced copied", "")
	n.want(`sqlite3 db "pragma journal_mode=wal; create table t(x); insert into t select randomblob(900) from generate_series(1, 3000)"`, "wal\n")
	n.want("touch lock && a=$(stat -c %y%z%i lock) && flock lock flock -n lock echo twice; : >lock; sync lock; [ \"$a\" = \"$(stat -c %y%z%i lock)\" ] || echo moved", "")
	n.want("echo a >a && echo b >b && chmod 600 a b && touch -r a b && cmp -s a b; echo $?; ls db*", "1\ndb\n") // by their inode numbers
	for what, err := range map[string]error{
		"link": os.Link(n.path("lock"), n.path("link")), "symlink": os.Symlink("lock", n.path("link")), "fifo": syscall.Mkfifo(n.path("fifo"), 0o600),
	} {
		if !errors.Is(err, syscall.ENOTSUP) {
			t.Errorf("a %s gave %v", what, err)
		}
	}
	for name, want := range map[string]error{".tiercache": syscall.EINVAL, "\xff": syscall.EINVAL, strings.Repeat("x", 256): syscall.ENAMETOOLONG} {
		if err := os.WriteFile(n.path(name), nil, 0o600); !errors.Is(err, want) {
			t.Errorf("the name %q gave %v", name, err)
		}
	}
	deep := strings.Repeat(strings.Repeat("d", 250)+"/", 6) + "f" // longer than any key
	kit.WriteFile(t, n.path(deep), []byte("deep\n"))
	kit.Check(t, n.stop())
	s.mount("primary", "").want("sqlite3 db 'pragma integrity_check; select count(*) from t' && rsync -aic "+tree+"/ synced && cat "+deep, "ok\n3000\ndeep\n")
}

func TestWhatTheKernelKeepsOfAShardIsNotKeptAgain(t *testing.T) {
	kit.NeedEvictablePages(t)
	const size = 8 << 20
	s := newSite(t)
	primary := s.mount("primary", "")
	primary.want("head -c 8M /dev/urandom >f && sync f", "")
	replica := s.mount("replica", quickPolls)
	replica.await("cat f | wc -c", "8388608\n")
	for _, n := range []*node{primary, replica} {
		kit.Eventually(t, "the local file to leave the page cache", func() bool {
			blocks := filepath.Join(n.cacheDir, "blocks")
			return kit.DiskUse(blocks) >= size && kit.PageCacheUse(t, blocks) < size/16
		})
	}
}
