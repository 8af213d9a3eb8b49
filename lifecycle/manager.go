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
	"github.com/tiercache/tiercache/internal/paged"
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
	// SparesDisks, while it reports true, keeps the watermarks from evicting anything.
	SparesDisks func() bool
	// Pins are the names that start out pinned.
	Pins   []tiers.Name
	Logger *slog.Logger
}

// A Manager is the [tiers.Policy] of one table, and runs its lifecycle.
//
// Readers of tier1 never call it. Readers mark a block in its own word, and the Manager
// collects the marks before each decision and once a second. So it sees every
// block that was read, but a burst of reads only once.
type Manager struct {
	opts      Options
	table     *tiers.Table
	disks     []admission.Disk
	drain     func(func(tiers.Block, bool) (save, reused bool))
	epoch     time.Time
	cron      *cron.Cron
	jobs      []cron.EntryID // used by Configure alone
	mirror    mirror
	tierNodes [2]*tierNodes // guarded by mu
	door      doorkeeper

	ctx     context.Context
	stop    context.CancelFunc
	workers sync.WaitGroup
	closed  sync.Once
	running chan struct{} // holds a token during a run

	// mu is held only for work in memory, and for one block at a time, except
	// when a pin or a reload ranks blocks anew.
	mu struct {
		sync.Mutex
		config *policies.Config
		tier1  *ranking
		// tier2 has a ranking for each quota, and a last for the other files.
		tier2 []*ranking
		files paged.Array[file] // by the entry's slot
		// earlier has the activity of a file's minutes before its latest.
		earlier map[*file][]activity
		pins    map[tiers.Name]bool // those set through the API
		aging   agingFiles
		// risers are the blocks that were read lately and are not in tier1.
		risers *simplelru.LRU[tiers.Block, struct{}]
		stats  stats.Lifecycle
		curve  *curve
		// recalled has the restored blocks that were in tier1.
		recalled []recalled
	}
}

// New returns a Manager, and makes it the table's policy. It has the default
// configuration until [Manager.Configure].
func New(opts Options) *Manager {
	if opts.Table == nil || opts.Admission == nil {
		panic("lifecycle: a Manager needs a Table and an Admission")
	}
	opts.Logger = cmp.Or(opts.Logger, slog.Default())
	if opts.Reads == nil {
		opts.Reads = func() int64 { return 0 }
	}
	m := &Manager{opts: opts, table: opts.Table, disks: opts.Table.Disks(), epoch: time.Now(), running: make(chan struct{}, 1)}
	m.cron = cron.New(cron.WithLogger(cron.DiscardLogger), cron.WithChain(cron.SkipIfStillRunning(cron.DiscardLogger)))
	m.ctx, m.stop = context.WithCancel(context.Background())
	m.mirror.init()
	m.tierNodes = [2]*tierNodes{newTierNodes(m.table, tiers.Tier1), newTierNodes(m.table, tiers.Tier2)}
	m.mu.earlier = map[*file][]activity{}
	m.mu.pins = map[tiers.Name]bool{}
	m.mu.risers, _ = simplelru.NewLRU[tiers.Block, struct{}](maxRisers, nil)
	for _, name := range opts.Pins {
		m.mu.pins[name] = true
	}
	m.drain = opts.Table.SetPolicy(policy{m})
	m.Configure(new(policies.Default()))
	return m
}

// Configure applies cfg, which is valid and must not change afterwards. Calls
// must not overlap. It leaves the capacities to [tiers.Table.SetCapacity].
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
	m.closed.Do(func() { m.running <- struct{}{} }) // a run that was asked for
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
	m.door.tick()
}

func (m *Manager) now() seconds { return seconds(m.clock() / time.Second) }

func (m *Manager) catchUpLocked() seconds {
	m.door.caughtUp, m.door.drained = m.clock(), 0
	now := seconds(m.door.caughtUp / time.Second)
	m.drain(func(b tiers.Block, counts bool) (save, reused bool) {
		slot := m.tierNodes[tiers.Tier2].slot(b)
		if slot == 0 {
			return false, false
		}
		m.door.drained++
		f := m.fileOfLocked(b.Entry())
		m.duringLocked(f, now).reads++
		r := m.mu.tier2[f.quota]
		if l := r.at(slot).lane; counts && l != midway && l != ahead {
			m.mu.curve.access(f, b, 1)
		}
		save = r.read(slot, counts, now)
		if slot1 := m.mu.tier1.slot(b); slot1 != 0 {
			m.mu.tier1.read(slot1, counts, now)
		} else if counts && !f.noTier1 {
			m.mu.risers.Add(b, struct{}{})
		}
		return save, r.at(slot).uses > 0
	})
	for _, r := range m.mu.tier2 {
		r.abandon(now)
	}
	return now
}

// rankingLocked returns the ranking for b, whose file has blocks in tier2.
func (m *Manager) rankingLocked(b tiers.Block, tier tiers.Tier) *ranking {
	if tier == tiers.Tier1 {
		return m.mu.tier1
	}
	return m.mu.tier2[m.fileOfLocked(b.Entry()).quota]
}
