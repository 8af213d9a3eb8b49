package mount_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/remote/dirstore"
)

func TestAFreshOpenGivesTheNewFileOrNone(t *testing.T) {
	store := new(kit.Objects)
	for _, key := range []string{"d/changed", "d/gone", "d/large", "d/same", "e/copied"} {
		store.Set(key, "old")
	}
	r := start(t, "origins: {o: {list_ttl: never, revalidate: never}}", store)
	inodes := r.sh("ls -lR mnt >/dev/null; stat -c %i mnt/d mnt/d/same")
	store.Set("d/changed", "the new one")
	store.Set("e/copied", "the new one")
	store.Set("d/large", strings.Repeat("x", 3<<20))
	kit.Check(t, store.Delete(t.Context(), "d/gone"))
	r.want("cat mnt/d/changed; wc -c <mnt/d/large; cat mnt/d/gone", "the new one3145728\ncat: mnt/d/gone: No such file or directory\n")
	r.want("cp -r mnt/e copy; cat copy/copied", "the new one")
	r.want("ls mnt/d; stat -c %s mnt/d/changed", "changed\nlarge\nsame\n11\n")
	r.want("stat -c %i mnt/d mnt/d/same", inodes)
}

func TestAnOpenSucceedsThoughEveryLookFindsAnotherVersion(t *testing.T) {
	store := new(kit.Objects)
	store.Set("f", "0")
	var gets atomic.Int64
	store.OnReply(func(_ context.Context, op, _ string) error {
		if op == "get" {
			store.Set("f", fmt.Sprint(gets.Add(1)))
		}
		return nil
	})
	start(t, "origins: {o: {revalidate: 0s, list_ttl: 1h}}", store).want("for i in 1 2 3; do cat mnt/f; done", "012")
}

func TestTheDaemonsOwnChangesShowAtOnce(t *testing.T) {
	store := new(kit.Objects)
	store.Set("d/old", "old")
	r := start(t, "origins: {o: {list_ttl: never, missing_ttl: never, writable: true}}", store)
	r.want("cat mnt/d/old mnt/e/new; ls mnt", "oldcat: mnt/e/new: No such file or directory\nd\n")
	w, err := r.shard.Create(t.Context(), "e/new")
	kit.Check(t, err)
	_, err = w.Write([]byte("new"))
	kit.Check(t, errors.Join(err, w.Close(), r.shard.Remove(t.Context(), "d/old")))
	r.want("cat mnt/d/old mnt/e/new; ls mnt", "cat: mnt/d/old: No such file or directory\nnewe\n")
}

func TestALargeDirectoryCostsOnlyItsPages(t *testing.T) {
	store := new(kit.Objects)
	for i := range 12_000 {
		store.Set(fmt.Sprintf("d/%05d", i), "x")
	}
	store.Set("d/"+strings.Repeat("x", 256), "x")
	r := start(t, "origins: {o: {list_ttl: 1h}}", store) // however slow this machine is
	r.want("ls -l mnt/d | grep -c '^-rw-r----- .* 1 '", "12000\n")
	if store.Stats.Load() > 1 {
		t.Errorf("%d look-ups", store.Stats.Load())
	}
}

func TestASignalToStopInterruptsAReader(t *testing.T) {
	for _, op := range []string{"stat", "get", "list"} {
		for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGINT} {
			store := new(kit.Objects)
			store.Set("d/f", "data")
			r := start(t, "origins: {o: {timeout: never}}", store)
			waiting := make(chan struct{})
			reached := sync.OnceFunc(func() { close(waiting) })
			store.OnReply(func(ctx context.Context, asked, _ string) error {
				if asked == op {
					reached()
					<-ctx.Done()
				}
				return ctx.Err()
			})
			cmd := r.command(map[bool]string{false: "exec cat mnt/d/f", true: "exec ls mnt/d"}[op == "list"])
			kit.Check(t, cmd.Start())
			<-waiting
			kit.Check(t, cmd.Process.Signal(signal))
			if err := cmd.Wait(); err == nil {
				t.Errorf("%v during a %s had no effect", signal, op)
			}
		}
	}
}

func TestOtherUsersAreHeldToTheModes(t *testing.T) {
	if os.Getuid() != 0 {
		t.Skip("needs root")
	}
	store := new(kit.Objects)
	store.Set("f", "data")
	r := start(t, "", store)
	kit.Check(t, errors.Join(os.Chmod(r.dir, 0o755), os.Chmod(filepath.Dir(r.dir), 0o755)))
	r.want("setpriv --reuid 65534 --regid 4242 --clear-groups cat mnt/f", "data")
	r.want("setpriv --reuid 65534 --regid 65534 --clear-groups cat mnt/f", "cat: mnt/f: Permission denied\n")
}

func TestAPathOpensOnAnOriginThatCannotList(t *testing.T) {
	origin := new(kit.Origin)
	origin.Put("d/e/f", []byte("data"))
	r := start(t, "", origin.Pipe(t))
	r.want("cat mnt/d/e/f mnt/d/typo", "datacat: mnt/d/typo: No such file or directory\n")
}

func TestAWrongBucketIsRefused(t *testing.T) {
	store := new(kit.Objects)
	store.OnReply(func(context.Context, string, string) error { return fmt.Errorf("%w: NoSuchBucket", remote.ErrRejected) })
	if _, err := try(t, "", store); err == nil || !strings.Contains(err.Error(), "NoSuchBucket") {
		t.Errorf("got %v", err)
	}
}

func TestAReaderThatCatchesTheSignalIsInterruptedToo(t *testing.T) {
	store := new(kit.Objects)
	store.Set("f", strings.Repeat("x", 8<<20))
	r := start(t, "origins: {o: {timeout: never, revalidate: never}}", store)
	r.want("head -c 1 mnt/f", "x")
	waiting := make(chan struct{})
	reached := sync.OnceFunc(func() { close(waiting) })
	store.OnReply(func(ctx context.Context, op, _ string) error {
		if op == "get" {
			reached()
			<-ctx.Done()
		}
		return ctx.Err()
	})
	cmd := r.command("exec dd if=mnt/f of=/dev/null bs=1M skip=5")
	kit.Check(t, cmd.Start())
	<-waiting
	kit.Check(t, cmd.Process.Signal(syscall.SIGINT))
	if err := cmd.Wait(); err == nil {
		t.Error("the signal had no effect")
	}
}

func TestADirectorysTimeMovesWithItsListing(t *testing.T) {
	store := new(kit.Objects)
	store.Set("d/one", "x")
	r := start(t, "origins: {o: {list_ttl: 0s}}", store)
	const times = "stat -c %y mnt mnt/d"
	r.want("ls -R mnt >/dev/null; "+times+" >before; ls -R mnt >/dev/null; "+times+" | comm -3 --nocheck-order - before | wc -l", "0\n")
	store.Set("d/two", "x")
	r.want(times+" | diff - before | grep -c '^<'", "1\n")
}

func TestFilesWithNoVersionAreMappedAndNeverMixed(t *testing.T) {
	var gets atomic.Int64
	origin := new(kit.Origin)
	origin.SetFault(func(w http.ResponseWriter, r *http.Request, _ http.HandlerFunc) {
		if r.Method == http.MethodGet {
			gets.Add(1)
		}
		w.Header().Set("Content-Length", "4")
		fmt.Fprintf(w, "%04d", gets.Load())
	})
	start(t, "", origin.Pipe(t)).want(`/usr/bin/python3 -c "
import mmap
files = [open('mnt/f', 'rb') for _ in range(3)]
print(len({mmap.mmap(f.fileno(), 0, access=mmap.ACCESS_READ)[:] for f in files}))"`, "3\n")
}

func TestWhatTheKernelKeepsIsNotKeptAgain(t *testing.T) {
	kit.NeedEvictablePages(t)
	origin, data := t.TempDir(), kit.Data(1, 8<<20)
	kit.WriteFile(t, filepath.Join(origin, "large"), data)
	for i := range 20 {
		kit.WriteFile(t, filepath.Join(origin, "small", fmt.Sprint(100+i)), data[:100_000])
	}
	r := start(t, "origins: {o: {revalidate: 1h, list_ttl: 1h}}", dirstore.New(origin))
	r.want("cat mnt/large mnt/small/* | wc -c", fmt.Sprintln(len(data)+20*100_000))
	kit.Eventually(t, "the local files to leave the page cache", func() bool {
		return r.shard.Stats().Tier2.Blocks == 52 && kit.PageCacheUse(t, filepath.Join(r.dir, "cache", "blocks")) < 64<<10
	})
	if n := r.shard.Stats().Tier1.UsedBytes; n != 0 {
		t.Errorf("tier1 has %d bytes", n)
	}

	f, err := r.shard.Open(t.Context(), "large")
	kit.Check(t, err)
	defer f.Close()
	_, err = f.ReadAt(make([]byte, 1), 0)
	kit.Check(t, err)
	if n := r.shard.Stats().Tier1.Blocks; n != 1 {
		t.Errorf("a reader that keeps nothing brought %d blocks into tier1", n)
	}
}
