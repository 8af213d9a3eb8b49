package commit

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"slices"
	"sync"
	"time"

	"github.com/tiercache/tiercache/internal/stored"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/workingset"
)

// collectEvery is the longest time between two searches for garbage. A primary that has been fenced may go on uploading.
const collectEvery = 15 * time.Minute

// garbage is what primaries have put at the origin, and no commit names or ever will.
type garbage struct {
	mu      sync.Mutex
	files   []workingset.File
	dirs    []string // that are empty, which only a file system has
	uploads []remote.Upload
}

// collect deletes the garbage, and the leases of dead readers, if that is due.
func (p *pruning) collect(ctx context.Context) error {
	began := time.Now()
	if p.dryRun {
		return p.collectFiles(ctx)
	} else if began.Sub(p.collected) < min(p.retention, collectEvery) {
		return nil
	}
	err := errors.Join(p.collectFiles(ctx), p.collectLeases(ctx))
	if err == nil {
		p.collected = began
	}
	return err
}

// collectLeases deletes those that have run out, and whose commits are gone. One that may still count is left, since this node's clock may be wrong.
func (p *pruning) collectLeases(ctx context.Context) error {
	leases, err := p.leases(ctx)
	leases = slices.DeleteFunc(leases, func(l postedLease) bool {
		_, retained := p.ledger.find(l.generation)
		return retained || l.generation > p.ledger.last.Generation || l.lastsBeyond(time.Now())
	})
	return errors.Join(err, each(leases, func(l postedLease) error { return p.origin.Delete(ctx, l.Key, p.counters) }))
}

// collectFiles lists the garbage first, and then checks the fence. So no term that the
// listing shows is later than this node's, and the others can commit nothing more.
func (p *pruning) collectFiles(ctx context.Context) error {
	if p.from.term == (workingset.Term{}) || p.ledger.damaged() {
		return nil
	}
	var g garbage
	if err := cmp.Or(p.findFiles(ctx, &g), p.findUploads(ctx, &g)); err != nil || len(g.files)+len(g.dirs)+len(g.uploads) == 0 {
		return err
	}
	return p.takeAway(ctx, &g)
}

// abandoned reports whether the file with that key in the shard can get into no commit that is made from now on.
// Of this node's own term, that is known only for a primary of this process.
func (p *pruning) abandoned(key string) bool {
	if primary := p.latestPrimary(); stored.InTerm(key, p.from.term.String()) && (primary == nil || primary.term != p.from.term) {
		return false
	}
	return !p.inUse(key)
}

func (p *pruning) findFiles(ctx context.Context, g *garbage) error {
	known := map[string]bool{}
	for key := range p.ledger.files {
		slot, _ := stored.Slot(key)
		known[slot] = true
	}
	all, err := p.listAll(ctx, stored.Dir)
	if err != nil {
		return err
	}
	for _, slot := range p.latestPrimary().slots() { // after the listing, so that none which that shows is missed
		known[slot] = true
	}
	slots := slices.DeleteFunc(all.dirs, func(slot string) bool { return known[slot] })
	return each(slots, func(slot string) error { return p.walk(ctx, slot, g) })
}

// walk adds what is in dir to g. Directories come after those within them.
func (p *pruning) walk(ctx context.Context, dir string, g *garbage) error {
	l, err := p.listAll(ctx, dir)
	objects, dirs := l.objects, l.dirs
	for i := 0; i < len(dirs) && err == nil; i++ {
		err = p.walk(ctx, dirs[i], g)
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, obj := range objects {
		obj.Key = p.relative(obj.Key)
		if p.abandoned(obj.Key) {
			g.files = append(g.files, workingset.File{Object: obj})
		}
	}
	empty := len(objects) == 0 && !slices.ContainsFunc(dirs, func(inner string) bool { return !slices.Contains(g.dirs, inner) })
	if err == nil && empty && p.abandoned(dir) {
		g.dirs = append(g.dirs, dir)
	}
	return err
}

func (p *pruning) findUploads(ctx context.Context, g *garbage) error {
	store, ok := p.origin.Store().(remote.UploadLister)
	if !ok {
		return nil
	}
	err := p.origin.Do(ctx, p.counters, func(ctx context.Context) (err error) {
		g.uploads, err = store.Uploads(ctx, p.target(stored.Dir).Key)
		return err
	})
	g.uploads = slices.DeleteFunc(g.uploads, func(u remote.Upload) bool { return !p.abandoned(p.relative(u.Key)) })
	if errors.Is(err, fs.ErrPermission) || errors.Is(err, errors.ErrUnsupported) || errors.Is(err, fs.ErrNotExist) {
		p.Logger.Debug("cannot list the unfinished uploads", "shard", p.name().String(), "error", err)
		return nil
	}
	return err
}

func (p *pruning) takeAway(ctx context.Context, g *garbage) error {
	if err := p.catchUp(ctx); err != nil {
		return err
	}
	committed := func(key string) bool { return p.ledger.damaged() || p.ledger.files[key].generation > 0 }
	g.files = slices.DeleteFunc(g.files, func(f workingset.File) bool { return committed(f.Key) })
	workingset.Sort(g.files)
	for batch := range slices.Chunk(g.files, filesPerNotice) {
		if err := p.deleteFiles(ctx, batch, func(board) (func(string) bool, error) { return committed, nil }); err != nil {
			return err
		}
	}
	if p.dryRun {
		return nil
	}
	for _, dir := range g.dirs {
		if err := p.delete(ctx, dir); err != nil {
			return err
		}
	}
	store, _ := p.origin.Store().(remote.UploadLister)
	return each(g.uploads, func(u remote.Upload) error {
		return p.origin.Do(ctx, p.counters, func(ctx context.Context) error { return store.AbortUpload(ctx, u.Key, u.ID) })
	})
}
