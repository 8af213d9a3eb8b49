package keeper

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/tiercache/tiercache/tiers"
	"github.com/tiercache/tiercache/workingset"
)

// loader is the progress of putting the saved files back. One pass goes through
// them all in order, and a file that is wanted sooner is loaded out of turn.
type loader struct {
	mu sync.Mutex
	// upTo is the file that the pass is at, or was at last.
	upTo    tiers.Name
	current chan struct{} // closed when upTo is back; nil before the first
	// early holds the files that were loaded out of turn, each with a channel
	// that is closed when it is back.
	early map[tiers.Name]chan struct{}

	refill  []hotBlock // those that were in tier1
	dropped int        // files
}

type hotBlock struct {
	*tiers.Block
	rank int
}

// Load puts one file back now, unless that has been done. It is the table's
// [tiers.Options.Load].
func (k *Keeper) Load(name tiers.Name) {
	l := &k.loader
	l.mu.Lock()
	done, order := l.early[name], name.Compare(l.upTo)
	if done == nil && order == 0 {
		done = l.current
	}
	mine := done == nil && order > 0
	if mine {
		done = make(chan struct{})
		l.early[name] = done
	}
	l.mu.Unlock()
	if mine {
		v := &visitor{k: k}
		_ = k.Index.File(name, v) // the pass reports a damaged index
		v.stop()
		close(done)
	} else if done != nil {
		<-done
	}
}

// A visitor restores the files that the index shows it.
type visitor struct {
	k    *Keeper
	pass bool // it is the pass, and must keep the loader's place

	// mu keeps stop from a visit that goes on after the index has broken.
	mu       sync.Mutex
	stopped  bool
	name     tiers.Name
	file     *workingset.File
	restorer *tiers.Restorer
	// discard is set if the leaves are of no use, and skip if they are another's business.
	discard, skip bool
	stale         []int64
	refill        []hotBlock
	done          chan struct{}
}

func (v *visitor) File(name tiers.Name, f *workingset.File) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.finishLocked()
	k := v.k
	if v.stopped || (v.pass && k.ctx.Err() != nil) {
		return context.Canceled
	}
	v.name, v.file, v.discard, v.skip = name, f, true, v.pass && !v.take(name)
	if v.skip || f == nil {
		return nil
	}
	if owner, configured := k.Owner(name.Origin, f.Shard, f.Source); owner != nil {
		v.restorer = k.Table.Restore(f.SavedFile, owner)
		if !configured {
			v.restorer.Unmark()
		}
		v.discard = f.BlockSize != k.Table.BlockSize()
	}
	return nil
}

// take moves the pass on to name, and reports whether it is the one to load it.
func (v *visitor) take(name tiers.Name) bool {
	l := &v.k.loader
	l.mu.Lock()
	defer l.mu.Unlock()
	v.done = make(chan struct{})
	l.upTo, l.current = name, v.done
	return l.early[name] == nil
}

func (v *visitor) Leaf(leaf int64, blocks []tiers.SavedBlock) {
	v.mu.Lock()
	defer v.mu.Unlock()
	switch {
	case v.stopped || v.skip:
	case v.discard || blocks == nil:
		v.stale = append(v.stale, leaf)
	default:
		v.restorer.Add(blocks, func(blocks []tiers.SavedBlock) { v.k.Lifecycle.Restore(&v.file.SavedFile, blocks) })
		for _, b := range blocks {
			if b.InMemory && b.Block != nil {
				v.refill = append(v.refill, hotBlock{b.Block, workingset.HeatOf(b, time.Now()).Rank()})
			}
		}
	}
}

func (v *visitor) finishLocked() {
	k, name, stale, kept := v.k, v.name, v.stale, v.restorer != nil
	if v.discard && !v.skip || stale != nil {
		// Edits go before the table's changes, so this cannot undo a later save of the file.
		k.Edit(func(b *workingset.Batch) {
			if !kept {
				b.DeleteFile(name)
			}
			for _, leaf := range stale {
				b.PutLeaf(name, leaf, nil)
			}
		})
	}
	if kept {
		v.restorer.Finish()
	}
	k.loader.mu.Lock()
	k.loader.refill = append(k.loader.refill, v.refill...)
	if stale != nil {
		k.loader.dropped++
	}
	k.loader.mu.Unlock()
	if v.done != nil {
		close(v.done)
	}
	v.restorer, v.stale, v.refill, v.done, v.discard = nil, nil, v.refill[:0], nil, false
}

func (v *visitor) stop() {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.finishLocked()
	v.stopped = true
}

// LoadAll puts back every file, and returns how many had to be dropped.
func (k *Keeper) LoadAll() (dropped int, err error) {
	v, l := &visitor{k: k, pass: true}, &k.loader
	err = k.Index.Files(v)
	v.stop()
	if k.ctx.Err() != nil {
		return 0, k.ctx.Err()
	}
	l.mu.Lock()
	l.upTo = tiers.Name{Origin: "\xff"} // past every name
	early := slices.Collect(maps.Values(l.early))
	l.mu.Unlock()
	for _, done := range early {
		<-done
	}
	k.Table.SetLoaded()
	k.Lifecycle.Restored()
	l.mu.Lock()
	defer l.mu.Unlock()
	l.early = nil
	return l.dropped, err
}

// warmStart restores the table, squares it with the disk, and refills tier1.
func (k *Keeper) warmStart() {
	defer close(k.warm)
	dropped, err := k.LoadAll()
	if err != nil && k.ctx.Err() == nil {
		k.failed.Store(true)
		k.Logger.Warn("part of the index cannot be read; the files in it are no longer cached", "error", err)
	}
	if dropped > 0 {
		k.Logger.Warn("dropped cached files whose url, endpoint or block_size has changed, or whose records are damaged", "files", dropped)
	}
	found, err := k.Table.Reconcile(k.ctx, true)
	if k.ctx.Err() != nil {
		k.Table.SetReady(false)
		return
	}
	switch {
	case err != nil:
		k.Logger.Warn("cannot look for orphaned files", "error", err)
	case found.Orphans > 0 || found.StrayBytes > 0 || found.Missing != nil:
		k.Logger.Warn("the index and the data directory differed, as after a crash or a deletion; they agree now",
			"orphans_removed", found.Orphans, "freed", humanize.IBytes(uint64(max(found.StrayBytes, 0))), "files_missing", len(found.Missing))
	}
	k.Lifecycle.Fit(k.ctx)
	k.Table.SetReady(true)
	k.refill()
}

func (k *Keeper) refill() {
	k.loader.mu.Lock()
	blocks := k.loader.refill
	k.loader.refill = nil
	k.loader.mu.Unlock()
	slices.SortStableFunc(blocks, func(a, b hotBlock) int { return cmp.Compare(b.rank, a.rank) })
	for _, b := range blocks {
		if k.ctx.Err() != nil {
			return
		}
		if !k.Lifecycle.Raise(b.Block) {
			b.Entry().Changed(b.Index())
		}
	}
}
