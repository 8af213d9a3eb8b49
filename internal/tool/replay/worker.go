package replay

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	pb "github.com/tiercache/tiercache/internal/tool/replay/replaypb"
	"github.com/tiercache/tiercache/internal/tool/replay/source"
)

const (
	pollEvery = 50 * time.Millisecond
	// giveUpAfter is how long a worker tries to reach its coordinator.
	giveUpAfter = 30 * time.Second
	// readTimeout turns a cache that hangs into an error.
	readTimeout = 2 * time.Minute
	// maxListed bounds the wrong bytes and the errors that are named, of an open and of a run.
	maxListed = 10_000
)

type worker struct {
	plan     *pb.Plan
	profiles *Profiles
	target   Target

	mu      sync.Mutex
	running map[int64]bool
	results []*pb.Result
}

// Work plays up to capacity opens at a time against target, until the coordinator's run has finished.
func Work(ctx context.Context, coordinator pb.CoordinatorClient, target Target, capacity int) (err error) {
	w := &worker{target: target, running: map[int64]bool{}}
	err = persist(ctx, func(ctx context.Context) (err error) {
		w.plan, err = coordinator.Join(ctx, &pb.JoinRequest{})
		return err
	})
	if err != nil {
		return err
	}
	if w.profiles, err = ParseProfiles(w.plan.GetProfiles()); err != nil {
		return err
	}
	var opens sync.WaitGroup
	defer opens.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	for {
		req := w.status(capacity)
		var offers *pb.Offers
		if err := persist(ctx, func(ctx context.Context) (err error) {
			offers, err = coordinator.Poll(ctx, req)
			return err
		}); err != nil || offers.GetFinished() {
			return err
		}
		if offers.GetOpens() == nil {
			sleep(ctx, pollEvery)
			continue
		}
		// If the reply is lost, the next poll gives the opens back.
		claimCtx, done := context.WithTimeout(ctx, giveUpAfter)
		grants, _ := coordinator.Claim(claimCtx, &pb.ClaimRequest{Worker: w.plan.GetWorker(), Opens: offers.GetOpens()})
		done()
		began := time.Now().Add(-time.Duration(grants.GetNowMicros()) * time.Microsecond)
		for _, o := range grants.GetOpens() {
			w.note(o.GetId(), nil)
			opens.Go(func() { w.note(o.GetId(), w.play(ctx, o, began)) })
		}
	}
}

// persist repeats a call for as long as the coordinator cannot be reached.
func persist(ctx context.Context, call func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, giveUpAfter)
	defer cancel()
	for {
		err := call(ctx)
		if err == nil {
			return nil
		}
		sleep(ctx, pollEvery)
		if status.Code(err) != codes.Unavailable || ctx.Err() != nil {
			return fmt.Errorf("coordinator: %s", status.Convert(err).Message())
		}
	}
}

func sleep(ctx context.Context, d time.Duration) {
	if d > 0 {
		select {
		case <-ctx.Done():
		case <-time.After(d):
		}
	}
}

// note records that an open has begun, or with a result that it has ended.
func (w *worker) note(id int64, result *pb.Result) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.running[id] = true
	if result != nil {
		w.results = append(w.results, result)
	}
}

func (w *worker) status(capacity int) *pb.PollRequest {
	w.mu.Lock()
	defer w.mu.Unlock()
	n := min(len(w.results), 32) // a message has a size limit
	results := w.results[:n:n]
	w.results = w.results[n:]
	for _, r := range results {
		delete(w.running, r.GetId())
	}
	return &pb.PollRequest{
		Worker: w.plan.GetWorker(), Capacity: int32(capacity - len(w.running)),
		Running: slices.Collect(maps.Keys(w.running)), Results: results,
	}
}

// play makes the reads of one open, when it is due in a run that began at the given time.
func (w *worker) play(ctx context.Context, o *pb.Open, began time.Time) *pb.Result {
	due := began.Add(time.Duration(o.GetDueMicros()) * time.Microsecond)
	sleep(ctx, time.Until(due))
	opened := time.Now()
	result := &pb.Result{Id: o.GetId(), LagMicros: opened.Sub(due).Microseconds()}
	key := source.Key(o.GetName(), o.GetSize())
	want, _ := source.Parse(key)
	f, err := w.target.Open(ctx, key)
	if err != nil {
		result.Error = strings.ToValidUTF8(err.Error(), "?")
		return result
	}
	defer f.Close()

	reads, rate := w.profiles.Reads(w.plan.GetSeed(), o.GetId(), o.GetName(), o.GetSize())
	var buf []byte
	var total int64
	for off, n := range reads {
		if rate > 0 {
			sleep(ctx, time.Duration(float64(total)/rate/w.plan.GetSpeed()*1e9)-time.Since(opened))
		}
		buf = slices.Grow(buf[:0], n)[:n]
		clear(buf) // so that bytes left as they were cannot pass for right ones
		asked := time.Now()
		readCtx, done := context.WithTimeout(ctx, readTimeout)
		_, err := f.ReadAtContext(readCtx, buf, off)
		done()
		if err != nil {
			result.Error = strings.ToValidUTF8(fmt.Sprintf("%d bytes at %d: %v", n, off, err), "?")
			break
		}
		record(result, int64(time.Since(began)/time.Second), n, time.Since(asked))
		want.Check(buf, off, func(off int64) {
			result.WrongBytes++
			if len(result.WrongOffsets) < maxListed {
				result.WrongOffsets = append(result.WrongOffsets, off)
			}
		})
		total += int64(n)
	}
	return result
}

func record(r *pb.Result, second int64, n int, latency time.Duration) {
	if len(r.Seconds) == 0 || r.Seconds[len(r.Seconds)-1].GetSecond() != second {
		r.Seconds = append(r.Seconds, &pb.Second{Second: second, Latencies: histogram{}})
	}
	s := r.Seconds[len(r.Seconds)-1]
	s.Bytes += int64(n)
	histogram(s.Latencies).observe(latency)
}
