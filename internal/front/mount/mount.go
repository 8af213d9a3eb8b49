// Package mount is the FUSE front. It shows an origin with the names of the cache's
// catalog, a shard's primary as a writable directory, or a replica that follows that.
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

	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/internal/front"
	"github.com/tiercache/tiercache/remote"
)

const (
	fsType = "tiercache"
	// checkFor is how long a start waits for the origin's word on what is being mounted.
	checkFor = 5 * time.Second
)

// A Role is what a mount shows.
type Role uint8

// The roles.
const (
	// Origin shows an origin's objects, read-only.
	Origin Role = iota
	// Primary shows a shard, as its one writer.
	Primary
	// Replica shows a shard's newest commit, read-only.
	Replica
)

// Options says what is mounted where, and for whom.
type Options struct {
	// Source is an origin, or origin/prefix.
	Source, Dir        string
	Role               Role
	AllowOther, NoExec bool
	UID, GID           uint32
	// FileMode and DirMode, unless they are nil, are shown in place of each file's own permissions.
	FileMode, DirMode *fs.FileMode
	// Mounted is called once it is.
	Mounted func()
}

// Serve mounts, and returns when ctx is done or someone unmounts. A primary has then made its last commit. [Prepare] comes first.
func Serve(ctx context.Context, node *front.Node, opts Options) error {
	if !opts.AllowOther && opts.UID != uint32(os.Getuid()) {
		node.Logger.Warn("the owner of the files cannot enter the mount", "uid", opts.UID, "remedy", "add --allow-other")
	}
	s := &session{Options: opts, node: node, base: opts.Source}
	switch opts.Role {
	case Primary:
		return s.servePrimary(ctx)
	case Replica:
		return s.serveReplica(ctx)
	default:
		return s.serveOrigin(ctx)
	}
}

func (s *session) serveOrigin(ctx context.Context) error {
	names, top, err := s.node.Directory(s.Source)
	if err != nil {
		return err
	}
	s.base = names.Name("").Origin
	t := &tree{session: s, names: names, mounted: time.Now()}
	t.root = newDirectory(t, top)
	if err := t.check(ctx); err != nil {
		return err
	}
	server, err := s.mount(t.root, identity(top, nil))
	if err != nil {
		return err
	}
	defer t.passOnChanges()()
	return s.serve(ctx, server)
}

// shard returns the one that is to be mounted.
func (s *session) shard() (*engine.Shard, error) {
	origin, prefix, _ := strings.Cut(strings.TrimSuffix(s.Source, "/"), "/")
	return s.node.Engine.Shard(origin, prefix)
}

// mount puts root in place. Programs that come to it wait until [session.serve] is called.
func (s *session) mount(root fusefs.InodeEmbedder, id fusefs.StableAttr) (*fuse.Server, error) {
	flags := []string{"default_permissions"}
	if s.Role != Primary {
		flags = append(flags, "ro")
	}
	if s.NoExec {
		flags = append(flags, "noexec")
	}
	opts := &fusefs.Options{
		NullPermissions: true, RootStableAttr: &id,
		MountOptions: fuse.MountOptions{
			Name: fsType, FsName: s.Source, Options: flags, AllowOther: s.AllowOther, DirectMount: true,
			MaxWrite: 1 << 20, MaxBackground: 64, DisableXAttrs: true, DisableSplice: true,
			// A shard's bytes change only through the kernel, and its names cost nothing to look up.
			ExplicitDataCacheControl: s.Role != Origin, DisableReadDirPlus: s.Role != Origin,
			Logger: slog.NewLogLogger(s.node.Logger.Handler(), slog.LevelDebug),
		},
	}
	server, err := fuse.NewServer(fusefs.NewNodeFS(root, opts), s.Dir, &opts.MountOptions)
	if err != nil {
		return nil, fmt.Errorf("cannot mount %s: %s%s", s.Dir, strings.TrimSpace(err.Error()), remedy(s.Options))
	}
	return server, nil
}

// serve returns once the mount has been taken down, which it does itself when ctx is done.
func (s *session) serve(ctx context.Context, server *fuse.Server) error {
	go server.Serve()
	// That opens a file in the mount, which its owner and mode may rightly forbid this process.
	if err := server.WaitMount(); err != nil && !errors.Is(err, fs.ErrPermission) {
		return errors.Join(fmt.Errorf("cannot mount %s: %w", s.Dir, err), s.detach())
	}
	s.node.Logger.Info("mounted", "origin", s.Source, "dir", s.Dir)
	s.Mounted()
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
		if detachErr := s.detach(); detachErr != nil {
			return errors.Join(err, detachErr)
		}
		s.node.Logger.Warn("unmounted while in use; programs with open files there will get errors", "dir", s.Dir)
	}
	return nil
}

// check names a wrong bucket or an empty prefix now, and not at the first read. It
// refuses only what no waiting will mend, and of which nothing is cached.
func (t *tree) check(ctx context.Context) error {
	patience, cancel := context.WithTimeoutCause(ctx, checkFor, os.ErrDeadlineExceeded)
	defer cancel()
	cached, err := t.names.Check(patience, t.root.key)
	url := t.node.Engine.Config().Origins[t.base].URL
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

// detach leaves alone the file system underneath, should someone have unmounted already.
func (s *session) detach() error {
	if runtime.GOOS == "linux" && mountedType(s.Dir) != "fuse."+fsType {
		return nil
	}
	return detach(s.Dir)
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
