package fleet

import (
	"cmp"
	"context"
	"net/http"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/internal/engine/origin"
	"github.com/tiercache/tiercache/workingset"
)

const (
	// maxHandover bounds the runs of blocks that are considered, and handoverAtOnce those that are under way.
	maxHandover, handoverAtOnce = 1 << 16, 8
	// searchShare is the part of the time that may go into finding them.
	searchShare = 4
)

// A run is adjacent blocks of one stripe, and the member that is to have them.
type run struct {
	want
	heir *member
	heat int
}

// handOver has the next in rank fetch this node's blocks, the hottest first, until ctx ends.
func (f *Fleet) handOver(ctx context.Context) {
	var moved atomic.Int64
	var g errgroup.Group
	g.SetLimit(handoverAtOnce)
	for _, r := range f.hottest(ctx) {
		if ctx.Err() != nil {
			break
		}
		g.Go(func() error {
			if !r.heir.avoided() && f.call(ctx, r.heir, pullRoute, r.encode()) == nil {
				moved.Add(r.end - r.off)
			}
			return nil
		})
	}
	_ = g.Wait()
	if moved.Load() > 0 {
		f.log.Info("handed the hottest blocks over", "bytes", moved.Load())
	}
}

// hottest returns the runs in use that this node owns, in order.
func (f *Fleet) hottest(ctx context.Context) (runs []run) {
	v := f.current()
	deadline, _ := ctx.Deadline()
	ctx, cancel := context.WithTimeout(ctx, time.Until(deadline)/searchShare)
	defer cancel()
	trim := func() {
		slices.SortStableFunc(runs, func(a, b run) int { return cmp.Compare(b.heat, a.heat) })
		runs = runs[:min(len(runs), maxHandover)]
	}
	if len(v.members) == 1 {
		return nil
	}
	for file := range f.engine.HotFiles(ctx) {
		runs = append(runs, f.runsOf(v, file)...)
		if len(runs) > 2*maxHandover {
			trim()
		}
	}
	trim()
	return runs
}

func (f *Fleet) runsOf(v *view, file engine.HotFile) (runs []run) {
	g := v.groups[file.Origin]
	stripeOf := func(b workingset.Block) int64 { return int64(b.Index) * f.blockSize / origin.StripeSize }
	for blocks := file.Blocks; g != nil && len(blocks) > 0; {
		n := 1
		for n < len(blocks) && blocks[n].Index == blocks[0].Index+uint32(n) && stripeOf(blocks[n]) == stripeOf(blocks[0]) {
			n++
		}
		if heir := g.heir(v.self, file.Version.Key, stripeOf(blocks[0])); heir != nil {
			hottest := slices.MaxFunc(blocks[:n], func(a, b workingset.Block) int { return a.Rank() - b.Rank() })
			off := int64(blocks[0].Index) * f.blockSize
			w := want{store: g.store, version: file.Version, off: off, end: min(off+int64(n)*f.blockSize, file.Version.Size), download: true, uses: hottest.Uses}
			runs = append(runs, run{w, heir, hottest.Rank()})
		}
		blocks = blocks[n:]
	}
	return runs
}

// heir returns who owns a stripe after self, or nil if self does not own it or has no heir.
func (g *group) heir(self *member, key string, stripe int64) *member {
	owned := false
	for _, m := range g.rank(key, stripe, maxRanks) {
		switch {
		case m == self:
			owned = true
		case !m.Passive && owned:
			return m
		case !m.Passive:
			return nil
		}
	}
	return nil
}

// servePull fetches blocks as any reader here would, which takes them from the member that is leaving.
func (f *Fleet) servePull(ctx context.Context, w http.ResponseWriter, want want) {
	loan := f.open(ctx, want)
	if loan != nil {
		defer loan.Close()
	}
	from, to := want.off/f.blockSize, (want.end+f.blockSize-1)/f.blockSize
	if loan == nil || !loan.MayDownload || loan.Warm(ctx, from, to, func(int64) uint8 { return want.uses }) != nil {
		w.WriteHeader(http.StatusServiceUnavailable)
	}
}
