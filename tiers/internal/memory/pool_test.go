package memory

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"testing"

	"golang.org/x/sys/unix"

	kit "github.com/tiercache/tiercache/internal/testkit"
)

func TestSpansShareMappingsButNoBytes(t *testing.T) {
	p, spans := NewPool(false, 10), make([]Span, 4000)
	for i := range spans {
		var err error
		spans[i], err = p.Anonymous(1 + int64(i%2)*2*PageSize)
		kit.Check(t, err)
		spans[i].Bytes[0] = byte(i)
	}
	for i, s := range spans {
		if s.Bytes[0] != byte(i) {
			t.Fatalf("span %d was overwritten", i)
		}
		s.Discard(s.Bytes, false)
		s.Free()
	}
	if p.mappings != 0 || p.mapped != 0 {
		t.Errorf("%d mappings of %d bytes are left", p.mappings, p.mapped)
	}
}

func TestCopyFromATruncatedFileFails(t *testing.T) {
	path := filepath.Join(t.TempDir(), "f")
	kit.WriteFile(t, path, make([]byte, 2*PageSize))
	f, err := os.Open(path)
	kit.Check(t, err)
	defer f.Close()
	p := NewPool(false, 1)
	s, err := p.File(f, 0, 2*PageSize, false)
	kit.Check(t, err)
	defer s.Free()
	if _, err := p.File(f, 0, 1, false); !errors.Is(err, ErrLimit) {
		t.Errorf("a mapping over the limit gave %v", err)
	}
	kit.Check(t, os.Truncate(path, PageSize))
	if buf := make([]byte, 10); CopyMapped(buf, s.Bytes) != 10 || CopyMapped(buf, s.Bytes[PageSize:]) != 0 {
		t.Error("just the first page should be readable")
	}
}

// The limit would fall on other tests too, so it is set in a process of its own.
func TestHalfOfTheAddressSpaceIsLeftToTheRuntime(t *testing.T) {
	const child, room = "TIERCACHE_TEST_CHILD", 4 << 30
	if runtime.GOOS != "linux" {
		t.Skip("only Linux enforces RLIMIT_AS")
	}
	if os.Getenv(child) == "" {
		cmd := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
		cmd.Env = append(os.Environ(), child+"=1")
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("%v\n%s", err, out)
		}
		return
	}
	limit := uint64(addressUse() + room)
	kit.Check(t, unix.Setrlimit(unix.RLIMIT_AS, &unix.Rlimit{Cur: limit, Max: limit}))
	p := NewPool(false, 0)
	var err error
	for err == nil {
		_, err = p.Anonymous(p.MaxSpan())
	}
	if !errors.Is(err, ErrLimit) || p.mapped > room/2 || p.mapped < room/4 {
		t.Errorf("stopped at %d bytes, with %v", p.mapped, err)
	}
}

func TestTheTightestCgroupAboveCounts(t *testing.T) {
	root := t.TempDir()
	for name, text := range map[string]string{
		"proc/self/cgroup":              "1:name=systemd:/elsewhere\n0::/a/b\n",
		"sys/fs/cgroup/a/b/memory.high": "max\n",
		"sys/fs/cgroup/a/b/memory.max":  "8000\n",
		"sys/fs/cgroup/a/b/memory.stat": "anon 100\n",
		"sys/fs/cgroup/a/memory.high":   "16000\n",
		"sys/fs/cgroup/a/memory.stat":   "inactive_anon 5\nanon 9000\nfile 7000\nshmem 1000\n",
	} {
		kit.WriteFile(t, filepath.Join(root, name), []byte(text))
	}
	if room := OwnCgroups(root).Room(); room != 4000 {
		t.Error("the room is", room)
	}
	if room := OwnCgroups(t.TempDir()).Room(); room != unlimited {
		t.Error("with no cgroup, the room is", room)
	}
}
