package failover_test

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tiercache/tiercache"
	kit "github.com/tiercache/tiercache/internal/testkit"
)

var seeds = flag.Int("seeds", 0, "how many seeds the simulation runs, in place of 30, or 20,000 in the long form")

const steps = 700

// TestSimulation runs engines that each believe to own one shard, and readers of it. A seeded
// scheduler decides the fate of every request, and after each step a fresh node
// must recover all that was acknowledged.
func TestSimulation(t *testing.T) {
	n := 30
	if kit.Long() {
		n = 20_000
	}
	first := kit.Seed(t)
	var total tally
	for seed := first; seed < first+uint64(cmp.Or(*seeds, n)) && !t.Failed(); seed++ {
		synctest.Test(t, func(t *testing.T) {
			s := newSimulation(t, seed, &total)
			s.run()
			if s.failure != "" {
				t.Errorf("seed %d: %s", seed, s.failure)
			}
		})
	}
	t.Logf("%+v, %d snapshots, %d restores", total.counts, total.snapshots.Load(), total.restores.Load())
	if !t.Failed() && total.commits < cmp.Or(*seeds, n) {
		t.Errorf("only %d commits stood: the simulation proves little", total.commits)
	}
}

type tally struct {
	counts
	snapshots, restores atomic.Int64
}

type counts struct{ commits, voided, audits, crashes, lostReplies, lateRequests, cancels int }

// A role is how a host uses the shard.
type role int

const (
	plainWriter role = iota
	primaryWriter
	follower
	unleasedFollower // may not write
)

// A host is a machine, whose engine may crash and start again.
type host struct {
	name      string
	role      role
	dir       string
	engine    *engine
	kill      context.CancelFunc
	running   sync.WaitGroup
	interrupt context.CancelFunc // ends the engine's present call
	faults    int
	down      int // the step until which it cannot reach the origin
	// unsure has the attempts that failed, with no word since on whether they took effect.
	unsure []*attempt
	wrote  map[string]bool
}

func (h *host) String() string { return h.name }

// A call is a request on its way to the origin, or its reply on the way back.
type call struct {
	request
	from      *host
	reply     *reply // set once it has been served
	done      chan reply
	abandoned bool // its caller has stopped waiting
	heldUntil int  // the step before which it does not move
}

type simulation struct {
	history
	t      *testing.T
	random *rand.Rand
	total  *tally
	root   string
	origin *bucket
	hosts  []*host
	over   atomic.Bool
	// recoveries counts the calls of Recover that have returned.
	recoveries atomic.Int64
	// One in so many steps is a fault, or a change of the host that runs. One in so many writes is held up.
	faultEvery, switchEvery, holdEvery int

	callsMu sync.Mutex
	calls   []*call
}

func newSimulation(t *testing.T, seed uint64, total *tally) *simulation {
	s := &simulation{t: t, random: rand.New(rand.NewPCG(seed, 0)), total: total, root: scratch(t), origin: newBucket()}
	s.attempts, s.seen, s.held = map[string]*attempt{}, map[int64]*attempt{}, map[*tiercache.Snapshot]holding{}
	s.faultEvery, s.switchEvery = 8<<s.random.IntN(4), 3<<s.random.IntN(5)
	s.holdEvery = 3 << s.random.IntN(5)
	casts := [][]role{
		{plainWriter, plainWriter, plainWriter, plainWriter},
		{primaryWriter, primaryWriter, follower, primaryWriter},
		{primaryWriter, follower, follower, primaryWriter},
		{primaryWriter, unleasedFollower, follower, primaryWriter},
		{plainWriter, primaryWriter, follower, plainWriter},
	}
	for i, role := range casts[seed%uint64(len(casts))][:2+s.random.IntN(3)] {
		s.hosts = append(s.hosts, &host{name: string(rune('A' + i)), role: role, dir: s.newDir()})
	}
	return s
}

// scratch returns a directory in memory, if there is one: most of a run would be spent in fsync.
func scratch(t *testing.T) string {
	dir, err := os.MkdirTemp("/dev/shm", "tiercache-")
	if err != nil {
		return t.TempDir()
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

func (s *simulation) newDir() string { return filepath.Join(s.root, fmt.Sprint(s.random.Uint64())) }

// send is the network. It waits for the scheduler.
func (s *simulation) send(ctx context.Context, from *host, r request) reply {
	if err := ctx.Err(); err != nil {
		return reply{err: err}
	}
	if s.over.Load() {
		return s.origin.serve(r)
	}
	c := &call{request: r, from: from, done: make(chan reply, 1)}
	s.callsMu.Lock()
	s.calls = append(s.calls, c)
	s.callsMu.Unlock()
	select {
	case rep := <-c.done:
		return rep
	case <-ctx.Done():
		s.callsMu.Lock()
		defer s.callsMu.Unlock()
		c.abandoned = true
		return reply{err: ctx.Err()}
	}
}

func (s *simulation) start(h *host) {
	life, kill := context.WithCancel(context.Background())
	cfg := config(h.dir)
	origin := cfg.Origins["o"]
	origin.Writable = h.role != unleasedFollower
	cfg.Origins["o"] = origin
	n, err := open(cfg, store(func(ctx context.Context, r request) reply {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		defer context.AfterFunc(life, cancel)()
		if life.Err() != nil {
			return reply{err: os.ErrClosed}
		}
		return s.send(ctx, h, r)
	}))
	kit.Check(s.t, err)
	h.engine = &engine{node: n, sim: s, host: h, random: rand.New(rand.NewPCG(s.random.Uint64(), 0)), pending: map[string]string{}}
	h.kill, h.wrote = kill, map[string]bool{}
	turn := (&reader{engine: h.engine}).turn
	switch h.role {
	case plainWriter:
		turn = h.engine.plainTurn
	case primaryWriter:
		turn = (&primaryEngine{engine: h.engine}).turn
	}
	h.running.Go(func() { h.engine.run(life, turn) })
	h.running.Go(func() { h.engine.retain(life) })
}

func (s *simulation) stop(h *host) {
	h.kill()
	kit.Check(s.t, h.engine.cache.Close())
	h.running.Wait()
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.held, func(_ *tiercache.Snapshot, held holding) bool { return held.by == h })
}

// crash leaves a host its disk as it is at this moment, or none. Its requests may still land.
func (s *simulation) crash(h *host) {
	s.total.crashes++
	dir, keep := s.newDir(), s.random.IntN(3) > 0
	if keep {
		kit.Check(s.t, os.CopyFS(dir, os.DirFS(h.dir)))
	}
	s.logf("%v crashes; it keeps its disk: %v", h, keep)
	s.stop(h)
	h.dir = dir
	if !keep {
		h.unsure = nil
	}
	s.start(h)
}

func (s *simulation) run() {
	// The auditors work on a copy of the origin, since one that may write settles commits.
	var copied atomic.Pointer[bucket]
	var auditors [2]node
	for i := range auditors {
		cfg := config(s.newDir())
		origin := cfg.Origins["o"]
		origin.Writable = i == 0
		cfg.Origins["o"] = origin
		auditors[i] = mustOpen(s.t, cfg, store(func(_ context.Context, r request) reply { return copied.Load().serve(r) }))
	}
	if role := s.hosts[1].role; role == follower || role == unleasedFollower {
		copied.Store(s.origin)
		s.giveHistory(auditors[0])
		auditors[0].forget(s.t)
	}
	for _, h := range s.hosts {
		s.start(h)
	}
	found := s.newest()
	current := s.hosts[0]
	for step := 0; step < steps && s.failure == ""; step++ {
		synctest.Wait()
		if s.random.IntN(s.switchEvery) == 0 {
			current = s.hosts[s.random.IntN(len(s.hosts))]
		}
		changes := s.origin.changes
		s.step(current, step)
		synctest.Wait()
		if s.origin.changes != changes {
			s.total.audits++
			copied.Store(s.origin.clone())
			n := &auditors[s.random.IntN(2)]
			found = s.audit(*n)
			n.forget(s.t)
		}
		s.agree(found)
		s.checkLeases()
	}
	s.finish()
}

// noise is the part of a key that differs between two runs of a seed.
var noise = regexp.MustCompile(`-[0-9a-f]{16}\b|-[0-9A-Z]{26}$`)

// step lets one call of h go one way: to the origin, or back.
func (s *simulation) step(h *host, step int) {
	s.callsMu.Lock()
	s.calls = slices.DeleteFunc(s.calls, func(c *call) bool { return c.abandoned && (c.reply != nil || (c.op != "put" && c.op != "delete")) })
	// A request that its caller has given up on may land at any time.
	late := s.random.IntN(60) == 0
	calls := slices.DeleteFunc(slices.Clone(s.calls), func(c *call) bool { return c.abandoned != late || (!late && c.from != h) || step < c.heldUntil })
	s.callsMu.Unlock()
	if len(calls) == 0 || s.random.IntN(20) == 0 {
		time.Sleep(15 * time.Millisecond)
		return
	}
	slices.SortStableFunc(calls, func(a, b *call) int {
		return cmp.Or(cmp.Compare(a.from.name, b.from.name), cmp.Compare(noise.ReplaceAllString(a.String(), ""), noise.ReplaceAllString(b.String(), "")))
	})
	c := calls[s.random.IntN(len(calls))]
	switch {
	case late:
		s.total.lateRequests++
		c.reply = new(s.origin.serve(c.request))
		s.logf("  %v's %v lands late: %v", c.from, c, c.reply.err)
	case c.key == "":
		s.answer(c, reply{})
	case c.op == "put" && c.heldUntil == 0 && s.random.IntN(s.holdEvery) == 0: // the host's other work overtakes it
		c.heldUntil = step + s.random.IntN(120)
	case step < h.down && c.reply == nil:
		h.faults++
		s.answer(c, reply{err: errNetwork})
	case s.random.IntN(s.faultEvery) == 0:
		h.faults++
		s.fault(c, step)
	case c.reply == nil:
		c.reply = new(s.origin.serve(c.request))
		s.logf("  %v: %v: %v", h, c, c.reply.err)
		if s.random.IntN(4) > 0 {
			s.answer(c, *c.reply)
		}
	default:
		s.answer(c, *c.reply)
	}
}

func (s *simulation) answer(c *call, rep reply) {
	s.callsMu.Lock()
	s.calls = slices.DeleteFunc(s.calls, func(other *call) bool { return other == c })
	s.callsMu.Unlock()
	c.done <- rep
}

func (s *simulation) fault(c *call, step int) {
	switch n := s.random.IntN(16); {
	case n == 0:
		s.crash(c.from)
	case n < 4:
		s.total.cancels++
		s.logf("  %v is cancelled at %v", c.from, c)
		c.from.interrupt()
	case n < 6:
		c.from.down = step + s.random.IntN(60)
		fallthrough
	case n < 10:
		s.total.lostReplies++
		if c.reply == nil {
			c.reply = new(s.origin.serve(c.request))
		}
		s.logf("  %v loses the reply to %v: %v", c.from, c, c.reply.err)
		s.answer(c, reply{err: errNetwork})
	default:
		s.logf("  %v times out on %v", c.from, c)
		c.abandoned = true
		c.done <- reply{err: errNetwork}
	}
}

// finish lands what is still on its way, and checks that the shard has not been wedged.
func (s *simulation) finish() {
	for _, h := range s.hosts {
		s.stop(h)
	}
	s.over.Store(true)
	for _, c := range s.calls {
		if c.reply == nil && c.key != "" {
			s.origin.serve(c.request)
		}
	}
	n := mustOpen(s.t, config(s.newDir()), store(s.origin.direct))
	last := s.audit(n)
	s.agree(last)
	if _, err := n.Commit(context.Background(), nil); err != nil {
		s.failf("a fresh node cannot commit: %v", err)
	}
	s.checkCollection(n)
	for ; last != nil; last = last.parent {
		s.total.commits++
	}
	s.total.voided += len(s.voided)
}
