package commit

import (
	"context"
	"maps"
	"path"
	"strings"
	"time"
	"unicode"

	"github.com/tiercache/tiercache/internal/engine/upload"
	"github.com/tiercache/tiercache/workingset"
)

// A Layout is all that a commit has. With one, a primary's user can keep the names itself, as a mount does.
// The primary then calls each file by its key, and keeps it until it is removed, whether or not commits have it.
type Layout struct {
	Files []Placement
	Dirs  []workingset.Dir
}

// A Placement puts one of a primary's files into a commit. The other fields are as in [workingset.File].
type Placement struct {
	// File is what the primary calls it. It has been closed, and has no other placement.
	File    string
	Name    string
	Written time.Time
	Mode    uint32
	Piece   workingset.Piece
}

// Unname has p call each of its files by its key from now on. It returns them by the names that they had.
func (p *Primary) Unname() map[string]workingset.File {
	p.mu.Lock()
	defer p.mu.Unlock()
	files, named := maps.Clone(p.mu.files), map[string]workingset.File{}
	for name, f := range files {
		named[name] = f.File
		p.unlinkLocked(name)
	}
	for _, f := range files {
		p.addLocked(f.Key, f)
	}
	return named
}

// CreateUnnamed begins a file that p calls by its key. Rules match it by name. It does not wait for the backlog.
func (p *Primary) CreateUnnamed(ctx context.Context, name string, keep upload.Keep) (*Writer, error) {
	name = strings.Map(func(r rune) rune { // one key that the store refuses would stop every commit
		if r == '?' || r == '\\' || !unicode.IsPrint(r) {
			return '_'
		}
		return r
	}, name)
	p.mu.Lock()
	key, err := p.nextKeyLocked(name)
	if err != nil {
		key, err = p.nextKeyLocked(path.Base(name))
	}
	p.mu.Unlock()
	if err != nil {
		return nil, err
	}
	return p.create(ctx, key, key, keep)
}

// AwaitBacklog returns once few enough files wait for upload that another may be begun.
func (p *Primary) AwaitBacklog(ctx context.Context) error { return p.s.Uploader.AwaitBacklog(ctx) }

// Key returns where in the shard the file will lie.
func (w *Writer) Key() string { return w.key }

// CommitLayout stores l as the next generation. None of its files may be removed meanwhile.
func (p *Primary) CommitLayout(ctx context.Context, l Layout) (*workingset.Manifest, error) {
	return p.commit(ctx, nil, func() Layout { return l })
}
