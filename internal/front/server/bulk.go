package server

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync"

	"github.com/bmatcuk/doublestar/v4"
	"golang.org/x/sync/errgroup"

	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/internal/engine/catalog"
	"github.com/tiercache/tiercache/remote"
)

// routeBulk adds a route that applies do to the selected files: those at the
// origin, or without atOrigin those that the cache knows.
func (s *Server) routeBulk(verb string, atOrigin bool, do action) {
	s.routeSelection(verb, func(b *bulk, sel Selection) {
		b.selectFiles(sel, atOrigin)
		b.run(do)
	})
}

// routeSelection adds a route that takes a [Selection], and streams the progress of work.
func (s *Server) routeSelection(verb string, work func(*bulk, Selection)) {
	s.mux.HandleFunc("POST /admin/"+verb, func(w http.ResponseWriter, r *http.Request) {
		var sel Selection
		dec := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxAdminBody))
		dec.DisallowUnknownFields()
		if err := dec.Decode(&sel); err != nil {
			status := http.StatusBadRequest
			if _, large := errors.AsType[*http.MaxBytesError](err); large {
				status = http.StatusRequestEntityTooLarge
			}
			http.Error(w, `the body is JSON of at most 8 MiB, such as {"keys": ["origin/key"], "globs": ["origin/**"]}: `+err.Error(), status)
			return
		}
		_, _ = io.Copy(io.Discard, r.Body)
		w.Header().Set("Content-Type", "application/x-ndjson")
		b := &bulk{Server: s, ctx: r.Context(), w: w, sizes: map[string]int64{}}
		work(b, sel)
		b.report("", nil, func(p *Progress) { p.Finished = b.ctx.Err() == nil })
	})
}

// A bulk is one request that works on many files.
type bulk struct {
	*Server
	ctx context.Context
	w   http.ResponseWriter

	mu       sync.Mutex
	sizes    map[string]int64 // of the selected files, by origin/key
	progress Progress
}

// report applies change to the progress, and sends that, with a failure if err is not nil.
func (b *bulk) report(path string, err error, change func(*Progress)) {
	b.mu.Lock()
	defer b.mu.Unlock()
	change(&b.progress)
	if err != nil {
		b.progress.Failures++
	}
	line := b.progress
	if err != nil {
		if inner, ok := errors.AsType[*fs.PathError](err); ok {
			err = inner.Err
		}
		line.Path, line.Error, line.Missing = path, err.Error(), errors.Is(err, fs.ErrNotExist)
	}
	_ = json.NewEncoder(b.w).Encode(line)
	_ = http.NewResponseController(b.w).Flush()
}

func (b *bulk) refuse(path string, err error) { b.report(path, err, func(*Progress) {}) }

func (b *bulk) add(path string, size int64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if _, has := b.sizes[path]; !has {
		b.sizes[path] = size
		b.progress.Files++
		b.progress.Bytes += size
	}
}

var errNotCached = fmt.Errorf("%w in the cache", fs.ErrNotExist)

func (b *bulk) selectFiles(sel Selection, atOrigin bool) {
	var known []string
	if !atOrigin {
		known = slices.DeleteFunc(b.engine.KnownFiles(""), func(path string) bool { return b.node.CheckScope(path) != nil })
	}
	b.each(sel.Keys, func(key string) {
		t, err := b.node.Locate(key)
		defer t.Done()
		var size int64
		if _, has := slices.BinarySearch(known, key); err == nil && !atOrigin && !has {
			err = errNotCached
		} else if err == nil && atOrigin {
			var f *engine.File
			if f, err = t.Shard.Lookup(b.ctx, t.Name, engine.OpenOptions{}); err == nil {
				size = f.Size()
				_ = f.Close()
			}
		}
		if err != nil {
			b.refuse(key, err)
		} else {
			b.add(key, size)
		}
	})
	for _, glob := range sel.Globs {
		var matches int
		var err error
		found := func(path string, size int64) {
			matches++
			b.add(path, size)
		}
		if !doublestar.ValidatePattern(glob) {
			err = fmt.Errorf("%w: not a valid glob", fs.ErrInvalid)
		} else if atOrigin {
			base, _ := doublestar.SplitPattern(glob)
			err = b.walk(base, glob, found)
		}
		for _, path := range known {
			if err == nil && doublestar.MatchUnvalidated(glob, path) {
				found(path, 0)
			}
		}
		if err == nil && matches == 0 {
			err = fmt.Errorf("%w: nothing matches", fs.ErrNotExist)
		}
		if err != nil {
			b.refuse(glob, err)
		}
	}
}

// walk lists dir, which is origin/prefix, and those below it that glob can reach.
func (b *bulk) walk(dir, glob string, found func(path string, size int64)) error {
	origin, key, _ := strings.Cut(dir, "/")
	if origin == "." {
		return fmt.Errorf("%w: a glob must start with an origin's name", fs.ErrInvalid)
	} else if err := b.node.CheckScope(dir + "/"); err != nil {
		return err
	}
	top, err := b.engine.Locate(origin + "/*") // any name at the top is in the shard of the whole origin
	if err != nil {
		return err
	}
	defer top.Done()
	if err := remote.CheckKey(key); key != "" && err != nil {
		return err
	}
	listing, err := top.Shard.Tree().List(b.ctx, key)
	if key == "" && errors.Is(err, fs.ErrNotExist) {
		return nil // an origin with no files yet
	} else if err != nil {
		return err
	}
	for e := range listing.All() {
		child := dir + "/" + e.Name
		switch {
		case len(b.sizes) >= maxSelection:
			return fmt.Errorf("%w: over a million files match", fs.ErrInvalid)
		case !e.IsDir() && doublestar.MatchUnvalidated(glob, child):
			found(child, e.Version.Size)
		case e.IsDir() && (strings.Contains(glob, "**") || strings.Count(child, "/") < strings.Count(glob, "/")):
			if err := b.walk(child, glob, found); err != nil {
				return err
			}
		}
	}
	return nil
}

func (b *bulk) each(paths []string, do func(string)) {
	var g errgroup.Group
	g.SetLimit(bulkWorkers)
	for _, path := range paths {
		if b.ctx.Err() == nil {
			g.Go(func() error {
				do(path)
				return nil
			})
		}
	}
	_ = g.Wait()
}

func (b *bulk) run(do action) {
	b.report("", nil, func(*Progress) {})
	b.each(slices.Sorted(maps.Keys(b.sizes)), func(path string) {
		var counted int64
		reach := func(p *Progress, bytes int64) { p.DoneBytes, counted = p.DoneBytes+bytes-counted, bytes }
		t, err := b.node.Locate(path)
		defer t.Done()
		if err == nil {
			err = do(b.ctx, t.Shard, t.Name, func(bytes int64) { b.report(path, nil, func(p *Progress) { reach(p, bytes) }) })
		}
		b.report(path, err, func(p *Progress) {
			if err == nil {
				p.DoneFiles++
				reach(p, b.sizes[path])
			}
		})
	})
}

var errNoDirectory = fmt.Errorf("%w: there is no directory of that name", fs.ErrNotExist)

// fillNames takes each key for a directory, and has the catalog list all below it.
func (b *bulk) fillNames(sel Selection) {
	for _, glob := range sel.Globs {
		b.refuse(glob, fmt.Errorf("%w: names are warmed by prefix, and not by glob", fs.ErrInvalid))
	}
	for _, path := range sel.Keys {
		tree, top, err := b.node.Directory(path)
		if err == nil {
			err = tree.Fill(b.ctx, top, func(dir string, l *catalog.Listing, err error) {
				if dir != top && errors.Is(err, fs.ErrNotExist) {
					return // emptied meanwhile
				} else if errors.Is(err, fs.ErrNotExist) {
					err = errNoDirectory
				}
				b.report(tree.Name(dir).String(), err, func(p *Progress) {
					if err == nil {
						p.Files, p.DoneFiles = p.Files+l.Len(), p.DoneFiles+l.Len()
					}
				})
			})
		}
		if err != nil {
			b.refuse(path, err)
		}
	}
}
