// Package mount_test drives a mount with real tools. It is used only from other
// processes: a Go program that maps a file on its own mount can deadlock.
package mount_test

import (
	"context"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/internal/front"
	"github.com/tiercache/tiercache/internal/front/mount"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote"
)

// A rig has the origin "o" mounted at mnt, in dir.
type rig struct {
	testing.TB
	dir   string
	shard *tiercache.Shard
}

// try mounts store, for anyone if the test runs as root.
func try(t testing.TB, yaml string, store remote.Store) (*rig, error) {
	kit.NeedFUSE(t)
	r := &rig{TB: t, dir: t.TempDir()}
	cfg, err := policies.Parse([]byte(yaml))
	kit.Check(t, err)
	cfg.Dirs = []string{filepath.Join(r.dir, "cache")}
	c, err := tiercache.Open(cfg, tiercache.WithStore("o", store), tiercache.WithLogger(kit.Quiet),
		tiercache.WithDiskProbe(func(string) (tiercache.DiskUsage, error) { return tiercache.DiskUsage{FreeBytes: 1 << 40}, nil }))
	kit.Check(t, err)
	t.Cleanup(func() { kit.Check(t, c.Close()) })
	r.shard, err = c.Shard("o", "")
	kit.Check(t, err)
	node, err := front.New((*engine.Engine)(c), front.Options{Logger: kit.Quiet})
	kit.Check(t, err)

	mounted, ended := make(chan struct{}), make(chan error, 1)
	opts := mount.Options{
		Source: "o", Dir: filepath.Join(r.dir, "mnt"), FileMode: new(fs.FileMode(0o640)), DirMode: new(fs.FileMode(0o755)), UID: uint32(os.Getuid()), GID: 4242,
		AllowOther: os.Getuid() == 0, Mounted: func() { close(mounted) },
	}
	kit.Check(t, os.Mkdir(opts.Dir, 0o755))
	ctx, stop := context.WithCancel(context.Background())
	go func() { ended <- mount.Serve(ctx, node, opts) }()
	select {
	case err := <-ended:
		stop()
		return nil, err
	case <-mounted:
	}
	t.Cleanup(func() {
		stop()
		kit.Check(t, <-ended)
	})
	return r, nil
}

func start(t testing.TB, yaml string, store remote.Store) *rig {
	r, err := try(t, yaml, store)
	kit.Check(t, err)
	return r
}

func (r *rig) command(script string) *exec.Cmd {
	cmd := exec.Command("sh", "-c", script)
	cmd.Dir, cmd.Env = r.dir, append(os.Environ(), "LC_ALL=C")
	return cmd
}

// sh returns all that script prints, whether or not it fails.
func (r *rig) sh(script string) string {
	out, _ := r.command(script).CombinedOutput()
	return string(out)
}

func (r *rig) want(script, want string) {
	r.Helper()
	if got := r.sh(script); got != want {
		r.Errorf("%s: got %.300q, want %.300q", script, got, want)
	}
}
