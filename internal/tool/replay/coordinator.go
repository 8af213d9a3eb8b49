package replay

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	pb "github.com/tiercache/tiercache/internal/tool/replay/replaypb"
)

const (
	// lookAhead is how soon an open must be due to be offered.
	lookAhead = 500 * time.Millisecond
	// maxGrants is how many workers may die with one open before it is given up.
	maxGrants = 3
)

// A Schedule is what a [Coordinator] is to play.
type Schedule struct {
	Opens    []Open
	Profiles []byte
	Seed     uint64
	// Speed multiplies the pace of the log, and the profiles' rates.
	Speed float64
	// The run starts once Workers have joined, and not before Start.
	Workers int
	Start   time.Time
	// Lease is how long a silent worker keeps its opens. Patience is how long
	// the run goes on with no worker, before it gives up those that are left.
	Lease, Patience time.Duration
}

// A Coordinator hands out the opens of one run, and collects the results.
type Coordinator struct {
	pb.UnimplementedCoordinatorServer
	plan Schedule

	mu       sync.Mutex
	began    time.Time // zero until the workers have joined
	lastPoll time.Time
	workers  []*lease // by id
	// waiting holds the opens that nobody has, in order of time.
	waiting []int64
	grants  []uint8 // by open
	ended   []bool  // by open
	tally   tally
}

type lease struct {
	renewed time.Time
	opens   map[int64]bool
	told    bool // that the run has finished
}

// NewCoordinator checks that every open has a profile.
func NewCoordinator(plan Schedule) (*Coordinator, error) {
	profiles, err := ParseProfiles(plan.Profiles)
	if err != nil {
		return nil, fmt.Errorf("profiles: %w", err)
	}
	if !sane(plan.Speed) {
		return nil, fmt.Errorf("the speed must be over 0, not %v", plan.Speed)
	}
	c := &Coordinator{plan: plan, grants: make([]uint8, len(plan.Opens)), ended: make([]bool, len(plan.Opens))}
	c.tally.Opens = len(plan.Opens)
	for id, o := range plan.Opens {
		if profiles.find(o.Name) == nil {
			return nil, fmt.Errorf("no file profile matches %q", "/"+o.Name)
		}
		c.waiting = append(c.waiting, int64(id))
	}
	return c, nil
}

func (c *Coordinator) due(id int64) time.Duration {
	return time.Duration(float64(c.plan.Opens[id].At) / c.plan.Speed)
}

// Join implements [pb.CoordinatorServer].
func (c *Coordinator) Join(context.Context, *pb.JoinRequest) (*pb.Plan, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.workers = append(c.workers, &lease{renewed: time.Now(), opens: map[int64]bool{}})
	c.lastPoll = time.Now()
	if c.began.IsZero() && len(c.workers) >= c.plan.Workers {
		c.began = time.Now().Add(max(time.Until(c.plan.Start), 0))
	}
	return &pb.Plan{Worker: int64(len(c.workers) - 1), Profiles: c.plan.Profiles, Seed: c.plan.Seed, Speed: c.plan.Speed}, nil
}

func (c *Coordinator) renewLocked(worker int64) (*lease, error) {
	if worker < 0 || worker >= int64(len(c.workers)) {
		return nil, status.Error(codes.NotFound, "the worker has not joined this run")
	}
	c.workers[worker].renewed, c.lastPoll = time.Now(), time.Now()
	return c.workers[worker], nil
}

// Poll implements [pb.CoordinatorServer].
func (c *Coordinator) Poll(_ context.Context, req *pb.PollRequest) (*pb.Offers, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	l, err := c.renewLocked(req.GetWorker())
	if err != nil {
		return nil, err
	}
	for _, r := range req.GetResults() {
		if id := r.GetId(); id >= 0 && id < int64(len(c.ended)) {
			delete(l.opens, id)
			// Wrong bytes count even from a worker that was taken for dead.
			c.tally.addWrong(c.plan.Opens[id], r)
			if !c.ended[id] {
				c.ended[id] = true
				c.tally.add(c.plan.Opens[id], c.due(id), r)
			}
		}
	}
	for id := range l.opens {
		if !slices.Contains(req.GetRunning(), id) { // the grant never reached it
			c.takeBackLocked(l, id)
		}
	}
	l.told = c.finishedLocked()
	offers := &pb.Offers{Finished: l.told}
	for _, id := range c.waiting {
		// A few at a time, so that the workers share a burst.
		if c.began.IsZero() || c.due(id) > time.Since(c.began)+lookAhead || len(offers.Opens) >= min(int(req.GetCapacity()), 16) {
			break
		}
		offers.Opens = append(offers.Opens, id)
	}
	return offers, nil
}

// Claim implements [pb.CoordinatorServer].
func (c *Coordinator) Claim(_ context.Context, req *pb.ClaimRequest) (*pb.Grants, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	l, err := c.renewLocked(req.GetWorker())
	if err != nil {
		return nil, err
	}
	grants := &pb.Grants{NowMicros: time.Since(c.began).Microseconds()}
	for _, id := range req.GetOpens() {
		i, free := slices.BinarySearch(c.waiting, id)
		if !free || c.began.IsZero() {
			continue
		}
		copy(c.waiting[1:], c.waiting[:i]) // it is near the front
		c.waiting = c.waiting[1:]
		if !c.ended[id] {
			c.grants[id]++
			l.opens[id] = true
			o := c.plan.Opens[id]
			grants.Opens = append(grants.Opens, &pb.Open{Id: id, Name: o.Name, Size: o.Size, DueMicros: c.due(id).Microseconds()})
		}
	}
	return grants, nil
}

func (c *Coordinator) takeBackLocked(l *lease, id int64) {
	delete(l.opens, id)
	switch {
	case c.ended[id]:
	case c.grants[id] >= maxGrants:
		c.loseLocked(id, "every worker that took it died")
	default:
		c.tally.Reoffered++
		i, _ := slices.BinarySearch(c.waiting, id)
		c.waiting = slices.Insert(c.waiting, i, id)
	}
}

func (c *Coordinator) loseLocked(id int64, why string) {
	if !c.ended[id] {
		c.ended[id] = true
		c.tally.Lost++
		c.tally.addError(c.plan.Opens[id], why)
	}
}

func (c *Coordinator) finishedLocked() bool { return c.tally.ended() == len(c.ended) }

// Wait returns the report once every open has ended, or ctx has. It calls
// progress about once a second meanwhile.
func (c *Coordinator) Wait(ctx context.Context, progress func(string)) *Report {
	const tick = 100 * time.Millisecond
	for ticks := 1; ; ticks++ {
		select {
		case <-ctx.Done():
		case <-time.After(tick):
		}
		report, line := c.review(ctx.Err() != nil)
		if report != nil {
			return report
		}
		if ticks%int(time.Second/tick) == 0 {
			progress(line)
		}
	}
}

// review takes back the opens of dead workers. It returns the report if the run is over.
func (c *Coordinator) review(interrupted bool) (report *Report, progress string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	alive, untold := 0, 0
	for _, l := range c.workers {
		if time.Since(l.renewed) > c.plan.Lease {
			for id := range l.opens {
				c.takeBackLocked(l, id)
			}
		} else {
			alive++
			if !l.told {
				untold++
			}
		}
	}
	if deserted := !c.began.IsZero() && time.Since(c.lastPoll) > c.plan.Patience; deserted || interrupted {
		for id := range c.ended {
			c.loseLocked(int64(id), map[bool]string{true: "the run was interrupted", false: "no worker was left"}[interrupted])
		}
	}
	if c.finishedLocked() && (untold == 0 || interrupted) {
		return c.tally.report(), ""
	}
	if c.began.IsZero() {
		return nil, fmt.Sprintf("%d of %d workers have joined", len(c.workers), c.plan.Workers)
	}
	return nil, c.tally.progress(time.Since(c.began), alive)
}
