package lifecycle

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/dustin/go-humanize"
	"golang.org/x/sync/errgroup"

	"github.com/tiercache/tiercache/admission"
	"github.com/tiercache/tiercache/tiers"
)

// mirrorWorkers is how many files are mirrored at once.
const mirrorWorkers = 4

// mirror holds the files that should be local and may not be.
type mirror struct {
	work    chan struct{}
	failing bool // the last pass had an error; used by the passes alone

	mu     sync.Mutex // may be taken under Manager.mu
	wanted map[*tiers.Entry]struct{}
}

func (mi *mirror) init() {
	mi.work, mi.wanted = make(chan struct{}, 1), map[*tiers.Entry]struct{}{}
}

// want lists e for the next pass, and reports whether it was not listed yet.
func (mi *mirror) want(e *tiers.Entry) bool {
	mi.mu.Lock()
	defer mi.mu.Unlock()
	_, listed := mi.wanted[e]
	mi.wanted[e] = struct{}{}
	return !listed
}

func (mi *mirror) wake() {
	select {
	case mi.work <- struct{}{}:
	default:
	}
}

// take returns the listed files, the oldest first.
func (mi *mirror) take() []*tiers.Entry {
	mi.mu.Lock()
	defer mi.mu.Unlock()
	entries := slices.SortedFunc(maps.Keys(mi.wanted), func(a, b *tiers.Entry) int { return cmp.Compare(a.ID(), b.ID()) })
	clear(mi.wanted)
	return entries
}

// Known says that the table has e. If it is to be mirrored, that begins.
func (m *Manager) Known(e *tiers.Entry) {
	if m.toMirror(e) && m.mirror.want(e) {
		m.mirror.wake()
	}
}

func (m *Manager) toMirror(e *tiers.Entry) bool {
	cfg := m.opts.Admission.Config()
	if _, configured := cfg.Origins[e.Name().Origin]; !configured || m.opts.Download == nil || (!cfg.Tier2.Mirror && len(cfg.Rules) == 0) {
		return false
	}
	s := e.Status()
	return s.Missing > 0 && s.Current && admission.Treat(cfg, e.Name().String()).Mirror
}

func (m *Manager) mirrorLoop() {
	if m.table.AwaitReady(m.ctx) != nil { // a file may be listed while it is half restored
		return
	}
	for {
		select {
		case <-m.mirror.work:
			m.mirrorPass()
		case <-m.ctx.Done():
			return
		}
	}
}

// mirrorPass downloads the listed files that fit under tier2's high mark beside
// the other kept ones. What is left over is tried again after the next run.
func (m *Manager) mirrorPass() {
	cfg := m.opts.Admission.Config()
	if m.opts.Admission.Check() != admission.Normal || cfg.Admission.Frozen {
		return
	}
	room := cfg.Tier2.High.Of(m.table.Space(tiers.Tier2).Capacity) - m.KeptBytes()
	quotaRoom := map[int]int64{}
	var short int64
	var downloads errgroup.Group
	downloads.SetLimit(mirrorWorkers)
	for _, e := range m.mirror.take() {
		if m.ctx.Err() != nil || !m.toMirror(e) {
			continue
		}
		missing := e.Status().Missing
		quota := admission.Treat(cfg, e.Name().String()).Quota
		if _, known := quotaRoom[quota]; !known {
			quotaRoom[quota] = m.KeepableBytes(e.Name())
		}
		if missing > min(room, quotaRoom[quota]) {
			short += missing
			m.mirror.want(e)
			continue
		}
		room, quotaRoom[quota] = room-missing, quotaRoom[quota]-missing
		downloads.Go(func() error {
			err := m.opts.Download(m.ctx, e)
			if err != nil {
				m.mirror.want(e)
				err = fmt.Errorf("%v: %w", e.Name(), err)
			}
			return err
		})
	}
	err := downloads.Wait()
	if err != nil && !m.mirror.failing && m.ctx.Err() == nil {
		m.opts.Logger.Warn("cannot mirror a file; will keep trying", "error", err)
	}
	m.mirror.failing = err != nil

	m.mu.Lock()
	was := m.mu.stats.UnmirroredBytes
	m.mu.stats.UnmirroredBytes = short
	m.mu.Unlock()
	switch {
	case short > 0 && was == 0:
		m.opts.Logger.Warn("the mirror does not fit in tier2; the rest is cached on demand",
			"missing", humanize.IBytes(uint64(short)), "capacity", humanize.IBytes(uint64(m.table.Space(tiers.Tier2).Capacity)),
			"remedy", "raise tier2.capacity, or mirror fewer files")
	case short == 0 && was > 0:
		m.opts.Logger.Info("the mirror fits in tier2 again")
	}
}

// KeptBytes returns the size of the pinned and mirrored blocks in tier2.
func (m *Manager) KeptBytes() (total int64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, r := range m.mu.tier2 {
		total += r.laneBytes[mirrored] + r.laneBytes[pinned]
	}
	return total
}
