package xrootstore

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"

	"github.com/tiercache/tiercache/internal/xrootx"
	"github.com/tiercache/tiercache/remote"
)

const maxServers = 1024

// List implements [remote.Store]. Behind a redirector it joins the listings of
// all the servers that have dir, and fails if one of them does.
func (s *Store) List(ctx context.Context, dir, _ string) (page remote.Page, err error) {
	p := s.dir
	if dir != "" {
		if p, err = s.path(dir); err != nil {
			return page, err
		}
	}
	servers, err := s.holders(ctx, p)
	if err != nil {
		return page, err
	}
	seen, found := map[string]bool{}, false
	for _, server := range servers {
		c, err := s.route(ctx, server, xrootx.Request{Code: xrootx.Dirlist, Params: xrootx.Params{15: xrootx.ListStat}}, p,
			func(c *conn, _ string, reply []byte) error {
				return s.addEntries(c, &page, seen, dir, xrootx.Text(reply))
			})
		s.pool.put(c)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return remote.Page{}, err
		}
		found = found || err == nil
	}
	if !found && dir != "" {
		return page, fs.ErrNotExist
	}
	return page, nil
}

// holders returns the data servers to ask for path.
func (s *Store) holders(ctx context.Context, path string) (servers []string, err error) {
	c := s.pool.take(ctx, func(c *conn) bool { return c.address == s.address })
	if c == nil {
		if c, err = s.dial(ctx, s.address); err != nil {
			return nil, err
		}
	}
	manager := c.flags&xrootx.IsManager != 0
	s.pool.put(c)
	if !manager {
		return []string{s.address}, nil
	}
	return s.locate(ctx, "*"+path)
}

// locate returns the data servers that the redirector names for path.
func (s *Store) locate(ctx context.Context, path string) (servers []string, err error) {
	const byName = 0x0501
	for managers, i := []string{s.address}, 0; i < len(managers); i++ {
		c, err := s.routeAround(ctx, nil, managers[i], xrootx.Request{Code: xrootx.Locate, Params: xrootx.Params{}.With16(0, byName)}, path,
			func(_ *conn, _ string, reply []byte) error {
				for _, entry := range strings.Fields(xrootx.Text(reply)) {
					list := &servers
					if len(entry) < 3 || len(servers)+len(managers) > maxServers {
						return fmt.Errorf("%w: the answer to a locate", xrootx.ErrMalformed)
					} else if entry[0] == 'M' || entry[0] == 'm' {
						list = &managers
					}
					if address := plainAddress(entry[2:]); !slices.Contains(*list, address) {
						*list = append(*list, address)
					}
				}
				return nil
			})
		s.pool.put(c)
		if err != nil && (i == 0 || !errors.Is(err, fs.ErrNotExist)) {
			return nil, err
		}
	}
	return servers, nil
}

// plainAddress turns "[::10.0.0.1]:1094", an old way to write IPv4, into one that can be dialled.
func plainAddress(address string) string {
	if host, port, ok := strings.Cut(strings.TrimPrefix(address, "[::"), "]"); ok && strings.Count(host, ".") == 3 && !strings.Contains(host, ":") {
		return host + port
	}
	return address
}

func (s *Store) addEntries(server *conn, page *remote.Page, seen map[string]bool, dir, text string) error {
	text, withStat := strings.CutPrefix(text, xrootx.StatListing)
	text = strings.Trim(text, "\n")
	if text == "" {
		return nil
	}
	lines := strings.Split(text, "\n")
	if !withStat || len(lines)%2 != 0 {
		return fmt.Errorf("%w: the server's listing has no stat line for each name", remote.ErrRejected)
	}
	for entry := range slices.Chunk(lines, 2) {
		name, key := entry[0], path.Join(dir, entry[0])
		info, err := xrootx.ParseInfo(entry[1])
		if err != nil {
			return err
		}
		switch obj, err := s.describe(server, key, info); {
		case seen[name] || errors.Is(err, errUnfinished):
		case remote.CheckKey(name) != nil || strings.ContainsAny(name, "/?") || info.Flags&xrootx.Special != 0:
			page.Omitted = append(page.Omitted, strings.TrimPrefix(dir+"/"+name, "/"))
		case err != nil:
			page.Dirs = append(page.Dirs, key)
		default:
			page.Objects = append(page.Objects, obj)
		}
		seen[name] = true
	}
	return nil
}
