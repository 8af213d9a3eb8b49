package keeper

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/tiercache/tiercache/tiers"
	"github.com/tiercache/tiercache/workingset"
)

// Report is tiercache.VerifyReport.
type Report struct {
	Files     int64
	Blocks    int64
	Bytes     int64
	Problems  []string
	Leftovers []string
}

// Verify loads the table, which is otherwise unused, and checks it against the
// disk. crashed says that the cache was not stopped cleanly. With repair set it
// drops what is wrong.
func (k *Keeper) Verify(ctx context.Context, crashed, repair bool) (r Report, err error) {
	note := func(expected bool, format string, args ...any) {
		list := &r.Problems
		if expected {
			list = &r.Leftovers
		}
		*list = append(*list, fmt.Sprintf(format, args...))
	}
	dropped, err := k.LoadAll()
	if err != nil {
		k.failed.Store(true)
		note(false, "%v", err)
	}
	if dropped > 0 {
		note(true, "%d cached files are of another url, endpoint or block size, or have damaged records", dropped)
	}
	found, err := k.Table.Reconcile(ctx, repair)
	if err != nil {
		return r, err
	}
	k.Table.SetReady(true)
	if found.Orphans > 0 || found.StrayBytes > 0 {
		note(crashed || dropped > 0, "%d local files and %d bytes are not in the index", found.Orphans, found.StrayBytes)
	}
	missing := map[tiers.Name]bool{}
	for _, name := range found.Missing {
		missing[name] = true
		note(crashed, "%q: its local file is missing", name)
	}
	buf := make([]byte, k.Table.BlockSize())
	for _, e := range k.Table.Entries() {
		r.Files++
		for b := range e.Blocks() {
			if ctx.Err() != nil {
				return r, context.Cause(ctx)
			}
			r.Blocks++
			r.Bytes += b.Size()
			if err := b.Scrub(buf, repair); err != nil && !missing[e.Name()] {
				note(crashed && errors.Is(err, fs.ErrNotExist), "%q block %d: %v", e.Name(), b.Index(), err)
			}
		}
	}
	if err := k.Table.CheckBooks(); err != nil {
		note(false, "%v", err)
	}
	if repair {
		k.Save()
		k.Close()
	}
	return r, nil
}

// CheckIndex compares the index with the table, which must be idle and saved.
func (k *Keeper) CheckIndex() error {
	c := &comparer{k: k, unseen: map[tiers.Name]*tiers.Entry{}}
	for _, e := range k.Table.Entries() {
		c.unseen[e.Name()] = e
	}
	err := k.Index.Files(c)
	c.finish()
	for name := range c.unseen {
		c.errs = append(c.errs, fmt.Errorf("%v is not in the index", name))
	}
	return errors.Join(append(c.errs, err)...)
}

type comparer struct {
	k      *Keeper
	unseen map[tiers.Name]*tiers.Entry
	entry  *tiers.Entry
	leaves int
	errs   []error
}

func (c *comparer) File(name tiers.Name, f *workingset.File) error {
	c.finish()
	c.entry, c.leaves = c.unseen[name], 0
	delete(c.unseen, name)
	if c.entry == nil || f == nil || !f.Object.SameVersion(c.entry.Object()) || f.Committed != c.entry.Committed() {
		c.errs = append(c.errs, fmt.Errorf("the index has a stale record of %v", name))
		c.entry = nil
	}
	return nil
}

func (c *comparer) Leaf(leaf int64, saved []tiers.SavedBlock) {
	c.leaves++
	same := func(a, b tiers.SavedBlock) bool {
		return a.Index == b.Index && a.File == b.File && a.InMemory == b.InMemory && slices.Equal(a.Sums, b.Sums)
	}
	if c.entry != nil && !slices.EqualFunc(saved, c.entry.SaveLeaf(nil, leaf), same) {
		c.errs = append(c.errs, fmt.Errorf("the index differs from the table in leaf %d of %v", leaf, c.entry.Name()))
	}
}

func (c *comparer) finish() {
	if c.entry != nil && c.leaves != len(c.entry.Whole().Leaves) {
		c.errs = append(c.errs, fmt.Errorf("the index lacks leaves of %v", c.entry.Name()))
	}
}
