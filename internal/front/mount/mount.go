// Package mount shows an origin as a read-only FUSE file system, through the
// cache's public API alone.
package mount

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"syscall"
	"time"

	fusefs "github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/tiercache/tiercache"
)

// trustFor is how long the kernel, and a directory's listing, are trusted with a name.
const trustFor = time.Second

// A tree is what the nodes of one mount share.
type tree struct {
	cache   *tiercache.Cache
	top     *tiercache.Shard // the whole origin
	log     *slog.Logger
	mounted time.Time
}

// Serve mounts source, which is an origin or origin/prefix, at dir. It returns
// when ctx is done or someone unmounts it.
func Serve(ctx context.Context, c *tiercache.Cache, source, dir string, log *slog.Logger) error {
	origin, prefix, _ := strings.Cut(strings.TrimSuffix(source, "/"), "/")
	if _, err := c.Shard(origin, prefix); err != nil {
		return err
	}
	top, err := c.Shard(origin, "")
	if err != nil {
		return err
	}
	if _, err := os.ReadDir(dir); errors.Is(err, syscall.ENOTCONN) {
		return fmt.Errorf("%w; an earlier mount was killed: clear it with fusermount3 -u %s", err, dir)
	} else if err != nil {
		return err
	}
	timeout := trustFor
	server, err := fusefs.Mount(dir, &directory{tree: &tree{c, top, log, time.Now()}, key: prefix}, &fusefs.Options{
		EntryTimeout: &timeout, AttrTimeout: &timeout, UID: uint32(os.Getuid()), GID: uint32(os.Getgid()),
		MountOptions: fuse.MountOptions{
			Name: "tiercache", FsName: origin, Options: []string{"ro"}, DirectMount: true,
			MaxWrite: 1 << 20, MaxBackground: 64, DisableXAttrs: true, DisableSplice: true,
			Logger: slog.NewLogLogger(log.Handler(), slog.LevelDebug),
		},
	})
	if err != nil {
		return fmt.Errorf("cannot mount %s: %s%s", dir, strings.TrimSpace(err.Error()), remedy())
	}
	log.Info("mounted", "origin", source, "dir", dir)
	unmounted := make(chan struct{})
	go func() {
		server.Wait()
		close(unmounted)
	}()
	select {
	case <-unmounted:
		return nil
	case <-ctx.Done():
	}
	if err := server.Unmount(); err != nil {
		// It is in use. Detach it, so that no dead mount is left when we exit.
		if detachErr := detach(dir); detachErr != nil {
			return errors.Join(err, detachErr)
		}
		log.Warn("unmounted while in use; programs with open files there will get errors", "dir", dir)
	}
	return nil
}

func detach(dir string) error {
	if runtime.GOOS == "darwin" {
		return exec.Command("umount", "-f", dir).Run()
	}
	if exec.Command("fusermount3", "-u", "-z", dir).Run() == nil {
		return nil
	}
	return exec.Command("umount", "-l", dir).Run()
}

func remedy() string {
	if runtime.GOOS == "darwin" {
		return "; mounting needs macFUSE"
	}
	if _, err := os.Stat("/dev/fuse"); errors.Is(err, fs.ErrNotExist) {
		return "; there is no /dev/fuse: install fuse3 and run modprobe fuse, or give the container that device"
	}
	if _, err := exec.LookPath("fusermount3"); err != nil {
		return "; install FUSE, which is the package fuse3 on Debian"
	}
	return ""
}
