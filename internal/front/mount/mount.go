// Package mount shows an origin as a read-only FUSE file system. Names come from
// the cache's catalog, and bytes through its public face.
package mount

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net/http"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"time"

	fusefs "github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/tiercache/tiercache/internal/front"
	"github.com/tiercache/tiercache/remote"
)

const (
	fsType = "tiercache"
	// checkFor is how long a start waits for the origin's word on what is being mounted.
	checkFor = 5 * time.Second
)

// Options says what is mounted where, and for whom.
type Options struct {
	// Source is an origin, or origin/prefix.
	Source, Dir        string
	AllowOther, NoExec bool
	UID, GID           uint32
	FileMode, DirMode  fs.FileMode
	// Mounted is called once it is.
	Mounted func()
}

// Serve mounts, and returns when ctx is done or someone unmounts. [Prepare] comes first.
func Serve(ctx context.Context, node *front.Node, opts Options) error {
	names, top, err := node.Directory(opts.Source)
	if err != nil {
		return err
	}
	t := &tree{Options: opts, node: node, names: names, origin: names.Name("").Origin, mounted: time.Now()}
	t.root = newDirectory(t, top)
	if err := t.check(ctx); err != nil {
		return err
	}
	if !opts.AllowOther && opts.UID != uint32(os.Getuid()) {
		node.Logger.Warn("the owner of the files cannot enter the mount", "uid", opts.UID, "remedy", "add --allow-other")
	}
	flags := []string{"ro", "default_permissions"}
	if opts.NoExec {
		flags = append(flags, "noexec")
	}
	server, err := fusefs.Mount(opts.Dir, t.root, &fusefs.Options{
		NullPermissions: true, RootStableAttr: new(identity(top, nil)),
		MountOptions: fuse.MountOptions{
			Name: fsType, FsName: opts.Source, Options: flags, AllowOther: opts.AllowOther, DirectMount: true,
			MaxWrite: 1 << 20, MaxBackground: 64, DisableXAttrs: true, DisableSplice: true,
			Logger: slog.NewLogLogger(node.Logger.Handler(), slog.LevelDebug),
		},
	})
	if err != nil {
		return fmt.Errorf("cannot mount %s: %s%s", opts.Dir, strings.TrimSpace(err.Error()), remedy(opts))
	}
	defer t.passOnChanges()()
	node.Logger.Info("mounted", "origin", opts.Source, "dir", opts.Dir)
	opts.Mounted()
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
		if detachErr := detach(opts.Dir); detachErr != nil {
			return errors.Join(err, detachErr)
		}
		node.Logger.Warn("unmounted while in use; programs with open files there will get errors", "dir", opts.Dir)
	}
	return nil
}

// check names a wrong bucket or an empty prefix now, and not at the first read. It
// refuses only what no waiting will mend, and of which nothing is cached.
func (t *tree) check(ctx context.Context) error {
	patience, cancel := context.WithTimeoutCause(ctx, checkFor, os.ErrDeadlineExceeded)
	defer cancel()
	cached, err := t.names.Check(patience, t.root.key)
	url := t.node.Engine.Config().Origins[t.origin].URL
	url, _, _ = strings.Cut(url, "?") // it may hold a signature
	log := t.node.Logger.With("origin", t.Source, "url", url)
	switch {
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case err == nil:
	case !cached && (errors.Is(err, remote.ErrRejected) || badCredentials(err)):
		return fmt.Errorf("cannot mount %s, of %s: %w", t.Source, url, err)
	case errors.Is(err, fs.ErrNotExist):
		log.Warn("there are no files under this prefix, so the mount is empty", "remedy", "check its spelling")
	case badCredentials(err):
		log.Warn("the origin refuses the credentials", "error", err)
	case errors.Is(err, errors.ErrUnsupported), errors.Is(err, fs.ErrPermission):
		log.Warn("the origin does not list, so files can only be opened by name", "error", err)
	default:
		log.Warn("the origin does not answer; until it does, the mount has only what is cached", "error", err)
	}
	return nil
}

// badCredentials tells those from a key that may only not list.
func badCredentials(err error) bool {
	r := remote.RefusalIn(err)
	return errors.Is(err, fs.ErrPermission) && (r.Status == http.StatusUnauthorized || (r.Code != "" && r.Code != "AccessDenied"))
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

func remedy(opts Options) string {
	if runtime.GOOS == "darwin" {
		return "; mounting needs macFUSE"
	}
	if _, err := os.Stat("/dev/fuse"); errors.Is(err, fs.ErrNotExist) {
		return "; there is no /dev/fuse: install fuse3 and run modprobe fuse, or give the container that device"
	}
	if _, err := exec.LookPath("fusermount3"); err != nil {
		return "; install FUSE, which is the package fuse3 on Debian"
	}
	if opts.AllowOther && os.Getuid() != 0 {
		return "; for any user but root, --allow-other needs user_allow_other in /etc/fuse.conf"
	}
	return ""
}
