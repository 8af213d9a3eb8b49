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

// TestToolsGetWholeVersionsOfAChangingOrigin changes the origin at one in four of its replies.
func TestToolsGetWholeVersionsOfAChangingOrigin(t *testing.T) {
	kit.Program(t, "rsync", "apt-get install rsync")
	rounds := 3
	if kit.Long() {
		rounds = 60
	}
	for _, yaml := range []string{"", "origins: {o: {list_ttl: 0s, revalidate: 0s}}", "{origins: {o: {list_ttl: 1h}}, tier2: {capacity: 8MiB}}"} {
		store, random := new(kit.Objects), rand.New(rand.NewPCG(kit.Seed(t), 0))
		var mu sync.Mutex
		change := func() {
			key := fmt.Sprintf("d%d/e%d/f%d", random.IntN(4), random.IntN(4), random.IntN(4))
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
			said := r.sh(`rm -rf out; mkdir -p out/tar out/find
				cp -r mnt out/cp & rsync -r mnt/ out/rsync & tar -C mnt -c . | tar -C out/tar -x &
				(cd mnt && find . -type f -exec cp --parents -t ../out/find {} +); wait`)
			for line := range strings.Lines(said) {
				if !vanished.MatchString(line) && !directoryChanged.MatchString(line) {
					t.Errorf("with %q: %s", yaml, line)
				}
			}
			files += checkCopies(t, filepath.Join(r.dir, "out"))
		}
		t.Logf("with %q: %d files", yaml, files)
		if files < rounds*4*10 {
			t.Error("that proves little")
		}
	}
}

func checkCopies(t *testing.T, dir string) (files int) {
	kit.Check(t, filepath.WalkDir(dir, func(path string, e fs.DirEntry, err error) error {
		if err != nil || e.IsDir() {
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
