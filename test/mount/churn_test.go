package mount_test

import (
	"bytes"
	"context"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"

	kit "github.com/tiercache/tiercache/internal/testkit"
)

// content returns a version of a file, which begins with what it follows from.
func content(key string, version uint64) []byte {
	size := []int{0, 100, 40 << 10, 300 << 10, 1000 << 10}[version%5]
	return append(fmt.Appendln(nil, key, version), kit.Data(version, size)...)
}

// vanished matches all that a tool may say of a name that goes, or a file that is replaced, while it works.
var vanished = regexp.MustCompile(`No such file or directory|File removed before we read it|has vanished|some files vanished|` +
	`some files/attrs were not transferred|Exiting with failure status`)

// unreadable matches what a tool says of a file that it could not read to the end, and fileName finds which.
var (
	unreadable = regexp.MustCompile(`Input/output error|File shrank by|failed verification`)
	fileName   = regexp.MustCompile(`d\d/e\d/f\d`)
)

// TestToolsGetWholeVersionsOfAChangingOrigin changes the origin at one in four of its replies.
func TestToolsGetWholeVersionsOfAChangingOrigin(t *testing.T) {
	kit.Program(t, "rsync", "apt-get install rsync")
	rounds := 3
	if kit.Long() {
		rounds = 60
	}
	// This cache may evict a file between its open and its reads. If the file has changed by then, its
	// bytes are nowhere, and the read must fail. No other read may, and none may give wrong bytes.
	const tooSmall = "{origins: {o: {list_ttl: 1h}}, tier2: {capacity: 8MiB}}"
	for _, yaml := range []string{"", "origins: {o: {list_ttl: 0s, revalidate: 0s}}", tooSmall} {
		store, random := new(kit.Objects), rand.New(rand.NewPCG(kit.Seed(t), 0))
		var mu sync.Mutex
		var changed sync.Map // in this round
		change := func() {
			key := fmt.Sprintf("d%d/e%d/f%d", random.IntN(4), random.IntN(4), random.IntN(4))
			changed.Store(key, true)
			if random.IntN(3) == 0 {
				store.Unset(key)
			} else {
				store.Set(key, string(content(key, random.Uint64())))
			}
		}
		for range 100 {
			change()
		}
		store.OnReply(func(context.Context, string, string) error {
			mu.Lock()
			defer mu.Unlock()
			if random.IntN(4) == 0 {
				change()
			}
			return nil
		})
		r, files := start(t, yaml, store), 0
		for range rounds {
			changed.Clear()
			// Each has a file for its complaints, since they write a line in several pieces.
			said := r.sh(`rm -rf out; mkdir -p out/tar out/find
				cp -r mnt out/cp 2>cp.err & rsync -r mnt/ out/rsync 2>rsync.err & tar -C mnt -c . 2>tar.err | tar -C out/tar -x &
				(cd mnt && find . -type f -exec cp --parents -t ../out/find {} +) 2>find.err; wait; cat *.err`)
			failed := map[string]bool{}
			for line := range strings.Lines(said) {
				key := fileName.FindString(line)
				if _, isChanged := changed.Load(key); isChanged && yaml == tooSmall && unreadable.MatchString(line) {
					failed[key] = true
				} else if !vanished.MatchString(line) && !directoryChanged.MatchString(line) {
					t.Errorf("with %q: %s", yaml, line)
				}
			}
			files += checkCopies(t, filepath.Join(r.dir, "out"), failed)
		}
		t.Logf("with %q: %d files", yaml, files)
		if files < rounds*4*10 {
			t.Error("that proves little")
		}
	}
}

// checkCopies checks all but those of the files that a tool has failed to read.
func checkCopies(t *testing.T, dir string, failed map[string]bool) (files int) {
	kit.Check(t, filepath.WalkDir(dir, func(path string, e fs.DirEntry, err error) error {
		if err != nil || e.IsDir() || failed[fileName.FindString(path)] {
			return err
		}
		got, err := os.ReadFile(path)
		var key string
		var version uint64
		_, _ = fmt.Sscanln(string(got), &key, &version)
		if !strings.HasSuffix(path, "/"+key) || !bytes.Equal(got, content(key, version)) {
			t.Errorf("%s, of %d bytes, is no version", path, len(got))
		}
		files++
		return err
	}))
	return files
}

// directoryChanged is what tar says, on any file system, of a directory whose names change under it.
var directoryChanged = regexp.MustCompile(`^tar: \.(/d\d(/e\d)?)?: file changed as we read it`)
