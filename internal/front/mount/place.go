package mount

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/tiercache/tiercache/policies"
)

// Prepare readies dir for a mount of source, before the cache is opened, and returns its real
// path. It clears a mount of ours that has died, and refuses one through which the cache would read itself.
func Prepare(cfg policies.Config, source, dir string, log *slog.Logger) (string, error) {
	dir = resolve(dir)
	for {
		var stat syscall.Statfs_t
		err := syscall.Statfs(dir, &stat) // unlike a stat, the kernel keeps no answer to it
		ours, dead := mountedType(dir) == "fuse."+fsType, errors.Is(err, syscall.ENOTCONN)
		if ours && !dead {
			return "", fmt.Errorf("%s is mounted already; unmount it first", dir)
		}
		if !ours && dead {
			return "", fmt.Errorf("%s: %w; another program's mount has died there: clear it with fusermount3 -u", dir, err)
		}
		if !ours {
			break
		}
		if err := detach(dir); err != nil {
			return "", fmt.Errorf("cannot clear the dead mount at %s: %w", dir, err)
		}
		log.Warn("cleared the mount that an earlier run had left dead", "dir", dir)
	}
	if info, err := os.Stat(dir); err != nil {
		return "", err
	} else if !info.IsDir() {
		return "", fmt.Errorf("%w: %s is not a directory", fs.ErrInvalid, dir)
	}
	return dir, checkPlace(cfg, source, dir)
}

func checkPlace(cfg policies.Config, source, dir string) error {
	refuse := func(what, path string) error {
		return fmt.Errorf("%w: a mount at %s would overlap %s, %s; choose another directory", fs.ErrInvalid, dir, what, path)
	}
	for _, path := range append(slices.Clone(cfg.Dirs), cfg.MetadataDir) {
		if path != "" && (within(path, dir) || within(dir, path)) {
			return refuse("the cache", path)
		}
	}
	mounted, prefix, _ := strings.Cut(source, "/")
	for name, o := range cfg.Origins {
		u, err := url.Parse(o.URL)
		if err != nil || u.Scheme != "file" {
			continue
		}
		shown := name == mounted || name == cfg.Origins[mounted].Fallback
		if within(u.Path, dir) || (shown && (within(filepath.Join(u.Path, prefix), dir) || within(dir, filepath.Join(u.Path, prefix)))) {
			return refuse("the origin "+name, u.Path)
		}
	}
	return nil
}

// within reports whether the way to path, which need not exist, passes dir, by any link or bind mount.
func within(path, dir string) bool {
	target, err := os.Stat(dir)
	written, _ := filepath.Abs(path)
	for _, path := range []string{written, resolve(path)} {
		for last := ""; path != last && err == nil; last, path = path, filepath.Dir(path) {
			if info, err := os.Stat(path); err == nil && os.SameFile(info, target) {
				return true
			}
		}
	}
	return false
}

// resolve returns path as an absolute one, with its links followed. It may be missing, or a dead mount.
func resolve(path string) string {
	path, _ = filepath.Abs(path)
	const maxLinks = 40
	for range maxLinks {
		if parent, err := filepath.EvalSymlinks(filepath.Dir(path)); err == nil {
			path = filepath.Join(parent, filepath.Base(path))
		} else if errors.Is(err, fs.ErrNotExist) {
			return filepath.Join(resolve(filepath.Dir(path)), filepath.Base(path))
		}
		target, err := os.Readlink(path)
		if err != nil {
			break
		}
		if !filepath.IsAbs(target) {
			target = filepath.Join(filepath.Dir(path), target)
		}
		path = filepath.Clean(target)
	}
	return path
}

var mountEscapes = strings.NewReplacer(" ", `\040`, "\t", `\011`, "\n", `\012`, `\`, `\134`)

// mountedType returns the type of the topmost file system at dir, as far as Linux says.
func mountedType(dir string) (kind string) {
	table, _ := os.ReadFile("/proc/self/mounts")
	for line := range strings.Lines(string(table)) {
		if fields := strings.Split(line, " "); len(fields) > 2 && fields[1] == mountEscapes.Replace(dir) {
			kind = fields[2]
		}
	}
	return kind
}
