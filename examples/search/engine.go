package main

import (
	"bytes"
	"context"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/sourcegraph/zoekt"
	"github.com/sourcegraph/zoekt/index"
	"github.com/sourcegraph/zoekt/query"

	"github.com/tiercache/tiercache"
)

// contentPerFile is how much source goes into one index file.
const contentPerFile = 16 << 20

// buildIndex indexes the Go files below source into dir. It returns the index files' names and total size.
func buildIndex(source, dir string) (names []string, size int64, err error) {
	var b *index.ShardBuilder
	flush := func() error {
		names = append(names, fmt.Sprintf("%d.zoekt", len(names)))
		var out bytes.Buffer
		if err := b.Write(&out); err != nil {
			return err
		}
		b, size = nil, size+int64(out.Len())
		return os.WriteFile(filepath.Join(dir, names[len(names)-1]), out.Bytes(), 0o644)
	}
	tree := os.DirFS(source)
	err = fs.WalkDir(tree, ".", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() || filepath.Ext(path) != ".go" {
			return err
		}
		content, err := fs.ReadFile(tree, path)
		if err == nil && b == nil {
			b, err = index.NewShardBuilder(&zoekt.Repository{Name: "go"})
		}
		if err == nil {
			err = b.Add(index.Document{Name: path, Content: content, Language: "Go", Category: index.FileCategoryDefault})
		}
		if err == nil && b.ContentSize() > contentPerFile {
			err = flush()
		}
		return err
	})
	if err == nil && b != nil {
		err = flush()
	}
	return names, size, err
}

// An engine searches a set of index files.
type engine struct {
	searchers []zoekt.Searcher
	cached    []*indexFile // empty for a local index
}

func (e *engine) add(f index.IndexFile) error {
	s, err := index.NewSearcher(f)
	if err != nil {
		f.Close()
		return err
	}
	e.searchers = append(e.searchers, s)
	return nil
}

func openLocal(dir string, names []string) (*engine, error) {
	e := new(engine)
	for _, name := range names {
		f, err := os.Open(filepath.Join(dir, name))
		if err != nil {
			return nil, err
		}
		mapped, err := index.NewIndexFile(f)
		if err == nil {
			err = e.add(mapped)
		}
		if err != nil {
			return nil, err
		}
	}
	return e, nil
}

func openCached(ctx context.Context, shard *tiercache.Shard, names []string) (*engine, error) {
	e := new(engine)
	for _, name := range names {
		f, err := shard.OpenFor(ctx, name, tiercache.Random)
		if err != nil {
			return nil, err
		}
		e.cached = append(e.cached, &indexFile{File: f})
		if err := e.add(e.cached[len(e.cached)-1]); err != nil {
			return nil, err
		}
	}
	return e, nil
}

func (e *engine) close() {
	for _, s := range e.searchers {
		s.Close()
	}
}

// search returns the lines that match any of the queries, sorted.
func (e *engine) search(ctx context.Context, queries []query.Q) (lines []string, err error) {
	for _, f := range e.cached {
		f.begin()
		defer f.end()
	}
	for _, q := range queries {
		for _, s := range e.searchers {
			result, err := s.Search(ctx, q, &zoekt.SearchOptions{})
			if err != nil {
				return nil, err
			}
			for _, file := range result.Files {
				for _, m := range file.LineMatches {
					lines = append(lines, fmt.Sprintf("%s:%d:%s", file.FileName, m.LineNumber, m.Line))
				}
			}
		}
	}
	slices.Sort(lines)
	return lines, nil
}
