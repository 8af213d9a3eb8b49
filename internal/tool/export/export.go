// Package export copies a commit's files to a local directory.
package export

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/internal/engine/commit"
	"github.com/tiercache/tiercache/internal/engine/fetch"
	"github.com/tiercache/tiercache/workingset"
)

// parallel is how many files are copied at once.
const parallel = 16

// Snapshot copies s, which is one of shard's, into dir. That must be empty or not exist. If the copy fails, it is removed again.
func Snapshot(ctx context.Context, shard *engine.Shard, s *commit.Snapshot, dir string) error {
	if err := os.MkdirAll(dir, 0o777); err != nil {
		return err
	}
	if entries, err := os.ReadDir(dir); err != nil {
		return err
	} else if len(entries) > 0 {
		return fmt.Errorf("%s is not empty, and has been left alone: %w", dir, fs.ErrExist)
	}
	root, err := os.OpenRoot(dir)
	if err != nil {
		return err
	}
	defer root.Close()
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(parallel)
	for name, f := range s.Named() {
		g.Go(func() error {
			from, err := shard.OpenNamed(name, fetch.Merge, s.Entry)
			if err != nil {
				return err
			}
			defer from.Close()
			return copyFile(ctx, from, root, f.Mode)
		})
	}
	if err = g.Wait(); err == nil {
		err = finishDirs(root, s.Dirs)
	}
	if err != nil {
		made, _ := os.ReadDir(dir)
		for _, entry := range made {
			err = errors.Join(err, root.RemoveAll(entry.Name()))
		}
	}
	return err
}

func copyFile(ctx context.Context, from *engine.File, root *os.Root, mode uint32) error {
	name, perm := from.Name(), fs.FileMode(0o666)
	if err := root.MkdirAll(path.Dir(name), 0o777); err != nil {
		return err
	}
	if mode != 0 {
		perm = 0o600 // until it has its own
	}
	to, err := root.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, perm)
	if err != nil {
		return err
	}
	_, err = from.WriteRange(ctx, to, 0, from.Size())
	return errors.Join(err, to.Sync(), to.Close(), restore(root, name, mode, from.Written()))
}

// finishDirs makes those that are empty, and gives each its attributes after all that is within it.
func finishDirs(root *os.Root, dirs []workingset.Dir) error {
	for _, d := range slices.SortedFunc(slices.Values(dirs), func(a, b workingset.Dir) int { return strings.Compare(b.Name, a.Name) }) {
		if err := errors.Join(root.MkdirAll(d.Name, 0o777), restore(root, d.Name, d.Mode, d.Written)); err != nil {
			return err
		}
	}
	return nil
}

// restore sets what a commit has of a name's permissions and time. Setuid is left out, since the owner is another.
func restore(root *os.Root, name string, mode uint32, written time.Time) error {
	err := root.Chtimes(name, time.Time{}, written)
	if mode != 0 && err == nil {
		err = root.Chmod(name, fs.FileMode(mode).Perm())
	}
	return err
}
