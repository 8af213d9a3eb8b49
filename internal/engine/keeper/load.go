package keeper

import (
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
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

	dropped atomic.Int64 // files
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
		if k.Index.Files(name, k.restore) != nil {
			k.failed.Store(true) // or its records would pass for those of a later version
		}
		close(done)
	} else if done != nil {
		<-done
	}
}

func (k *Keeper) restore(records []tiers.Record) bool {
	if !k.Table.Restore(records, k.Owner) {
		k.loader.dropped.Add(1)
	}
	return true
}

// loadAll puts back every file, and returns how many had to be dropped.
func (k *Keeper) loadAll() (dropped int64, err error) {
	l := &k.loader
	err = k.Index.Files(tiers.Name{}, func(records []tiers.Record) bool {
		name, done := records[0].Name, make(chan struct{})
		defer close(done)
		if k.ctx.Err() != nil {
			return false
		}
		l.mu.Lock()
		l.upTo, l.current = name, done
		taken := l.early[name] != nil
		l.mu.Unlock()
		return taken || k.restore(records)
	})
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
	l.mu.Lock()
	defer l.mu.Unlock()
	l.early = nil
	return l.dropped.Load(), err
}

// warmStart restores the table, squares it with the disk, and refills tier1.
func (k *Keeper) warmStart() {
	defer close(k.warm)
	dropped, err := k.loadAll()
	if err != nil && k.ctx.Err() == nil {
		k.failed.Store(true)
		k.Logger.Warn("part of the index cannot be read; the files in it are no longer cached", "error", err)
	}
	if dropped > 0 {
		k.Logger.Warn("dropped cached files whose url, endpoint or block_size has changed, or whose records are damaged", "files", dropped)
	}
	k.Lifecycle.Restored(k.ctx)
	found, err := k.Table.Start(k.ctx)
	if err != nil { // the cache is being closed
		return
	}
	if found.Orphans > 0 || found.StrayBytes > 0 || found.Missing != nil {
		k.Logger.Warn("the index and the data directory differed, as after a crash or a deletion; they agree now",
			"orphans_removed", found.Orphans, "freed", humanize.IBytes(uint64(max(found.StrayBytes, 0))), "files_missing", len(found.Missing))
	}
	k.Lifecycle.Refill(k.ctx)
}

// recordPatience is how long a reader waits for the index before it turns to the origin.
const recordPatience = time.Second

var errNoRecords = errors.New("the index cannot be read now")

// Record is the table's [tiers.Options.Saved]. While one read is overdue, no more are started.
func (k *Keeper) Record(name tiers.Name, part uint32) ([]byte, error) {
	if k.failed.Load() || k.overdueReads.Any() { // after a failed save, a record may be an older version's
		return nil, errNoRecords
	}
	var data []byte
	var err error
	if !k.overdueReads.Run(recordPatience, func() { data, err = k.Index.Record(name, part) }) {
		return nil, errNoRecords
	}
	if errors.Is(err, workingset.ErrDamaged) {
		k.failed.Store(true)
	}
	return data, err
}
