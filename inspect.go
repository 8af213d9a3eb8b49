package tiercache

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/tiercache/tiercache/admission"
	"github.com/tiercache/tiercache/tiers"
)

// FileStatus is what the cache holds and knows of one file.
type FileStatus struct {
	Origin    string    `json:"origin"`
	Key       string    `json:"key"`
	Size      int64     `json:"size"`
	ModTime   time.Time `json:"mod_time,omitzero"`
	ETag      string    `json:"etag,omitempty"`
	VersionID string    `json:"version_id,omitempty"`
	// Validated is when the origin last confirmed the version.
	Validated time.Time `json:"validated"`
	Committed bool      `json:"committed"`
	Pinned    bool      `json:"pinned"`

	BlockSize int64 `json:"block_size"`
	// Blocks covers the file from start to end.
	Blocks []BlockRun `json:"blocks"`
	// History has the last few minutes in which its blocks were read or stored.
	History []Activity `json:"history"`
}

// Activity is what happened to a file's blocks in one minute.
type Activity struct {
	Minute time.Time `json:"minute"`
	// Reads counts each block at most about once a second.
	Reads  int64 `json:"block_reads"`
	Stored int64 `json:"blocks_stored"`
}

// A BlockRun is consecutive blocks whose fastest tier is the same: 1, 2 or 3.
type BlockRun struct {
	Tier  int   `json:"tier"`
	Count int64 `json:"count"`
}

// Inspect describes a file, and counts as no use of it. It asks the origin only
// about a file that the cache does not know.
func (s *Shard) Inspect(ctx context.Context, name string) (FileStatus, error) {
	n, err := s.cacheName("inspect", name)
	if err != nil {
		return FileStatus{}, err
	}
	c := s.cache
	e := c.table.Lookup(n)
	if e == nil {
		f, err := s.open(ctx, name, Query, Extent{})
		if err != nil {
			return FileStatus{}, err
		}
		defer f.Close()
		e = f.h.Entry()
		e.Reopen()
	}
	defer e.Close()
	obj, marks, blockSize := e.Object(), e.Status().Marks, c.table.Space(tiers.Tier2).BlockSize
	status := FileStatus{
		Origin: n.Origin, Key: n.Key, Size: obj.Size, ModTime: obj.ModTime, ETag: obj.ETag, VersionID: obj.VersionID,
		Validated: marks.Validated, Committed: marks.Committed, BlockSize: blockSize,
		Pinned: c.lifecycle.HasPin(n) || admission.Treat(c.admission.Config(), n.String()).Pin,
		Blocks: []BlockRun{}, History: []Activity{},
	}
	for _, a := range c.lifecycle.History(e) {
		status.History = append(status.History, Activity(a))
	}
	var next int64
	add := func(tier tiers.Tier, upTo int64) {
		last := len(status.Blocks) - 1
		switch {
		case upTo == next:
		case last >= 0 && status.Blocks[last].Tier == int(tier)+1:
			status.Blocks[last].Count += upTo - next
		default:
			status.Blocks = append(status.Blocks, BlockRun{int(tier) + 1, upTo - next})
		}
		next = upTo
	}
	for b := range e.Blocks(0) {
		s := b.State()
		add(tiers.Tier3, s.Index)
		add(s.Tier, s.Index+1)
	}
	add(tiers.Tier3, (obj.Size+blockSize-1)/blockSize)
	return status, nil
}

// KnownFiles returns the files below dir that the cache knows of or has a pin
// for, as origin/key, sorted. dir is an origin or origin/prefix; "" is all.
//
// It is exported for the daemon, whose evict and unpin match globs against it.
func (c *Cache) KnownFiles(dir string) []string {
	only, prefix, _ := strings.Cut(strings.TrimSuffix(dir, "/"), "/")
	var paths []string
	for origin := range c.admission.Config().Origins {
		if dir != "" && origin != only {
			continue
		}
		within := tiers.Name{Origin: origin, Key: prefix}
		for _, e := range c.table.Within(within) {
			paths = append(paths, e.Name().String())
		}
		for _, name := range c.lifecycle.Pins() {
			if name.Within(within) {
				paths = append(paths, name.String())
			}
		}
	}
	slices.Sort(paths)
	return slices.Compact(paths)
}
