package lifecycle

import (
	"cmp"
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"github.com/robfig/cron/v3"

	"github.com/tiercache/tiercache/admission"
	"github.com/tiercache/tiercache/internal/input"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/stats"
	"github.com/tiercache/tiercache/tiers"
)

// maxRisers bounds the blocks that are in line for promotion.
const maxRisers = 1 << 16

// Options configures a [Manager]. Table and Admission are needed.
type Options struct {
	Table     *tiers.Table
	Admission *admission.Controller
	// Orders, where set, makes a tier's orders in place of the configured kind.
	Orders [2]func() Order
	// Download brings all of a file into tier2, behind any readers. Without it nothing is mirrored.
	Download func(context.Context, *tiers.Entry) error
	// Retain applies tier3's retention. It runs on the same schedule as the runs, but beside them.
	Retain func(context.Context)
	// Reads returns how many reads there have been. It must not call the Manager.
	// Without it, [Manager.Curve] does not age.
	Reads func() int64
	// Pins are the names that start out pinned.
	Pins   []tiers.Name
	Logger *slog.Logger
}

// A Manager is the [tiers.Policy] of one table, and runs its lifecycle.
//
// Readers never call it. They mark a block in its own word, and the Manager
// collects the marks before each decision and once a second. So it sees every
// block that was read, but a burst of reads only once.
type Manager struct {
	opts   Options
	table  *tiers.Table
	disks  []admission.Disk
	drain  func(func(*tiers.Block, bool) (save, reused bool))
	epoch  time.Time
	cron   *cron.Cron
	jobs   []cron.EntryID // used by Configure alone
	mirror mirror

	ctx     context.Context
	stop    context.CancelFunc
	workers sync.WaitGroup
	running chan struct{} // holds a token during a run

	// mu is held only for work in memory, and for one block at a time, except
	// when a pin or a reload ranks blocks anew.
	mu struct {
		sync.Mutex
		config *policies.Config
		tier1  *ranking
		// tier2 has a ranking for each quota, and a last for the other files.
		tier2 []*ranking
		files map[*tiers.Entry]*file
		pins  map[tiers.Name]bool // those set through the API
		aging agingFiles
		// risers are the blocks that were read lately and are not in tier1.
		risers *simplelru.LRU[*tiers.Block, struct{}]
		stats  stats.Lifecycle
		curve  *curve
		// recalled has the restored blocks that were in tier1.
		recalled []recalled
	}
}

// New returns a Manager, and makes it the table's policy. It needs
// [Manager.Configure] before the table is used.
func New(opts Options) *Manager {
	opts.Logger = cmp.Or(opts.Logger, slog.Default())
	if opts.Reads == nil {
		opts.Reads = func() int64 { return 0 }
	}
	m := &Manager{opts: opts, table: opts.Table, disks: opts.Table.Disks(), epoch: time.Now(), running: make(chan struct{}, 1)}
	m.cron = cron.New(cron.WithLogger(cron.DiscardLogger), cron.WithChain(cron.SkipIfStillRunning(cron.DiscardLogger)))
	m.ctx, m.stop = context.WithCancel(context.Background())
	m.mirror.init()
	m.mu.files = map[*tiers.Entry]*file{}
	m.mu.pins = map[tiers.Name]bool{}
	m.mu.risers, _ = simplelru.NewLRU[*tiers.Block, struct{}](maxRisers, nil)
	for _, name := range opts.Pins {
		m.mu.pins[name] = true
	}
	m.drain = opts.Table.SetPolicy(policy{m})
	return m
}

// Configure applies cfg, which is valid and must not change afterwards. Calls
// must not overlap.
func (m *Manager) Configure(cfg *policies.Config) {
	m.mu.Lock()
	old := m.mu.config
	m.mu.config = cfg
	m.rerankLocked(old)
	m.resetCurveLocked()
	m.mu.Unlock()

	if old == nil || old.Lifecycle != cfg.Lifecycle {
		m.reschedule(cfg.Lifecycle)
	}
	m.findMirrored()
}

func (m *Manager) reschedule(cfg policies.Lifecycle) {
	for _, job := range m.jobs {
		m.cron.Remove(job)
	}
	m.jobs = nil
	add := func(spec string, job func()) {
		if when, err := input.ParseSchedule(spec); err == nil { // else it is "never"
			m.jobs = append(m.jobs, m.cron.Schedule(when, cron.FuncJob(job)))
		}
	}
	add(cfg.Schedule, func() { _ = m.Run(m.ctx) })
	if m.opts.Retain != nil {
		add(cfg.Schedule, func() { m.opts.Retain(m.ctx) })
	}
	add(cfg.Scrub, func() { m.scrub(cfg.ScrubRate) })
}

func (m *Manager) findMirrored() {
	for _, e := range m.table.Within(tiers.Name{}) {
		m.Known(e)
	}
}

// Start begins the scheduled runs and the mirroring.
func (m *Manager) Start() {
	m.cron.Start()
	m.workers.Go(m.mirrorLoop)
	m.workers.Go(func() {
		if m.table.AwaitReady(m.ctx) != nil {
			return
		}
		m.findMirrored()
		for {
			select {
			case <-m.opts.Admission.Pressure():
				_ = m.Run(m.ctx)
			case <-m.ctx.Done():
				return
			}
		}
	})
}

// Close stops all work, and waits for it.
func (m *Manager) Close() {
	m.stop()
	<-m.cron.Stop().Done()
	m.workers.Wait()
	m.running <- struct{}{} // a run that was asked for
}

// Snapshot returns the manager's stats.
func (m *Manager) Snapshot() stats.Lifecycle {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.mu.stats
}

// Tick collects the latest reads. Call it once a second.
func (m *Manager) Tick() {
	m.mu.Lock()
	defer m.mu.Unlock()
	if now := m.catchUpLocked(); now-m.mu.curve.aged >= curveHalfLife {
		m.mu.curve.age(now, m.opts.Reads())
	}
}

func (m *Manager) now() seconds { return seconds(time.Since(m.epoch) / time.Second) }

func (m *Manager) catchUpLocked() seconds {
	now := m.now()
	m.drain(func(b *tiers.Block, counts bool) (save, reused bool) {
		if b.Slot == 0 {
			return false, false
		}
		f := m.mu.files[b.Entry()]
		f.during(now).reads++
		r := m.mu.tier2[f.quota]
		if l := r.nodes[b.Slot].lane; counts && l != midway && l != ahead {
			m.mu.curve.access(f, b, 1)
		}
		save = r.read(b, counts, now)
		if m.mu.tier1.slot(b) != 0 {
			m.mu.tier1.read(b, counts, now)
		} else if counts {
			m.mu.risers.Add(b, struct{}{})
		}
		return save, r.nodes[b.Slot].uses > 0
	})
	for _, r := range m.mu.tier2 {
		r.abandon(now)
	}
	return now
}

// rankingLocked returns the ranking for b, whose file has blocks in tier2.
func (m *Manager) rankingLocked(b *tiers.Block, tier tiers.Tier) *ranking {
	switch {
	case tier == tiers.Tier1:
		return m.mu.tier1
	case len(m.mu.tier2) == 1:
		return m.mu.tier2[0]
	}
	return m.mu.tier2[m.mu.files[b.Entry()].quota]
}
