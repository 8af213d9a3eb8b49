package cache_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"testing"
	"time"

	"github.com/tiercache/tiercache"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/internal/tool/fakes3"
	"github.com/tiercache/tiercache/policies"
)

// roundTrip is how long the origin takes to answer. It is long, so that work on this machine does not pass for a request.
const roundTrip = 100 * time.Millisecond

// BenchmarkRoles measures a primary and a replica on S3, in round trips one after the other.
func BenchmarkRoles(b *testing.B) {
	kit.Isolate()
	s3, err := fakes3.Start(roundTrip)
	kit.Check(b, err)
	defer s3.Close()
	ctx, origin := b.Context(), s3.Origin()
	origin.Writable = true
	node := func() *tiercache.Shard {
		c, _ := openReal(b, origin, func(*policies.Config) {}, tiercache.WithLogger(kit.Quiet))
		shard, err := c.Shard("o", "s")
		kit.Check(b, err)
		return shard
	}
	p, err := node().Acquire(ctx)
	kit.Check(b, err)
	commit := func() {
		_, err := p.Commit(ctx)
		kit.Check(b, err)
	}

	files := 0
	reportTrips(b, "20 files and their commit", 5, func() time.Duration {
		began := time.Now()
		for range 20 {
			files++
			w, err := p.Create(ctx, fmt.Sprint(files))
			kit.Check(b, err)
			_, err = w.Write(make([]byte, 4*kib))
			kit.Check(b, errors.Join(err, w.Close()))
		}
		commit()
		return time.Since(began)
	})
	reportTrips(b, "a commit", 3, func() time.Duration {
		began := time.Now()
		commit()
		return time.Since(began)
	})
	b.Run("an idle poll", func(b *testing.B) { reportPolls(b, node()) })
	reportTrips(b, "a takeover from a busy primary", 8, func() time.Duration {
		var busy sync.WaitGroup
		defer busy.Wait()
		old, successor := p, node()
		busy.Go(func() {
			for err := error(nil); err == nil; {
				_, err = old.Commit(ctx)
			}
		})
		time.Sleep(4*roundTrip + rand.N(3*roundTrip))
		began := time.Now()
		p, err = successor.Acquire(ctx)
		kit.Check(b, err)
		return time.Since(began)
	})
}

// reportTrips reports the mean time of run, and the most round trips that fit in one.
func reportTrips(b *testing.B, name string, target float64, run func() time.Duration) {
	b.Run(name, func(b *testing.B) {
		var sum, worst time.Duration
		for b.Loop() {
			took := run()
			sum, worst = sum+took, max(worst, took)
		}
		b.ReportMetric(float64(sum)/float64(b.N), "ns/op")
		kit.AtMost(b, name+": round trips, at worst", float64(worst/roundTrip), target)
	})
}

func reportPolls(b *testing.B, shard *tiercache.Shard) {
	r, err := shard.Follow(b.Context())
	kit.Check(b, err)
	_, err = r.Next(b.Context())
	kit.Check(b, errors.Join(err, shard.WaitWarm(b.Context())))
	const polls = 4
	before := shard.Stats().Tier3.Requests
	for b.Loop() {
		ctx, cancel := context.WithTimeout(b.Context(), polls*(roundTrip+time.Duration(policies.Default().Tier3.Poll))-roundTrip)
		_, _ = r.Next(ctx)
		cancel()
	}
	kit.AtMost(b, "a replica's idle poll: requests", float64(shard.Stats().Tier3.Requests-before)/polls/float64(b.N), 1)
}
