package lifecycle

import (
	"cmp"
	"context"
	"io/fs"
	"slices"
	"time"

	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/tiers"
)

// Run makes one lifecycle run, after [tiers.Table.Start] and any run that is under
// way. A run costs about what it moves.
func (m *Manager) Run(ctx context.Context) error {
	if err := m.table.AwaitReady(ctx); err != nil {
		return err
	}
	select {
	case m.running <- struct{}{}:
		defer func() { <-m.running }()
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-m.ctx.Done():
		return fs.ErrClosed
	}
	began := time.Now()
	m.mu.Lock()
	m.catchUpLocked()
	r := run{m, ctx, m.mu.config}
	m.mu.Unlock()

	r.expireFiles()
	r.expireBlocks(tiers.Tier2, r.cfg.Tier2.TTL)
	for quota := range r.cfg.Quotas {
		r.holdToLimit(quota)
	}
	r.shrink(tiers.Tier2, r.cfg.Tier2.High, r.cfg.Tier2.Low)
	r.relieveDisks()
	r.expireBlocks(tiers.Tier1, r.cfg.Tier1.TTL)
	r.demoteBarred()
	r.shrink(tiers.Tier1, r.cfg.Tier1.High, r.cfg.Tier1.Low)
	r.promote()
	m.mirror.wake()

	m.mu.Lock()
	defer m.mu.Unlock()
	m.mu.stats.Runs++
	m.mu.stats.LastRunSeconds = time.Since(began).Seconds()
	return r.err()
}

type run struct {
	*Manager
	caller context.Context
	cfg    *policies.Config
}

func (r run) err() error {
	if r.ctx.Err() != nil {
		return fs.ErrClosed
	}
	return context.Cause(r.caller)
}

// evictWhile evicts from tier, in order, for as long as more says to.
func (r run) evictWhile(tier tiers.Tier, last lane, cause tiers.Cause, only filter, more func() bool) {
	for r.err() == nil && more() {
		b, cause := r.victim(tier, last, cause, only)
		if b == (tiers.Block{}) {
			return
		}
		b.Evict(tier, cause)
	}
}

func (r run) expireFiles() {
	for r.err() == nil {
		r.mu.Lock()
		var e *tiers.Entry
		if len(r.mu.aging) > 0 && r.mu.aging[0].expires < r.now() {
			f := r.mu.aging[0].file
			e, f.cached = f.entry, r.now() // for the blocks that come before the last has gone
			r.classifyLocked(f)
		}
		r.mu.Unlock()
		if e == nil {
			return
		}
		e.Discard(tiers.CauseMaxAge)
	}
}

// expireBlocks evicts those that have gone unread for the tier's ttl, or for their rule's.
func (r run) expireBlocks(tier tiers.Tier, ttl policies.Duration) {
	shortest := toSeconds(ttl)
	for _, rule := range r.cfg.Rules {
		if tier == tiers.Tier2 && rule.TTL != 0 {
			shortest = min(shortest, toSeconds(rule.TTL))
		}
	}
	for page := 0; shortest < toSeconds(policies.Never) && page >= 0 && r.err() == nil; {
		var blocks []tiers.Block
		page, blocks = r.expired(tier, page, toSeconds(ttl), shortest)
		for _, b := range blocks {
			b.Evict(tier, tiers.CauseTTL)
		}
	}
}

// expired claims the idle blocks of the next page that has any. It returns the page after that, or -1.
func (r run) expired(tier tiers.Tier, from int, ttl, shortest seconds) (next int, claimed []tiers.Block) {
	r.mu.Lock()
	defer r.mu.Unlock()
	nodes, now := r.tierNodes[tier], r.catchUpLocked()
	page, slots := nodes.idle(from, now-shortest)
	if page < 0 {
		return page, nil
	}
	for _, slot := range slots {
		b, allowed := nodes.block(slot), ttl
		if f := r.fileOfLocked(b.Entry()); tier == tiers.Tier2 && f.ttl >= 0 {
			allowed = f.ttl
		}
		switch {
		case nodes.at(slot).read >= now-allowed:
		case b.Claim(tier):
			r.rankingLocked(b, tier).remove(slot)
			claimed = append(claimed, b)
		default:
			nodes.stamp(slot, now) // it is being read
		}
	}
	return page + 1, claimed
}

// demoteBarred takes out of tier1 what a new rule keeps from it.
func (r run) demoteBarred() {
	if !slices.ContainsFunc(r.cfg.Rules, barsTier1) {
		return
	}
	var claimed []tiers.Block
	r.mu.Lock()
	for slot := range r.tierNodes[tiers.Tier1].all() {
		if b := r.mu.tier1.block(slot); r.fileOfLocked(b.Entry()).noTier1 && b.Claim(tiers.Tier1) {
			r.mu.tier1.remove(slot)
			claimed = append(claimed, b)
		}
	}
	r.mu.Unlock()
	for _, b := range claimed {
		b.Evict(tiers.Tier1, tiers.CauseManual)
	}
}

func (r run) shrink(tier tiers.Tier, high, low policies.Percent) {
	capacity := r.table.Space(tier).Capacity
	over := func(limit int64) func() bool { return func() bool { return r.table.Space(tier).Used > limit } }
	if over(high.Of(capacity))() {
		r.evictWhile(tier, ordered, tiers.CauseHigh, nil, over(low.Of(capacity)))
	}
	// The capacity may have been lowered, and it outranks even a pin.
	r.evictWhile(tier, pinned, tiers.CauseHigh, nil, over(capacity))
}

func (r run) relieveDisks() {
	if r.opts.SparesDisks != nil && r.opts.SparesDisks() {
		return
	}
	for i, disk := range r.disks {
		bytes, files := r.opts.Admission.Excess(i)
		fromBytes, fromFiles := disk.Freed()
		r.evictWhile(tiers.Tier2, mirrored, tiers.CauseDisk, func(b tiers.Block) bool { return b.State().Disk == disk }, func() bool {
			toBytes, toFiles := disk.Freed()
			return toBytes-fromBytes < bytes || toFiles-fromFiles < files
		})
	}
	r.opts.Admission.Check()
}

// promote fills tier1 up to its low mark with the blocks most often read from tier2.
func (r run) promote() {
	limit := r.cfg.Tier1.Low.Of(r.table.Space(tiers.Tier1).Capacity)
	if r.table.Space(tiers.Tier1).Used+int64(r.cfg.BlockSize) > limit {
		return
	}
	for _, b := range r.risers() {
		if r.err() != nil || r.table.Space(tiers.Tier1).Used+b.Size() > limit {
			return
		}
		r.raise(b, limit)
	}
}

// risers takes the blocks that are in line for promotion, the most read first.
func (r run) risers() []tiers.Block {
	type riser struct {
		block tiers.Block
		reads int
	}
	r.mu.Lock()
	now := r.now()
	var line []riser
	for _, b := range r.mu.risers.Keys() {
		var n node
		if slot := r.tierNodes[tiers.Tier2].slot(b); slot != 0 {
			n = *r.tierNodes[tiers.Tier2].at(slot)
		}
		// One that tier1's ttl would send straight back is no longer hot.
		if reads := int(n.usesAt(now)); reads > 0 && now-n.read <= toSeconds(r.cfg.Tier1.TTL) {
			line = append(line, riser{b, reads})
		} else {
			r.mu.risers.Remove(b)
		}
	}
	r.mu.Unlock()
	slices.SortStableFunc(line, func(a, b riser) int { return cmp.Compare(b.reads, a.reads) })
	blocks := make([]tiers.Block, len(line))
	for i, riser := range line {
		blocks[i] = riser.block
	}
	return blocks
}

// Raise promotes block i of e if it is local and tier1 is under its high mark.
func (m *Manager) Raise(e *tiers.Entry, i int64) {
	for b := range e.Blocks(i) {
		if b.State().Index == i {
			m.raise(b, m.tier1Limit())
		}
		return
	}
}

// raise promotes b, unless a rule forbids that or tier1 would be over limit.
func (m *Manager) raise(b tiers.Block, limit int64) {
	if !m.barred(b) {
		b.Promote(limit)
	}
}

func (m *Manager) tier1Limit() int64 {
	return m.opts.Admission.Config().Tier1.High.Of(m.table.Space(tiers.Tier1).Capacity)
}
