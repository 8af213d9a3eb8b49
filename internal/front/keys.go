package front

import (
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/bmatcuk/doublestar/v4"

	"github.com/tiercache/tiercache/policies"
)

// A Key is one that signs S3 requests.
type Key struct {
	Secret policies.Secret
	Right  Right
	// Origins and Paths are empty where they set no bound.
	Origins, Paths []string
}

func loadKeys(cfg []policies.S3Key) (map[string]*Key, error) {
	keys := map[string]*Key{}
	for _, k := range cfg {
		secret, err := k.Secret.Load()
		if err != nil {
			return nil, fmt.Errorf("the secret of %s: %w", k.ID, err)
		}
		keys[k.ID] = &Key{secret, Read, k.Origins, k.Paths}
		if k.Access == "write" {
			keys[k.ID].Right = Write
		}
	}
	return keys, nil
}

func (k *Key) anyPath(test func(glob string) bool) bool {
	return len(k.Paths) == 0 || slices.ContainsFunc(k.Paths, test)
}

// Sees reports whether k is for any of an origin.
func (k *Key) Sees(origin string) bool {
	return (len(k.Origins) == 0 || slices.Contains(k.Origins, origin)) && k.anyPath(func(glob string) bool {
		first, _, _ := strings.Cut(glob, "/")
		return doublestar.MatchUnvalidated(first, origin)
	})
}

// Reaches reports whether k's paths have origin/key, also as a store on a file system would read that.
func (k *Key) Reaches(name string) bool {
	reaches := func(name string) bool {
		return k.anyPath(func(glob string) bool {
			return covers(glob, name) || (!strings.HasSuffix(glob, "/**") && doublestar.MatchUnvalidated(glob, name))
		})
	}
	dir, base := path.Split(name)
	return len(k.Paths) == 0 || (reaches(name) && reaches(path.Clean(dir)+"/"+base))
}

// Covers reports whether k's paths have every origin/key that begins with prefix.
func (k *Key) Covers(prefix string) bool {
	dir, _ := path.Split(prefix)
	return k.anyPath(func(glob string) bool { return covers(glob, dir) && covers(glob, path.Clean(dir)+"/") })
}

// covers reports whether glob takes in all of some directory that name lies below.
func covers(glob, name string) bool {
	dirs, ok := strings.CutSuffix(glob, "/**")
	for i := 0; ok && i < len(name); i++ {
		if name[i] == '/' && doublestar.MatchUnvalidated(dirs, name[:i]) {
			return true
		}
	}
	return glob == "**"
}
