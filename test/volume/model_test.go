package volume_test

import (
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	kit "github.com/tiercache/tiercache/internal/testkit"
)

// describe returns a line for each name below root.
func describe(root string) (string, error) {
	var lines strings.Builder
	err := filepath.WalkDir(root, func(path string, e fs.DirEntry, err error) error {
		if err != nil || path == root {
			return err
		}
		info, err := e.Info()
		if err != nil {
			return err
		}
		fmt.Fprint(&lines, path[len(root):], " ", info.Mode(), " ")
		if !e.IsDir() {
			var data []byte
			data, err = os.ReadFile(path)
			fmt.Fprint(&lines, info.Size(), len(data), crc32.ChecksumIEEE(data))
		}
		lines.WriteString("\n")
		return err
	})
	return lines.String(), err
}

// A twin does each step on a local directory and on a mount.
type twin struct {
	*testing.T
	*rand.Rand
	roots [2]string
	open  [][2]*os.File
	// states has each that the local directory has been in since the last that is known to be durable.
	states []string
}

func (w *twin) describe(root string) string {
	w.Helper()
	state, err := describe(root)
	kit.Check(w, err)
	return state
}

// both fails unless the two sides give the same result. It returns whether they succeeded.
func (w *twin) both(what string, step func(side int) (string, error)) bool {
	w.Helper()
	var results [2]string
	var errno syscall.Errno
	for side := range results {
		result, err := step(side)
		errno = 0
		if !errors.As(err, &errno) && !errors.Is(err, io.EOF) {
			kit.Check(w, err)
		}
		results[side] = fmt.Sprint(result, " ", errno)
	}
	if results[0] != results[1] {
		w.Fatalf("%s: the mount gave %s, and a directory %s", what, results[1], results[0])
	}
	w.states = append(w.states, w.describe(w.roots[0]))
	return errno == 0
}

func (w *twin) onPaths(op string, step func(a, b string) error) {
	w.Helper()
	a, b := w.name(), w.name()
	w.both(op+" "+a+" "+b, func(side int) (string, error) {
		return "", step(filepath.Join(w.roots[side], a), filepath.Join(w.roots[side], b))
	})
}

func (w *twin) name() string {
	return []string{"", "", "", "d/", "d/", "e/", "d/e/"}[w.IntN(7)] + []string{"a", "b", "c ü", "a", "b", "d", "e"}[w.IntN(7)]
}

// offset is often small, and otherwise reaches over several pieces.
func (w *twin) offset() int64 { return w.Int64N([]int64{100, 100 << 10, 3 << 20}[w.IntN(3)]) }

func (w *twin) step() {
	w.Helper()
	switch op := w.IntN(100); {
	case op < 15 && len(w.open) < 6:
		name, flags := w.name(), os.O_RDWR|[]int{0, os.O_CREATE, os.O_CREATE, os.O_CREATE | os.O_EXCL, os.O_CREATE | os.O_TRUNC}[w.IntN(5)]
		var pair [2]*os.File
		if w.both(fmt.Sprint("open ", name, flags), func(side int) (_ string, err error) {
			pair[side], err = os.OpenFile(filepath.Join(w.roots[side], name), flags, 0o640)
			return "", err
		}) {
			w.open = append(w.open, pair)
		}
	case op < 20:
		w.onPaths("mkdir", func(a, _ string) error { return os.Mkdir(a, 0o750) })
	case op < 28:
		w.onPaths("rename", syscall.Rename)
	case op < 32:
		w.onPaths("unlink", func(a, _ string) error { return syscall.Unlink(a) })
	case op < 35:
		w.onPaths("rmdir", func(a, _ string) error { return syscall.Rmdir(a) })
	case op < 37:
		size := w.offset()
		w.onPaths("truncate", func(a, _ string) error { return os.Truncate(a, size) })
	case op < 39:
		mode := fs.FileMode(0o700 | w.IntN(0o100))
		w.onPaths("chmod", func(a, _ string) error { return os.Chmod(a, mode) })
	case op < 41:
		w.syncAll()
	case len(w.open) > 0:
		w.onFile(w.IntN(len(w.open)))
	}
}

func (w *twin) syncAll() {
	dir, err := os.Open(w.roots[1])
	kit.Check(w, err)
	kit.Check(w, errors.Join(dir.Sync(), dir.Close()))
	w.states = w.states[len(w.states)-1:]
}

func (w *twin) onFile(i int) {
	w.Helper()
	pair, off, length := w.open[i], w.offset(), 1+w.IntN([]int{100, 200 << 10}[w.IntN(2)])
	on := func(op string, step func(*os.File) (string, error)) {
		w.Helper()
		w.both(fmt.Sprint(op, " ", pair[0].Name(), " ", off, length), func(side int) (string, error) { return step(pair[side]) })
	}
	write := func(data []byte, off int64) {
		on("write", func(f *os.File) (string, error) {
			n, err := f.WriteAt(data, off)
			return fmt.Sprint(n), err
		})
	}
	switch op := w.IntN(100); {
	case op < 45:
		if op < 20 {
			off, _ = pair[0].Seek(0, io.SeekEnd)
		}
		// The kernel sends the part up to a page's end by itself, so a crash may come between the two.
		data, head := kit.Data(w.Uint64(), length), min(length, os.Getpagesize()-int(off)%os.Getpagesize())
		write(data[:head], off)
		write(data[head:], off+int64(head))
	case op < 70:
		kit.DropPages(pair[1])
		on("read", func(f *os.File) (string, error) {
			data := make([]byte, length)
			n, err := f.ReadAt(data, off)
			return fmt.Sprint(n, crc32.ChecksumIEEE(data)), err
		})
	case op < 77:
		on("truncate", func(f *os.File) (string, error) { return "", f.Truncate(off) })
	case op < 88: // a write first, so that the sync has all before it to commit
		write([]byte{byte(op)}, off)
		kit.Check(w, pair[1].Sync())
		if info, err := pair[0].Stat(); err == nil && info.Sys().(*syscall.Stat_t).Nlink > 0 {
			w.states = w.states[len(w.states)-1:]
		}
	default:
		on("close", func(f *os.File) (string, error) { return "", f.Close() })
		w.open = slices.Delete(w.open, i, i+1)
	}
}

func (w *twin) closeAll() {
	for _, pair := range w.open {
		_, _ = pair[0].Close(), pair[1].Close()
	}
	w.open = nil
}

func TestTheMountIsLikeALocalDirectory(t *testing.T) {
	const config = "tier1: {capacity: 2MiB}\ntier2: {capacity: 8MiB}\ntier3: {poll: 20ms, stale_commit_retention: 0s}\nlifecycle: {schedule: '@every 1s'}"
	s, rounds := newSite(t), 6
	if kit.Long() {
		rounds = 200
	}
	w := &twin{T: t, Rand: rand.New(rand.NewPCG(kit.Seed(t), 0)), states: []string{""}}
	replica := s.mount("replica", config)
	for round := range rounds {
		n := s.mount("primary", config)
		found := w.describe(n.dir)
		if !slices.Contains(w.states, found) {
			t.Fatalf("round %d begins with\n%swhich is none of the %d states from\n%sto\n%s", round, found, len(w.states), w.states[0], w.states[len(w.states)-1])
		}
		w.roots, w.states = [2]string{t.TempDir(), n.dir}, []string{found}
		n.want("cp -R --preserve=mode . "+w.roots[0], "")
		for i := range 200 + w.IntN(100) {
			w.step()
			if i == 150 {
				w.compareReaders(s, replica)
			}
		}
		if got, want := w.describe(n.dir), w.states[len(w.states)-1]; got != want {
			t.Fatalf("the mount has\n%swant\n%s", got, want)
		}
		if round%3 == 2 {
			w.states = w.states[len(w.states)-1:]
			kit.Check(t, n.stop())
		}
		n.kill()
		w.closeAll()
	}
}

// compareReaders commits, with files open, and checks what a replica and an export then show.
func (w *twin) compareReaders(s *site, replica *node) {
	w.syncAll()
	kit.Eventually(w, "the replica", func() bool {
		state, _ := describe(replica.dir)
		return state == w.states[0]
	})
	dir := w.TempDir()
	if out, err := exec.Command(command, "shard", "export", "--config", s.config(""), "o/shard", dir).CombinedOutput(); err != nil {
		w.Fatalf("export: %v: %s", err, out)
	}
	if got := w.describe(dir); got != w.states[0] {
		w.Fatalf("the export has\n%swant\n%s", got, w.states[0])
	}
}
