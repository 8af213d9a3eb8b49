package dirstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"
	"sync"
	"syscall"

	"github.com/tiercache/tiercache/remote"
)

const (
	pageSize   = 10_000
	maxTries   = 8
	maxCursors = 4
)

// cursors keep the names that the latest listings have yet to give, so that a
// large directory is read once and not for each page.
type cursors struct {
	mu     sync.Mutex
	serial int64
	open   []cursor
}

type cursor struct {
	token string
	rest  []string
}

// leave returns the token for rest: a number, and the name that they follow.
func (c *cursors) leave(after string, rest []string) string {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.serial++
	token := fmt.Sprint(c.serial, "/", after)
	c.open = append(slices.Delete(c.open, 0, max(len(c.open)+1-maxCursors, 0)), cursor{token, rest})
	return token
}

// take returns nil if the token's names have been dropped.
func (c *cursors) take(token string) (rest []string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if i := slices.IndexFunc(c.open, func(c cursor) bool { return c.token == token }); i >= 0 {
		rest = c.open[i].rest
		c.open = slices.Delete(c.open, i, i+1)
	}
	return rest
}

// List implements [remote.Store].
func (s *Store) List(ctx context.Context, dir, token string) (remote.Page, error) {
	var page remote.Page
	root, err := s.root(ctx, cmp.Or(dir, "top")) // the top has no key to check
	if err != nil {
		return page, err
	}
	defer root.Close()
	_, after, _ := strings.Cut(token, "/")
	names := s.cursors.take(token)
	// A file that is replaced under a new name while its directory is read could
	// be missed under both, so a page from which one vanished is read again.
	for tries, whole := 0, false; !whole && tries < maxTries; tries++ {
		if names == nil || tries > 0 {
			if names, err = namesAfter(root, dir, after); err != nil {
				return remote.Page{}, translate(err)
			}
		}
		if page, whole, err = pageOf(root, dir, names[:min(len(names), pageSize)]); err != nil {
			return remote.Page{}, err
		}
	}
	if len(names) > pageSize {
		page.Next = s.cursors.leave(names[pageSize-1], names[pageSize:])
	}
	return page, nil
}

func namesAfter(root *os.Root, dir, after string) ([]string, error) {
	f, err := root.OpenFile(path.Join(".", dir), os.O_RDONLY|syscall.O_DIRECTORY, 0)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	names, err := f.Readdirnames(0)
	names = slices.DeleteFunc(names, func(name string) bool { return name <= after || strings.HasPrefix(name, tempPrefix) })
	slices.Sort(names)
	return names, err
}

func pageOf(root *os.Root, dir string, names []string) (page remote.Page, whole bool, err error) {
	whole = true
	for _, name := range names {
		key := path.Join(dir, name)
		info, err := root.Stat(key)
		switch err = translate(err); {
		case errors.Is(err, fs.ErrNotExist), errors.Is(err, fs.ErrPermission):
			if _, err := root.Lstat(key); errors.Is(err, fs.ErrNotExist) {
				whole = false
			} else { // a link to nowhere, or out of the origin
				page.Omitted = append(page.Omitted, key)
			}
		case err != nil:
			return page, false, err
		case remote.CheckKey(name) != nil || (!info.IsDir() && !info.Mode().IsRegular()):
			page.Omitted = append(page.Omitted, key)
		case info.IsDir():
			page.Dirs = append(page.Dirs, key)
		default:
			page.Objects = append(page.Objects, describe(key, info))
		}
	}
	return page, whole, nil
}
