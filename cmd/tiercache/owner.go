package main

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"strings"
	"syscall"

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/internal/vfs"
	"github.com/tiercache/tiercache/policies"
)

// openCache is [tiercache.Open] for a command, which may be root's. Only closeCache may close it.
func openCache(cfg policies.Config, log *slog.Logger) (c *tiercache.Cache, closeCache func() error, err error) {
	if c, err = tiercache.Open(cfg, tiercache.WithLogger(log)); err != nil {
		return nil, nil, handBack(cfg, err)
	}
	return c, func() error { return handBack(cfg, c.Close()) }, nil
}

// handBack gives what root has made in another user's cache to that user, whose daemon could
// not open it otherwise. It comes after the cache was used, with the outcome err, which it passes on.
func handBack(cfg policies.Config, err error) error {
	if os.Geteuid() != 0 {
		return err
	}
	stored := !errors.Is(err, vfs.ErrInUse) // else only directories can have been set up
	for _, dir := range append([]string{cfg.MetadataDir}, cfg.Dirs...) {
		root, openErr := os.OpenRoot(dir) // so that no link of the owner's leads out of it
		if openErr != nil {
			continue // it is not set, or its disk has failed
		}
		if failure := errors.Join(handBackBelow(root, stored), root.Close()); failure != nil {
			err = errors.Join(err, fmt.Errorf("give the files in %s to its owner: %w", dir, failure))
		}
	}
	return err
}

func handBackBelow(root *os.Root, stored bool) error {
	top, err := statOf(root, ".")
	if err != nil || top.Uid == 0 {
		return err
	}
	return fs.WalkDir(root.FS(), ".", func(path string, entry fs.DirEntry, err error) error {
		first, _, _ := strings.Cut(path, "/")
		ours := first == "blocks" || strings.HasPrefix(first, "tiercache")
		switch {
		case !ours && path != "." && entry.IsDir():
			return fs.SkipDir
		case ours && err == nil:
			err = giveTo(top, root, path)
		}
		if errors.Is(err, fs.ErrNotExist) { // a daemon is at work there
			return nil
		} else if err == nil && path == "blocks" && entry.IsDir() && !stored {
			return fs.SkipDir
		}
		return err
	})
}

// giveTo changes the owner of path, if it is root's and no link to some other file.
func giveTo(owner *syscall.Stat_t, root *os.Root, path string) error {
	stat, err := statOf(root, path)
	if err != nil || stat.Uid != 0 || (stat.Mode&syscall.S_IFMT != syscall.S_IFDIR && stat.Nlink > 1) {
		return err
	}
	return root.Lchown(path, int(owner.Uid), int(owner.Gid))
}

func statOf(root *os.Root, path string) (*syscall.Stat_t, error) {
	info, err := root.Lstat(path)
	if err != nil {
		return nil, err
	}
	stat, _ := info.Sys().(*syscall.Stat_t)
	return stat, nil
}
