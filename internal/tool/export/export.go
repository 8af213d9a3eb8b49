// Package export copies a commit's files to a local directory.
package export

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/tiercache/tiercache"
)

// parallel is how many files are copied at once.
const parallel = 16

// Snapshot copies the files of s into dir, which must be empty or not exist. If that fails, it removes them again.
func Snapshot(ctx context.Context, s *tiercache.Snapshot, dir string) error {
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
	for _, name := range s.Commit.Files {
		g.Go(func() error { return copyFile(ctx, s, root, name) })
	}
	if err = g.Wait(); err != nil {
		for _, name := range s.Commit.Files {
			top, _, _ := strings.Cut(name, "/")
			err = errors.Join(err, root.RemoveAll(top))
		}
	}
	return err
}

func copyFile(ctx context.Context, s *tiercache.Snapshot, root *os.Root, name string) error {
	from, err := s.OpenFor(ctx, name, tiercache.Merge)
	if err != nil {
		return err
	}
	defer from.Close()
	if err := root.MkdirAll(path.Dir(name), 0o777); err != nil {
		return err
	}
	to, err := root.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o666)
	if err != nil {
		return err
	}
	_, err = from.WriteRange(ctx, to, 0, from.Size())
	return errors.Join(err, to.Sync(), to.Close())
}
