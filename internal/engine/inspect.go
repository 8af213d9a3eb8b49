package engine

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/tiercache/tiercache/admission"
	"github.com/tiercache/tiercache/stats"
	"github.com/tiercache/tiercache/tiers"
)

// Inspect describes a file, and counts as no use of it.
func (s *Shard) Inspect(ctx context.Context, name string) (stats.FileStatus, error) {
	full, err := s.cacheName("inspect", name)
	if err != nil {
		return stats.FileStatus{}, err
	}
	en := s.engine
	e := en.table.Lookup(full)
	if e == nil {
		f, err := s.Lookup(ctx, name, OpenOptions{})
		if err != nil {
			return stats.FileStatus{}, err
		}
		defer f.Close()
		e = f.h.Entry()
		e.Ref()
	}
	defer e.Close()
	obj, marks, blockSize := e.Object(), e.Status().Marks, en.table.Space(tiers.Tier2).BlockSize
	status := stats.FileStatus{
		Origin: full.Origin, Key: full.Key, Size: obj.Size, ModTime: obj.ModTime, ETag: obj.ETag, VersionID: obj.VersionID,
		Validated: marks.Validated, Committed: marks.Committed, BlockSize: blockSize,
		Pinned: en.lifecycle.HasPin(full) || admission.Treat(en.admission.Config(), full.String()).Pin,
		Blocks: []stats.BlockRun{}, History: []stats.Activity{},
	}
	if marks.Validated.Unix() == 0 { // it never was
		status.Validated = time.Time{}
	}
	for _, a := range en.lifecycle.History(e) {
		status.History = append(status.History, stats.Activity(a))
	}
	var next int64
	add := func(tier tiers.Tier, upTo int64) {
		last := len(status.Blocks) - 1
		switch {
		case upTo == next:
		case last >= 0 && status.Blocks[last].Tier == int(tier)+1:
			status.Blocks[last].Count += upTo - next
		default:
			status.Blocks = append(status.Blocks, stats.BlockRun{Tier: int(tier) + 1, Count: upTo - next})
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
func (en *Engine) KnownFiles(dir string) []string {
	only, prefix, _ := strings.Cut(strings.TrimSuffix(dir, "/"), "/")
	var paths []string
	for origin := range en.admission.Config().Origins {
		if dir != "" && origin != only {
			continue
		}
		within := tiers.Name{Origin: origin, Key: prefix}
		for _, e := range en.table.Within(within) {
			paths = append(paths, e.Name().String())
		}
		for _, name := range en.lifecycle.Pins() {
			if name.Within(within) {
				paths = append(paths, name.String())
			}
		}
	}
	slices.Sort(paths)
	return slices.Compact(paths)
}
