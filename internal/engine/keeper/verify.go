package keeper

import (
	"context"
	"errors"
	"fmt"
	"io/fs"

	"github.com/tiercache/tiercache/stats"
	"github.com/tiercache/tiercache/tiers"
)

// Verify loads the table, which is otherwise unused, and checks it against the
// disk. crashed says that the cache was not stopped cleanly. With repair set it
// drops what is wrong; without, the table is read-only.
func (k *Keeper) Verify(ctx context.Context, crashed, repair bool) (r stats.VerifyReport, err error) {
	note := func(expected bool, format string, args ...any) {
		list := &r.Problems
		if expected {
			list = &r.Leftovers
		}
		*list = append(*list, fmt.Sprintf(format, args...))
	}
	dropped, err := k.loadAll()
	if err != nil {
		k.failed.Store(true)
		note(false, "%v", err)
	}
	if dropped > 0 {
		note(true, "%d cached files are of another url, endpoint or block size, or have damaged records", dropped)
	}
	found, err := k.Table.Start(ctx)
	if err != nil {
		return r, err
	}
	if found.Orphans > 0 || found.StrayBytes > 0 {
		note(crashed || dropped > 0, "%d local files and %d bytes are not in the index", found.Orphans, found.StrayBytes)
	}
	missing := map[tiers.Name]bool{}
	for _, name := range found.Missing {
		missing[name] = true
		note(crashed, "%q: its local file is missing", name)
	}
	r.Files = int64(len(k.Table.Within(tiers.Name{})))
	for b, err := range k.Table.Scrub(repair) {
		if ctx.Err() != nil {
			return r, context.Cause(ctx)
		}
		r.Blocks++
		r.Bytes += b.Size()
		if name := b.Entry().Name(); err != nil && !missing[name] {
			note(crashed && errors.Is(err, fs.ErrNotExist), "%q block %d: %v", name, b.State().Index, err)
		}
	}
	if err := k.Table.Check(nil); err != nil {
		note(false, "%v", err)
	}
	if repair {
		k.Save()
		k.Close()
	}
	return r, nil
}

// Check compares the table, which must be idle, with its books and with the index.
func (k *Keeper) Check() error {
	err := k.Sync()
	differences := k.Table.Check(func(yield func([]tiers.Record) bool) { err = errors.Join(err, k.Index.Files(tiers.Name{}, yield)) })
	return errors.Join(err, differences)
}
